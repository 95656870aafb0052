"""An agent's history: its propensities, its backtest, and appending it to its pilot."""

import dataclasses
import io

import numpy as np
import pandas as pd
import pytest

import bayesbandit as bb
from bayesbandit import families
from bayesbandit.live.history import _after_the_pilot
from bayesbandit.tables.calendars import Calendar, calendar_of
from bayesbandit.tables.rounds import read_rounds
from bayesbandit.tables.table import Table

WORTH = {"a": 1.0, "b": 0.6, "c": 0.1, "none": 0.0}


def read(family, data, **flags):
    backtests = families.FAMILIES[family].backtests
    return backtests.read(data, backtests.defaults.with_keywords(flags))


def run(agent, rounds, people=None):
    """Simulate outcomes, for one stream or for batches of so many people."""
    rng = np.random.default_rng(0)
    for _ in range(rounds):
        if people:
            sent = agent.decide_batch(range(people))
            reward = sent["arm"].map(WORTH).fillna(0) + rng.normal(0, 0.5, len(sent))
            agent.observe_batch(sent.assign(reward=reward))
        elif "restless" in repr(agent):
            decision = agent.decide(None if agent.round else dict.fromkeys(agent.arms, 0))
            helped = np.isin(agent.arms, decision.arms) * (np.arange(len(agent.arms)) % 2)
            good = rng.random(len(helped)) < 0.2 + 0.6 * helped
            agent.observe(decision, dict(zip(agent.arms, 1 * good, strict=True)))
        else:
            decision = agent.decide()
            agent.observe(decision, {x: rng.normal(WORTH.get(x, 0), 0.5) for x in decision.arms})
    return agent.history()


@pytest.mark.parametrize("people", [None, pytest.param(8, marks=pytest.mark.thorough)])
def test_a_nudge_has_the_chance_of_its_type_whether_kept_or_replaced(people):
    """Under a floor of a sixth, each of three types has a third once all have a live nudge."""
    agent = bb.Agent("nudging", "random", arms=list("abc"), cost=0.1, max_life=99, floor=1 / 6)
    log = run(agent, 60, people)
    all_live = log.groupby(["arm", *["unit"] * bool(people)])["time"].min().max()
    assert all_live < 55
    assert log["propensity"][log["time"] > all_live].to_numpy() == pytest.approx(1 / 3)


@pytest.mark.parametrize("people", [False, pytest.param(True, marks=pytest.mark.thorough)])
def test_next_gives_a_decision_the_chance_of_its_type(fits, people):
    fit = fits["nudging"]
    today = {"arm": fit.arms, "age": [1, 1]} | ({"unit": ["ana", "ana"]} if people else {})
    result = bb.next_round(fit, today, floor=0.25)
    assert result.candidates["propensity"].tolist() == pytest.approx([0.25] * 4)
    assert result.decisions["propensity"].item() == pytest.approx(0.5)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("family", "problem", "flags"),
    [
        ("nudging", {"cost": 0.1, "max_life": 6}, {"shape": "flat"}),
        ("recharging", {"budget": 1, "max_delay": 3}, {"shape": "flat"}),
        ("fatigue", {"dose_half_life": 2, "horizon": 5}, {"shape": "flat", "control": "none"}),
        ("restless", {"budget": 80}, {"prior": "independent"}),
    ],
)
def test_a_history_with_a_floor_gets_a_verdict(family, problem, flags):
    arms = [f"p{i}" for i in range(320)] if family == "restless" else list("abc")
    agent = bb.Agent(family, arms=arms, floor=0.1, **problem)
    log = run(agent, 25, None if family == "restless" else 150)
    # Horvitz and Thompson: the weights of each option stand for all the occasions.
    weights = (1 / log["propensity"]).groupby(log["action" if "action" in log else "arm"]).sum()
    assert (weights / len(log)).to_numpy() == pytest.approx(1, abs=0.25)
    assert bb.backtest(family, log, **flags).policies["gain_lower"][0] > 0


WEEKS = pd.date_range("2026-11-16", periods=9, freq="7D")
MONTHS = pd.date_range("2026-07-01", periods=9, freq="MS")


@pytest.mark.parametrize(
    "times",
    [
        np.arange(5, 14),
        np.arange(0, 63, 7),
        [f"Week {n}" for n in range(1, 10)],
        WEEKS,
        WEEKS.date,
        WEEKS.strftime("%Y-%m-%d"),
        WEEKS.strftime("%d/%m/%Y"),
        WEEKS.strftime("%m/%d/%Y"),
        WEEKS.strftime("%G-W%V"),
        WEEKS.strftime("%Y%m%d").astype(int),
        MONTHS + pd.Timedelta(days=14),
        MONTHS.strftime("%Y-%m"),
        [f"{2025 + n // 4}-Q{n % 4 + 1}" for n in range(9)],
        pd.date_range("2026-03-22 23:00", periods=9, tz="Europe/Paris"),
    ],
)
def test_times_go_on_as_they_were_written(times):
    table = Table({"time": times[:6], "x": range(6)}, {"time": None})
    calendar = calendar_of(table, read_rounds(table), None, 1)
    assert Calendar(*calendar).written(np.arange(3)).tolist() == pd.Index(times[6:]).tolist()


def nudges():
    """Two people each get one type for six weeks, with a new nudge in the fourth."""
    week = np.tile(np.arange(6), 2)
    return pd.DataFrame(
        {
            "week": WEEKS[week].strftime("%d/%m/%Y"),
            "who": np.repeat([7, 8], 6),
            "kind": np.repeat(["a", "b"], 6),
            "text": np.where(week < 3, "old", "fresh"),
            "y": np.cos(np.arange(12)),
        }
    )


NAMES = {"time": "week", "unit": "who", "arm": "kind", "reward": "y"}


def appended(family, pilot, own, **flags):
    """Read a pilot with an agent's rows after it."""
    table = read(family, pilot, **flags).table
    own = {name: np.array(values) for name, values in own.items()}
    history = pd.DataFrame(_after_the_pilot(own, table.layout | {"columns": table.used}))
    as_file = pd.read_csv(io.StringIO(pd.concat([pilot, history]).to_csv(index=False)))
    again, joined = (read(family, x, **flags) for x in (as_file, pd.concat([pilot, history])))
    assert again.table.used == joined.table.used
    return joined


@pytest.mark.parametrize(
    ("more", "flags", "ages"),
    [
        ({}, {"variant": "text"}, [0, 1, 2, 0, 1, 2, 3, 0, 1]),
        ({}, {}, [0, 1, 2, 3, 4, 5, 6, 0, 1]),
        ({"age": [35] * 6 + [52] * 6}, {"covariate": "age"}, [0, 1, 2, 3, 4, 5, 6, 0, 1]),
        ({"n": [0, 1, 2] * 4}, {"age": "n"}, [0, 1, 2, 0, 1, 2, 3, 0, 1]),
    ],
)
def test_ages_agree_however_the_pilot_gave_them(more, flags, ages):
    own = {"time": [0, 1, 2], "unit": ["7"] * 3, "arm": ["a"] * 3, "age": ages[6:]}
    own |= {"reward": [0.1, 0.2, 0.3], "propensity": [0.5] * 3}
    joined = appended("nudging", nudges().assign(**more), own, **NAMES, **flags)
    rows = joined.log.rows
    assert rows.step[rows.arm == 0].tolist() == ages
    assert np.diff(rows.clock[rows.arm == 0]).std() == 0
    assert "'propensity' was not used" in " ".join(joined.table.notes)


def test_a_pilot_of_running_totals_is_followed_by_each_round_s_own():
    pilot = nudges().assign(y=np.tile([1, 3, 4, 6, 9, 10], 2))
    own = {"time": [0], "unit": ["7"], "arm": ["a"], "age": [6], "reward": [2], "propensity": [1]}
    rows = appended("nudging", pilot, own, **NAMES, cumulative=True).log.rows
    assert rows.outcome[rows.arm == 0].tolist() == [1, 2, 1, 2, 3, 1, 2]


def test_a_blank_control_stays_blank():
    pilot = nudges().assign(kind=["a", None] * 6)
    own = {"time": [0, 1], "unit": ["7"] * 2, "arm": ["none", "a"], "reward": [0.1, 0.2]}
    own |= {"left": [0, 0], "propensity": [0.5] * 2}
    log = appended("fatigue", pilot, own, **NAMES, control="").log
    assert (log.arms, log.sent.sum(), len(log.sent), log.left) == (["a"], 7, 14, None)


def test_a_restless_history_goes_on_from_states_that_await_an_action():
    pilot = bb.restless.simulate(arms=12, rounds=6).log
    pilot["action"] = pilot["action"].map({0: "wait", 1: "call"}).where(pilot["time"] < 5)
    pilot.columns = ["round", "who", "adherent", "did"]
    flags = {"time": "round", "arm": "who", "state": "adherent", "action": "did", "active": "call"}
    agent = bb.Agent(bb.restless.fit(pilot, prior="independent", **flags), "random")
    agent.save(saved := io.BytesIO())
    history = run(bb.Agent.load(io.BytesIO(saved.getvalue())), 3)
    assert set(history["did"]) == {"wait", "call"}
    assert (history["round"] == history["agent_round"] + 5).all()
    assert read("restless", pd.concat([pilot, history]), **flags).log.counts.sum() == 12 * 8


@pytest.mark.parametrize("people", [None, pytest.param(5, marks=pytest.mark.thorough)])
@pytest.mark.parametrize("family", ["nudging", "recharging", "fatigue"])
def test_a_history_appends_to_its_pilot(fits, family, people):
    fit, flags = fits[family], {"arm": "kind", "reward": "y"}
    if family == "fatigue":
        pilot, flags["control"] = bb.fatigue.simulate(people=9, rounds=9, arms=1).log, "rest"
        pilot["arm"] = np.where(pilot["arm"] == "none", "rest", "tip")
        pilot = pilot.drop(columns="propensity")
    else:
        pilot = families.FAMILIES[family].simulate(rounds=60).log
        pilot = pilot.drop(columns=["age", "delay"], errors="ignore")
    pilot = pilot.rename(columns={"arm": "kind", "reward": "y"}).assign(time=lambda x: x.time + 100)
    before = read(family, pilot, **flags)
    layout = {"layout": before.table.layout, "columns": before.table.used}
    agent = bb.Agent(dataclasses.replace(fit, settings=fit.settings | layout), "random")
    history = run(agent, 4, people)
    assert (history["time"] == history["round"] + pilot["time"].max() + 1).all()
    assert history["y"].equals(history["reward"])
    after = read(family, pd.concat([pilot, history]), **flags)
    added = [len(x.log.unit if family == "fatigue" else x.log.rows.arm) for x in (before, after)]
    first_plays = history.groupby(["arm", *["unit"] * bool(people)]).ngroups
    assert 0 <= len(history) - np.diff(added).item() <= first_plays * (family == "recharging")
    if people:
        agent.decide_batch(["late"])
        agent.observe_batch(agent.history().query("round == 4").assign(reward=1))
        assert agent.history()["y"].notna().all()
