"""A holdout is a stable random share of people, who get the default and teach the agent nothing."""

import dataclasses
import hashlib
import io
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayesbandit as bb
from bayesbandit import Agent, InputError
from bayesbandit.live.holdout import Holdout
from bayesbandit.results import storage

ARMS, PEOPLE = ["a", "b", "c"], [f"p{number}" for number in range(200)]


def is_held_out(name, share=0.3, seed=0):
    """The rule as docs/format.md gives it."""
    digest = hashlib.sha256(f"{seed}:{name}".encode()).hexdigest()
    return int(digest[:16], 16) < share * 2**64


def reloaded(agent):
    agent.save(file := io.BytesIO())
    return Agent.load(io.BytesIO(file.getvalue()))


def recharging(**settings):
    return Agent("recharging", "ucb", arms=ARMS, budget=2, **{"holdout": 0.3} | settings)


def run_batches(agent, rounds, for_holdout=0.0):
    rng = np.random.default_rng(0)
    for _ in range(rounds):
        sent = agent.decide_batch(PEOPLE)
        reward = rng.normal(0.5, 0.3, len(sent)) + for_holdout * (sent["policy"] == "holdout")
        agent.observe_batch(sent.assign(reward=reward))
    return agent.history()


def run_restless(agent, rounds, flip_holdout=False):
    rng, names = np.random.default_rng(0), agent.arms
    flipped = np.array([flip_holdout and is_held_out(name) for name in names])
    state = np.zeros(len(names), int)
    for _ in range(rounds):
        decision = agent.decide(dict(zip(names, state ^ flipped, strict=True)))
        chance = 0.2 + 0.4 * state + 0.3 * np.isin(names, decision.arms)
        state = 1 * (rng.random(len(names)) < chance)
    return agent.history()


def test_membership_is_random_in_numbered_names_and_across_seeds():
    names = np.arange(20_000).astype(str)
    one, other = (Holdout(0.1, seed).contains(names) for seed in (1, 2))
    assert stats.binomtest(one.sum(), len(one), 0.1).pvalue > 1e-5
    assert stats.chisquare(one.reshape(20, -1).sum(1)).pvalue > 1e-5
    assert stats.chisquare(one.reshape(-1, 10).sum(0)).pvalue > 1e-5
    for unrelated in (np.roll(one, 1), other):
        assert stats.pearsonr(1.0 * one, 1.0 * unrelated).pvalue > 1e-5
    assert (Holdout(0.2, 1).contains(names) >= one).all()


def test_membership_depends_only_on_the_name_and_the_seed():
    agent, numbers = recharging(seed=5), np.arange(1000, 1200)
    agent.decide_batch(numbers[:100])
    agent = reloaded(agent)
    agent.decide_batch([str(each) for each in numbers[::-1]])
    agent = pickle.loads(pickle.dumps(agent))
    last = agent.decide_batch(numbers.astype(float))
    for table in (last, agent.history()):
        expected = [is_held_out(unit, seed=5) for unit in table["unit"]]
        assert table["policy"].tolist() == np.where(expected, "holdout", "agent").tolist()
    spelled = Holdout(0.3, 0).contains([name.upper() for name in PEOPLE])
    assert spelled.tolist() == list(map(is_held_out, PEOPLE))


def test_recharging_holds_out_at_random_among_what_is_available():
    agent = recharging()
    held = run_batches(agent, 10).query("policy == 'holdout'")
    assert (held.groupby(["time", "unit"]).size() == 2).all()
    assert np.allclose(held["propensity"], 2 / 3)
    assert held["reward"].notna().all()
    assert stats.chisquare(held["arm"].value_counts()).pvalue > 1e-5
    agent.retire_arm("a")
    last = agent.decide_batch(PEOPLE).query("policy == 'holdout'")
    assert (set(last["arm"]), set(last["propensity"])) == ({"b", "c"}, {1})


def test_nothing_is_learned_from_the_holdout():
    plain, moved = (run_batches(recharging(), 5, shift) for shift in (0, 50))
    pd.testing.assert_frame_equal(plain.drop(columns="reward"), moved.drop(columns="reward"))


@pytest.mark.thorough
def test_nudging_with_no_control_never_replaces_a_held_out_nudge():
    agent = Agent("nudging", "dragon", arms=ARMS, cost=0.1, max_life=3, holdout=0.3)
    held = pd.concat(agent.decide_batch(PEOPLE) for _ in range(8)).query("policy == 'holdout'")
    first = held.groupby(["unit", "arm"])["time"].transform("min")
    assert (held["age"] == held["time"] - first).all()
    assert ((held["action"] == "replace") == (held["time"] == first)).all()
    assert np.allclose(held["propensity"], 1 / 3)
    assert stats.chisquare(held["arm"].value_counts()).pvalue > 1e-5


@pytest.mark.thorough
def test_nudging_with_a_control_sends_the_holdout_nothing(fits):
    fit = fits["nudging"]
    fit = dataclasses.replace(fit, settings=fit.settings | {"control": "quiet"})
    agent = Agent(fit, cost=0.1, floor=0.05, holdout=0.3)
    held = run_batches(agent, 3).query("policy == 'holdout'")
    assert len(held) == 3 * sum(map(is_held_out, PEOPLE))
    assert (set(held["arm"]), set(held["propensity"])) == ({"quiet"}, {1})


@pytest.mark.thorough
def test_fatigue_sends_the_holdout_nothing_and_spends_the_budget_on_the_rest(fits, caplog):
    agent = Agent(fits["fatigue"], budget=30, floor=0.02, holdout=0.3)
    log = run_batches(agent, 2)
    held = log.query("policy == 'holdout'")
    assert (set(held["arm"]), set(held["propensity"])) == ({"rest"}, {1})
    assert log.query("arm != 'rest'").groupby("time").size().tolist() == [30, 30]
    leaver = agent.decide_batch(PEOPLE).query("policy == 'holdout'").head(1)
    agent.observe_batch(leaver.assign(left=1))
    assert "learner hears" not in caplog.text
    assert leaver["unit"].item() not in set(agent.decide_batch(PEOPLE)["unit"])


@pytest.mark.thorough
def test_restless_never_calls_the_holdout_and_logs_a_trial():
    def start():
        worth = {0: -1, 1: 3}
        return Agent(
            "restless", arms=PEOPLE, budget=20, state_reward=worth, floor=0.05, holdout=0.3
        )

    agent = start()
    log = run_restless(agent, 6)
    held = log.query("policy == 'holdout'")
    assert set(held["unit"]) == set(filter(is_held_out, PEOPLE))
    assert (set(held["action"]), set(held["propensity"])) == ({0}, {1})
    assert (log.groupby("time")["action"].sum() == 20).all()
    np.testing.assert_array_equal(log["reward"], log["next_state"].map({"0": -1, "1": 3}))
    assert run_restless(start(), 6, flip_holdout=True)["action"].equals(log["action"])

    newcomers = [f"new{number}" for number in range(20)]
    for name in newcomers:
        agent.add_arm(name)
    for each in (reloaded(agent), agent):
        called = each.decide(dict.fromkeys(newcomers, 0), unavailable=PEOPLE).arms
        assert set(called) == {name for name in newcomers if not is_held_out(name)}


@pytest.mark.thorough
def test_a_restless_history_is_a_trial_and_fits_as_it_would_without_the_added_columns():
    log = run_restless(Agent("restless", arms=PEOPLE, budget=20, floor=0.1, holdout=0.3), 8)
    whole, bare = (
        bb.restless.fit(each, budget=20, prior="independent")
        for each in (log, log.drop(columns=["unit", "reward", "policy"]))
    )
    assert whole.warnings == bare.warnings
    pd.testing.assert_frame_equal(whole.summary, bare.summary)
    policies = bb.trial(log, policy="policy", control="holdout").policies.set_index("policy")
    totals = log.groupby(["policy", "unit"])["reward"].sum().groupby("policy").mean()
    gain = policies.loc["agent"]
    assert gain["gain_lower"] < totals["agent"] - totals["holdout"] < gain["gain_upper"]


def test_with_no_holdout_the_tables_and_the_file_have_no_trace_of_one():
    agent = recharging(holdout=None)
    assert "policy" not in [*agent.decide_batch(PEOPLE), *agent.history()]
    agent.save(file := io.BytesIO())
    assert "holdout" not in storage.decode(file.getvalue(), "the file", "agent")[1]


@pytest.mark.parametrize("share", [0, 1, -0.1, 10, np.nan, True, "0.1"])
def test_a_share_must_lie_between_0_and_1(share):
    with pytest.raises(InputError, match="above 0 and below 1"):
        recharging(holdout=share)


def test_one_stream_has_no_holdout():
    agent = recharging()
    with pytest.raises(InputError, match="Use decide_batch"):
        agent.decide()
    assert {"unit", "time", "reward", "policy"} <= set(agent.history())


def test_an_empty_holdout_brings_a_warning(caplog):
    Agent("restless", "random", arms=ARMS, budget=1, holdout=1e-9)
    assert "The holdout has 0 of the 3 people" in caplog.text
