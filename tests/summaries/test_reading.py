"""How a log of curves is read: its ages and delays, its propensities, and the rows left out."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize
from support import nudging_log, run, table_of

from bayesbandit import InputError, recharging
from bayesbandit.nudging.log import read_log as read_nudges
from bayesbandit.recharging.log import read_log as read_plays
from bayesbandit.summaries import direct

DAYS = np.arange(20)
FADING = 0.5 ** (DAYS / 3)


def test_ages_start_at_each_units_first_use_of_a_variant():
    log = {
        "unit": list("uuuvv"),
        "arm": "a",
        "variant": list("xxyxx"),
        "time": [3, 5, 6, 5, 9],
        "reward": [1, 2, 3, None, 5],
    }
    table = table_of(log, "age", "variant")
    read = read_nudges(table, None, None).rows
    assert dict(zip(read.outcome, read.step, strict=True)) == {1: 0, 2: 2, 3: 0, 5: 4}
    assert "Left out 1 row with a missing outcome" in table.notes[0]


def test_delays_come_from_each_units_times():
    log = pd.DataFrame(
        {
            "unit": list("uuuvvv"),
            "arm": "a",
            "time": [9, 0, 2, 1, 2, 2],
            "reward": [3, 1, 2, 4, 5, 5],
        }
    )
    table = table_of(log, "delay")
    read = read_plays(table, 4).rows
    assert dict(zip(read.outcome, read.step + 1, strict=True)) == {2: 2, 3: 4, 5: 1}
    assert "duplicated" in table.notes[0]
    assert "Left out 2 rows for an item's first play" in table.notes[1]
    with pytest.raises(InputError, match=r"Rows 5 and 6 .* conflicting"):
        read_plays(table_of(log.assign(reward=range(6)), "delay"), 4)


def test_ages_that_never_start_at_0_are_questioned():
    for first, questioned in ((0, False), (18, True)):
        table = table_of(
            pd.DataFrame({"arm": "a", "age": first + DAYS, "reward": DAYS}), "age", "variant"
        )
        read_nudges(table, None, None)
        assert ("a person's age" in " ".join(table.notes)) == questioned


@pytest.fixture
def randomised():
    rng, (unit, day) = np.random.default_rng(0), np.indices((40, 20)).reshape(2, -1)
    x = rng.normal(size=800)
    chance = np.where(x > 0, 0.7, 0.3)
    sent = rng.random(800) < chance
    log = {"unit": unit, "age": day, "x": x, "arm": np.where(sent, "a", "none")}
    log["reward"] = rng.random(800) < 0.3 + 0.1 * (x > 0) + 0.2 * sent
    return pd.DataFrame(log | {"propensity": np.where(sent, chance, 1 - chance)})


def test_logged_chances_give_the_published_direct_estimates(randomised):
    terms = direct.estimate_directly(nudging_log(randomised, control="none", covariates="x"))[
        "a"
    ].terms
    sent, y = (randomised["arm"] == "a").to_numpy(), randomised["reward"].to_numpy(float)
    weight = 1 / randomised["propensity"]
    weight = (weight / weight.groupby(sent).transform("mean")).to_numpy()
    x = np.column_stack([np.ones(800), randomised["x"], sent - sent.mean()])
    bread = np.linalg.inv(x.T * weight @ x)
    least = bread @ (x.T * weight) @ y
    scores = pd.DataFrame(x * (weight * (y - x @ least))[:, None]).groupby(randomised["unit"]).sum()
    se = np.sqrt(((scores @ bread[2]) ** 2).sum() * 40 / 39)
    assert terms["average"] == pytest.approx((least[2], se))
    root = optimize.root(
        lambda b: x.T @ (weight * (y * np.exp(-b[2] * sent) - np.exp(x[:, :2] @ b[:2]))), [-1, 0, 0]
    )
    assert terms["log_ratio"][0] == pytest.approx(root.x[2], abs=1e-5)


def notes(log, **options):
    found = []
    return nudging_log(log, control="none", notes=found, **options), " ".join(found)


def test_certain_choices_are_left_out_or_flagged(randomised):
    read, text = notes(randomised.assign(propensity=1))
    assert (len(read.value), read.weighted) == (800, False)
    assert "Every choice was certain" in text
    read, text = notes(randomised.assign(propensity=np.where(randomised["unit"] < 4, 1, 0.5)))
    assert len(read.value) == 720
    assert "Left out 80 rows whose choice was certain" in text


def test_one_choice_a_day_for_everyone_is_no_mismatch():
    unit, day = np.indices((200, 20)).reshape(2, -1)
    sent = day % 4 > 0  # 15 of 20 days, which a fair coin gives now and then
    log = {"unit": unit, "time": day, "age": day, "arm": np.where(sent, "a", "none")}
    log = pd.DataFrame(log).assign(reward=np.sin(unit + day), propensity=0.5)
    assert "do not match" not in notes(log)[1]
    apart = log.assign(arm=np.where((day + unit) % 4 > 0, "a", "none"))
    assert "do not match" in notes(apart)[1]


def test_the_chance_of_sending_is_not_taken_for_the_propensity(randomised):
    many = pd.concat([randomised] * 2)
    assert "do not match" not in notes(randomised)[1]
    assert "do not match" in notes(many.assign(propensity=np.where(many["x"] > 0, 0.9, 0.3)))[1]


@pytest.mark.parametrize(
    ("role", "value"), [("propensity", 0), ("propensity", 40), ("available", 7)]
)
def test_an_unreadable_column_is_refused_if_named_and_else_reported(randomised, role, value):
    log = randomised.assign(**{role: value})
    with pytest.raises(InputError, match=f"Row 1 .* column '{role}'"):
        notes(log, **{role: role})
    assert f"Column '{role}' was not used" in notes(log)[1]


@pytest.mark.thorough
def test_unavailable_rows_are_no_plays(tmp_path):
    log = {"arm": ["a", None, "a", "a", "a", "a"], "time": range(6), "reward": [1, 9, 2, 9, 3, 5]}
    pd.DataFrame(log | {"free": ["y", "n", "y", "n", "y", "y"]}).to_csv(tmp_path / "log.csv")
    done = run("fit", "recharging", tmp_path / "log.csv", "--available", "free")
    assert "Left out 2 rows marked unavailable" in done.stderr
    assert "Used 3 rows" in done.stdout


@pytest.mark.parametrize(
    ("ages", "steps", "note"),
    [(DAYS, 20, ""), (DAYS % 5, 5, "taken from column 'age'"), (30 + DAYS % 5, 20, "not used")],
)
def test_time_never_overrides_ages_silently(ages, steps, note):
    log, found = {"arm": "a", "day": DAYS, "age": ages, "reward": FADING}, []
    assert nudging_log(log, time="day", notes=found).steps == steps
    assert [note in each for each in found] == [True] * bool(note)


@pytest.mark.thorough
def test_time_never_overrides_delays_silently():
    log = {"arm": "a", "day": 2 * DAYS + DAYS % 2, "delay": 5, "reward": FADING}
    fit = recharging.fit(log, time="day", shape="flat")
    assert fit.settings["max_delay"] == 5
    assert "taken from column 'delay'" in " ".join(fit.warnings)
