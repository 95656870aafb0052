"""Batches run the learner's own rule, so one stream is a crowd of one, with any learner."""

import io

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from support import within_error

from bayesbandit import Agent, Choice, InputError, Learner, families

ARMS = ["a", "b", "c"]
PROBLEMS = {
    "nudging": {"cost": 0.3, "max_life": 4, "noise": 0.3},
    "recharging": {"budget": 2, "max_delay": 4, "noise": 0.3},
    "fatigue": {"dose_half_life": 3, "horizon": 20, "noise": 0.3},
}


def noisy_greedy(known):
    """A user's learner, which picks by each arm's total reward plus noise."""

    def act(totals, observation, key):
        scores = totals + jax.random.normal(key, totals.shape)
        best = jnp.where(observation.available, scores, -jnp.inf).argmax()
        return Choice(totals, (jnp.arange(known.arms) == best) * (1 + hasattr(known, "costs")))

    def update(totals, observation, action, feedback):
        return totals + jnp.where(feedback.seen, feedback.reward, 0) / 10

    return Learner(lambda key: jnp.zeros(known.arms), act, update)


def every_learner():
    first = [("nudging", "thompson"), ("nudging", "dragon"), ("recharging", noisy_greedy)]
    built_in = [
        (family, name)
        for family in PROBLEMS
        for name, entry in families.FAMILIES[family].learners.table.items()
        if not entry.told and name != "current-plan" and (family, name) not in first
    ]
    first.append(built_in.pop(built_in.index(("fatigue", "thompson"))))
    forgetful = [(family, "thompson:floor=0.1,half_life=9") for family in PROBLEMS]
    return [*first, *built_in, *forgetful, ("nudging", noisy_greedy), ("fatigue", noisy_greedy)]


@pytest.mark.parametrize(("family", "learner"), every_learner())
@pytest.mark.thorough(after=4)
def test_a_batch_of_one_decides_and_learns_as_a_stream_does(family, learner):
    stream, batch = (Agent(family, learner, arms=ARMS, **PROBLEMS[family]) for _ in range(2))
    rested, rng = dict.fromkeys(ARMS, 0 if family == "fatigue" else 4), np.random.default_rng(0)
    for round in range(30):
        decision = stream.decide(None if round else rested)
        sent = batch.decide_batch(["ana"])
        assert tuple(sent["arm"]) == decision.arms
        rewards = rng.normal(0.5, 0.3, len(sent))
        stream.observe(decision, dict(zip(decision.arms, rewards, strict=True)))
        batch.observe_batch(sent.assign(reward=rewards))
    columns = stream.history().columns.drop("propensity")
    pd.testing.assert_frame_equal(
        batch.history()[columns], stream.history()[columns], check_dtype=False
    )


def test_each_person_keeps_to_their_own_cycle_through_a_reload():
    agent, people = Agent("nudging", "random", arms=ARMS, **PROBLEMS["nudging"]), range(4000)
    agent.decide_batch(people)
    agent.save(saved := io.BytesIO())
    agent = Agent.load(io.BytesIO(saved.getvalue()))
    for _ in range(3):
        agent.decide_batch(people)
    # A cycle of 1 to 4 rounds is drawn evenly, so 3, 2 and 1 in 4 of the first nudges live on.
    log = agent.history()
    first_nudge = (log["age"] == log["time"]).groupby(log["time"]).mean()
    np.testing.assert_allclose(first_nudge, [1, 0.75, 0.5, 0.25], atol=0.1)


def test_a_users_learner_draws_for_each_person_and_is_held_to_the_rules():
    agent = Agent("recharging", noisy_greedy, arms=ARMS, **PROBLEMS["recharging"])
    sent = agent.decide_batch(range(3000))
    assert within_error(pd.get_dummies(sent["arm"]), 1 / 3, errors=5)
    assert sent["propensity"].isna().all()

    def plays_all(known):
        return noisy_greedy(known)._replace(act=lambda state, *_: Choice(state, jnp.ones(3)))

    greedy = Agent("recharging", plays_all, arms=ARMS, **PROBLEMS["recharging"])
    with pytest.raises(InputError, match="illegal action"):
        greedy.decide_batch(["ana", "ben"])
    assert greedy.round == 0


def test_a_neglected_arm_goes_to_a_few_people_and_not_to_all():
    agent = Agent("recharging", arms=ARMS, budget=1, max_delay=1, noise=0.1)
    people = pd.DataFrame({"unit": range(5000)})
    for arm, reward in (("a", 1.0), ("b", 0.9), ("c", -1.0)):
        only = people.head(3 if arm == "c" else 5000).assign(arm=arm, delay=1)
        sent = agent.decide_batch(only)
        agent.observe_batch(sent.assign(reward=reward + 0.1 * np.cos(sent.index)))
    assert (agent.decide_batch(people)["arm"] == "c").mean() < 0.1


def test_the_payoff_and_the_cycle_that_are_shown_are_those_that_the_learner_now_expects():
    agent = Agent("recharging", arms=["a"], budget=1, max_delay=1, noise=0.1)
    agent.observe_batch(agent.decide_batch(range(400)).assign(reward=3 + np.cos(range(400)) / 10))
    assert agent.decide_batch(["ana"])["payoff"].item() == pytest.approx(3, abs=0.05)

    agent = Agent("nudging", arms=["a"], **PROBLEMS["nudging"])
    for _ in range(12):
        sent = agent.decide_batch({"unit": range(400), "age": np.arange(400) % 4})
        agent.observe_batch(sent.assign(reward=(sent["age"] < 2) + np.cos(sent.index) / 10))
    assert (agent.decide_batch(["ana", "ben"])["cycle"] == 2).all()

    optimist = Agent("nudging", "dragon", arms=ARMS, **PROBLEMS["nudging"])
    assert optimist.decide_batch(["ana"])["cycle"].isna().all()
