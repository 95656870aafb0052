"""A user's own rule in a backtest, and sending nothing: against known gains, and when refused."""

import dataclasses
import json

import numpy as np
import pandas as pd
import pytest
from support import run

from bayesbandit import InputError, backtest, families
from bayesbandit.decisions.gains import Clusters, Logged, Offers, gain_of, gain_of_none
from bayesbandit.evaluation import backtesting, own_rules

FLAT = {"prior": "independent", "budget": 100}  # which needs no sampler


def calls(seed=0, people=400, weeks=10):
    """A call adds 0.6 for a random half of the rows, which `priority` marks, and else nothing."""
    rng, (arm, time) = np.random.default_rng(seed), np.indices((people, weeks))
    responds, action = rng.random((2, people, weeks)) < [[[0.5]], [[0.4]]]
    state = np.roll(rng.random(arm.shape) < 0.2 + 0.6 * action * responds, 1, 1)
    log = {"arm": arm, "time": time, "state": 1 * state, "action": 1 * action}
    log |= {"propensity": np.where(action, 0.4, 0.6), "priority": responds + rng.random(arm.shape)}
    return pd.DataFrame({name: each.ravel() for name, each in log.items()})


def sends(seed=0, labels=("a", "b", "none")):
    """The type that `staff` names adds 1, and any other nothing."""
    rng, (unit, day) = np.random.default_rng(seed), np.indices((120, 12)).reshape(2, -1)
    arm, staff = rng.choice(labels, len(day)), rng.choice(["a", "b"], len(day))
    log = {"unit": unit, "time": day, "age": day, "arm": arm, "staff": staff}
    return pd.DataFrame(log).assign(reward=(arm == staff) + rng.normal(0, 0.5, len(day)))


def untidy(log, outcome):
    """Shuffle a log, drop some rows, and make others unusable."""
    rng = np.random.default_rng(1)
    log = log.sample(frac=0.95, random_state=rng)
    log[outcome] = log[outcome].where(rng.random(len(log)) > 0.03)
    return log.assign(available=1 * (rng.random(len(log)) > 0.05))


def read(family, log, rule, **flags):
    """Read rules as a backtest does, with no fit."""
    backtests = families.FAMILIES[family].backtests
    options = dataclasses.replace(backtests.defaults.with_keywords(flags), keep_cells=True)
    reading = backtests.read(log, options)
    scorer = backtests.scorer(reading)
    later = (scorer.clock >= 4) & ~np.isnan(scorer.decisions.outcome)
    (only,) = own_rules.read_rules(
        own_rules.by_name(rule), log, reading.table, scorer, later
    ).values()
    return only, " ".join(reading.table.notes), scorer


def assert_near(row, column, true):
    error = (row[f"{column}_upper"] - row[column]) / 1.645
    assert row[column] == pytest.approx(true, abs=4 * error)


def test_a_priority_and_no_calls_gain_what_they_truly_would():
    rules = {"staff": "priority", "sorted": lambda rows: rows["priority"].sort_values()}
    rules |= {"sickest": lambda rows: rows["state"] == 0, "copy": "action"}
    result = backtest("restless", untidy(calls(), "state"), rule=rules, **FLAT)
    rows = result.policies.set_index("policy")
    assert list(rows.index[4:]) == ["send nothing", *rules]
    assert_near(rows.loc["staff"], "gain", 100 * (0.6 - 0.3))
    assert_near(rows.loc["send nothing"], "gain", -100 * 0.3)
    assert rows.loc["sorted"].equals(rows.loc["staff"])
    np.testing.assert_allclose(rows.loc["sickest"], rows.loc["worst state first"])
    assert rows.loc["staff", "behind"] == pytest.approx(
        rows["gain"].iloc[0] - rows["gain"]["staff"]
    )
    assert "Your rule 'staff' did better than the fit's list" in str(result.advice)
    assert rows.loc["copy"].isna().all()
    assert "No verdict on your rule 'copy'. It is the logged choice" in str(result.advice)


def test_the_intervals_hold_nine_times_in_ten():
    rng, (person, week) = np.random.default_rng(0), np.indices((200, 5)).reshape(2, -1)
    held = []
    for _ in range(300):
        effect, level = rng.normal(0.3, 0.3, (2, 200))[:, person]
        chance = np.where(level > 0.3, 0.6, 0.25)
        called = rng.random(len(week)) < chance
        reward = level + called * effect + rng.normal(0, 0.5, len(week))
        offers = Offers(week, 0 * effect, Clusters.of(person), np.full((1, 5), 50))
        propensity, surprise = np.where(called, [chance, reward], [1 - chance, -reward])
        logged = Logged(np.arange(len(week)), propensity, surprise, actions=2)
        best, none = gain_of(offers, logged, effect).terms, gain_of_none(offers, logged).terms
        top = 50 * 0.3 * 1.2711  # the mean of a normal's top quarter is 1.2711 sds above its own
        totals = (backtesting._total(each / 5) for each in (best, none, best - none))
        truths = zip(totals, (top, -15, top + 15), strict=True)
        held.append([each.lower[0] <= true <= each.upper[0] for each, true in truths])
    assert (np.mean(held, 0) > 0.83).all()
    assert (np.mean(held, 0) < 0.98).all()


@pytest.mark.parametrize("family", ["nudging", "recharging", "fatigue"])
@pytest.mark.parametrize("from_file", [False, True])
def test_a_rule_stays_with_its_row(family, from_file, tmp_path):
    log = untidy(sends(), "reward")
    log["staff"] = np.where(log["reward"] > 0.3, "a", "B")
    log.to_csv(path := tmp_path / "log.csv", index=False)
    for rule in ("staff", lambda rows: np.where(rows["reward"] > 0.3, "a", "b")):
        own, _, scorer = read(family, path if from_file else log, rule, control="none")
        outcome = scorer.decisions.outcome
        seen = ~np.isnan(outcome)
        np.testing.assert_array_equal(own.scores[seen, 0], outcome[seen] > 0.3)


def test_blanks_and_yes_or_no_are_read_as_documented():
    log = sends()
    own, notes, _ = read("nudging", log, lambda x: x["staff"].where(x["unit"] > 9), control="none")
    assert own.scores[:, 2].sum() == 120
    assert "blank in 80 of the scored rows" in notes
    own, notes, _ = read("fatigue", log, lambda x: x["unit"] > 9, control="none")
    assert own.scores.sum(0).tolist() == [1320, 1320, 120]
    assert "a random one of 'a', 'b'" in notes
    own, notes, _ = read("nudging", sends(labels=["a", "b"]), lambda x: x["unit"] > 9)
    assert "no control rows" in own.refusal
    own, notes, _ = read("restless", calls(), lambda x: x["priority"].where(x["arm"] > 0))
    assert np.isneginf(own.scores).sum() == 9
    assert "ranked last" in notes


def test_a_rule_that_knew_too_much_is_named():
    log = calls()
    assert read("restless", log, "priority")[:2][1] == ""
    assert read("restless", log, lambda x: x["state"].shift(-1))[0].caution
    own = read("restless", log, lambda x: x["action"] + x["priority"])[0]
    assert "propensities allow" in own.refusal
    own = read("nudging", sends(), "staff", control="none")[0]
    assert not own.refusal
    assert "logged choice" in read("fatigue", sends(), "arm", control="none")[0].refusal
    clicks = sends().assign(reward=lambda x: 1 * (x["reward"] > 0.5))
    assert read("nudging", clicks, lambda x: x["reward"] == 1, control="none")[0].caution


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        ("staf", "Did you mean 'staff'.*rule"),
        ("reward", "is the outcome"),
        ("unit", "Row .* from 'a', 'b', 'none'"),
        (["staff", "staff"], "Two rules"),
        ({"Send nothing": "staff"}, "its own policy"),
        (np.ones(3), "name of a column"),
        (lambda rows: rows["nope"], "KeyError"),
        (lambda rows: "a", "one value for each"),
        (lambda rows: rows["staff"].set_axis(rows.index + 1), "index"),
        (lambda rows: [None] * len(rows), "blank in all"),
    ],
)
def test_a_bad_rule_is_refused_before_any_fit(rule, message):
    with pytest.raises(InputError, match=message):
        backtest("nudging", sends(), control="none", rule=rule)


def test_the_command_takes_several_rules(tmp_path):
    calls().eval("least = -priority").to_csv(path := tmp_path / "log.csv", index=False)
    flags = "--prior", "independent", "--rule", "priority", "--rule", "least", "--json"
    printed = json.loads(run("backtest", "restless", path, *flags).stdout)
    *_, most, least = printed["policies"]
    assert (most["policy"], least["policy"]) == ("priority", "least")
    assert most["gain"] > 0 > least["gain"]


@pytest.mark.thorough
def test_a_choice_of_nudge_gains_what_it_truly_would():
    result = backtest(
        "nudging", untidy(sends(), "reward"), control="none", rule="staff", shape="exponential"
    )
    rows = result.policies.set_index("policy")
    assert list(rows.index[3:]) == ["send nothing", "staff"]
    assert_near(rows.loc["staff"], "gain", 2 / 3)
    assert_near(rows.loc["send nothing"], "gain", -1 / 3)
