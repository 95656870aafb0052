"""Backtests: their estimates against known gains, and when they give no verdict."""

import json

import numpy as np
import pandas as pd
import pytest
from support import read, run

from bayesbandit import InputError, backtest, families
from bayesbandit.curves.scoring.occasions import occasions_of, with_unseen_replacements

PEOPLE, WEEKS = 400, 10
FLAT = {"prior": "independent", "budget": 100}  # which needs no sampler


def programme(chance, seed=0):
    """A call adds 0.5 in state 0 and nothing in state 1. `chance` is of a call, by state."""
    rng, weeks = np.random.default_rng(seed), []
    state = rng.integers(2, size=PEOPLE)
    for week in range(WEEKS):
        called = np.array(chance)[state]
        action = 1 * (rng.random(PEOPLE) < called)
        logged = {"action": action, "propensity": np.where(action, called, 1 - called)}
        weeks.append(pd.DataFrame({"arm": range(PEOPLE), "time": week, "state": state, **logged}))
        state = 1 * (rng.random(PEOPLE) < 0.3 + 0.5 * action * (1 - state))
    return pd.concat(weeks, ignore_index=True)


@pytest.mark.parametrize("logged", [True, False])
def test_a_rule_s_gain_is_recovered_from_a_log_that_targets(logged):
    log = programme([0.6, 0.2])
    result = backtest("restless", log if logged else log.drop(columns="propensity"), **FLAT)
    good = log["state"][log["time"].between(3, 8)].mean()
    rules = result.policies.set_index("policy")
    for name, true in (("worst state first", 50 * good), ("best state first", -50 * (1 - good))):
        error = (rules.loc[name, "gain_upper"] - rules.loc[name, "gain"]) / 1.645
        assert rules.loc[name, "gain"] == pytest.approx(true, abs=4 * error)
        assert error < 4
    assert "A simple rule" in result.advice[0]
    assert ("no propensities" in " ".join(result.assumptions)) != logged


@pytest.mark.parametrize("chance", [[0, 0.4], [0.002, 0.4], [1, 0]])
def test_choices_that_had_no_chance_get_no_verdict(chance):
    result = backtest("restless", programme(chance), **FLAT)
    assert result.advice[0].startswith("No verdict")
    assert "effective sample size" in result.advice[0]
    assert result.to_dict()["policies"][0]["gain"] is None


def test_later_outcomes_never_reach_an_earlier_fit():
    log = programme([0.3, 0.3])
    changed = log.assign(state=np.where(log["time"] == WEEKS - 1, 1 - log["state"], log["state"]))
    one, other = (backtest("restless", each, **FLAT).policies for each in (log, changed))
    assert one["claimed"].tolist() == other["claimed"].tolist()
    assert one["gain"].tolist() != other["gain"].tolist()


def test_the_command_prints_json_and_writes_a_page(tmp_path):
    programme([0.3, 0.3]).to_csv(path := tmp_path / "log.csv", index=False)
    flags = "--prior", "independent", "--budget", 100, "--json", "--report", tmp_path / "page.html"
    printed = json.loads(run("backtest", "restless", path, *flags).stdout)
    assert printed["policies"][0]["policy"] == "whittle"
    assert "<img" in (tmp_path / "page.html").read_text()
    with pytest.raises(InputError, match="3 rounds"):
        backtest("restless", programme([0.3, 0.3]).query("time < 3"))


def trial(arms):
    rng = np.random.default_rng(0)
    unit, day = np.indices((120, 12)).reshape(2, -1)
    arm = arms(rng, unit)
    reward = (arm == "a") * (0.5 + 0.8**day) + rng.normal(size=120)[unit] / 2
    log = {"unit": unit, "time": day, "age": day, "arm": arm}
    return pd.DataFrame(log).assign(reward=reward + rng.normal(0, 0.3, len(day)))


def test_the_choice_of_nudge_is_scored():
    log = trial(lambda rng, unit: rng.choice(["a", "b", "none"], len(unit), p=[0.2, 0.3, 0.5]))
    result = backtest("nudging", log, control="none")
    true = 2 / 3 * (0.5 + 0.8 ** np.arange(4, 12)).mean()
    assert result.policies["gain"][0] == pytest.approx(true, abs=0.1)
    assert result.coverage == pytest.approx(0.9, abs=0.06)
    assert result.score["mean"] > 0
    assert "cannot score cycles that it never tried" in str(result)


def test_one_choice_a_day_for_everyone_is_as_many_choices_as_days():
    rng = np.random.default_rng(1)
    log = trial(lambda _, unit: np.tile(["a", "none", "b"] * 4, 120))
    log["reward"] = np.tile(rng.normal(size=12), 120) + rng.normal(0, 0.1, len(log))
    own = backtest("nudging", log.assign(propensity=1 / 3), control="none").policies.iloc[0]
    assert own["gain_upper"] - own["gain_lower"] > 0.4  # by person it is about 0.02


@pytest.mark.parametrize("shared", [True, False])
def test_replacements_between_a_persons_sends_are_allowed_for_or_warned_of(shared):
    rng = np.random.default_rng(0)
    unit, time = np.indices((100, 20)).reshape(2, -1)
    arm = rng.integers(3, size=len(unit))
    age = time % rng.choice([5, 7], (100, 3))[unit, 0 if shared else arm]
    log = {"unit": unit, "time": time, "age": age, "arm": arm, "reward": rng.random(len(arm))}
    log = read("nudging", log, age="age", control="2").log
    counted = occasions_of(log, log.rows.clock - log.rows.step, together=False)
    occasions, warning = with_unseen_replacements(log, counted)
    assert (occasions.since == log.rows.step[:, None]).all() == shared
    assert ("too low" in warning) != shared


def scorer_of(family, log, **flags):
    backtests = families.FAMILIES[family].backtests
    return backtests.scorer(backtests.read(log, backtests.defaults.with_keywords(flags)))


def test_a_log_that_did_not_choose_each_round_gets_no_verdict():
    groups = trial(lambda rng, unit: np.array(["a", "b", "none"])[unit % 3])
    assert "long spells" in scorer_of("nudging", groups, control="none").doubt
    crowd = groups.drop(columns="unit").assign(delay=groups["age"] + 1)
    assert "--unit" in scorer_of("recharging", crowd).doubt
    with pytest.raises(InputError, match="no later outcomes"):
        scorer_of("nudging", groups.drop_duplicates(["arm", "age"]).assign(se=1))


def test_a_cooldown_that_was_not_stated_is_named():
    log = programme([0.3, 0.3]).drop(columns="propensity")
    log["action"] = 1 * ((log["arm"] + log["time"]) % 4 == 0)
    assert "--cooldown 3" in scorer_of("restless", log).doubt
