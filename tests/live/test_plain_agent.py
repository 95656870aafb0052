"""An agent whose learner is a class in plain Python."""

import collections
import functools
import io
import itertools
import pickle

import jax.numpy as jnp
import numpy as np
import pytest

import bayesbandit as bb

ARMS = list("abcd")
OPTIONS = {"nudging": {"cost": 0.1}, "recharging": {"budget": 1}, "restless": {"budget": 1}}
OPTIONS["fatigue"] = {"dose_half_life": 3}


class Recent:
    """Its memory is no array, it draws in both methods, and it changes itself as it acts."""

    def __init__(self, known, rng, jitter=1.0):
        self.known, self.rng, self.jitter = known, rng, jitter
        self.rewards = collections.defaultdict(lambda: collections.deque([0.0], 3))

    def act(self, observation):
        self.jitter *= 0.99
        arms = np.arange(self.known.arms)
        means = [self.rng.normal(np.mean(self.rewards[a]), self.jitter) for a in arms]
        best = np.where(observation.available, means, -np.inf).argmax()
        return (arms == best) * (2 if hasattr(self.known, "costs") else 1)

    def update(self, observation, action, feedback):
        for arm in np.flatnonzero(feedback.seen):
            self.rewards[arm].append(feedback.reward[arm] + self.rng.random())
            assert feedback.reward[arm] >= 0


def agent_of(family, learner=Recent, **options):
    return bb.Agent(family, learner, arms=ARMS, **OPTIONS[family], **options)


def play(agent, rounds, family="recharging"):
    """Give each round's feedback a round late."""
    decisions = []
    for _ in range(rounds):
        states = {arm: (agent.round + at) % 2 for at, arm in enumerate(ARMS)}
        decisions.append(agent.decide(states if family == "restless" else None))
        if family != "restless" and len(decisions) > 1:
            agent.observe(decisions[-2], {decisions[-2].arms[0]: agent.round % 3 / 2})
    return [each.arms for each in decisions]


def reloaded(agent, learner=Recent):
    agent.save(file := io.BytesIO())
    return bb.Agent.load(io.BytesIO(file.getvalue()), learner=learner)


@pytest.mark.parametrize("rounds", [0, 1, 12])
@pytest.mark.parametrize("family", OPTIONS)
def test_a_saved_agent_continues_as_it_would_have(family, rounds, caplog):
    agent = agent_of(family, {"name": Recent, "jitter": 0.5}, seed=3)
    play(agent, rounds, family)
    copies = reloaded(reloaded(agent)), pickle.loads(pickle.dumps(agent))
    expected = play(agent, 25, family)
    assert len(set(expected)) > 1
    assert [play(each, 25, family) for each in copies] == [expected] * 2
    assert not caplog.text


def test_it_decides_as_the_same_rule_in_jax_does():
    def in_jax(known):
        return bb.Learner(
            lambda key: jnp.zeros(4),
            lambda totals, now, key: bb.Choice(totals, jnp.arange(4) == totals.argmin()),
            lambda totals, now, action, news: totals + news.seen * news.reward,
        )

    class InPython:
        def __init__(self, known, rng):
            self.totals = np.zeros(4)

        def act(self, observation):
            return np.arange(4) == self.totals.argmin()

        def update(self, observation, action, feedback):
            self.totals += feedback.seen * feedback.reward

    assert play(agent_of("recharging", in_jax), 20) == play(agent_of("recharging", InPython), 20)


def test_a_refused_call_changes_nothing():
    agent, twin = agent_of("recharging"), agent_of("recharging")
    assert play(agent, 5) == play(twin, 5)
    with pytest.raises(bb.InputError, match=r"illegal action.*In round 5"):
        agent.decide(unavailable=ARMS)
    decision = agent.decide()
    assert twin.decide() == decision
    with pytest.raises(bb.InputError, match="'Recent' failed"):
        agent.observe(decision, {decision.arms[0]: -50})
    assert play(reloaded(agent), 25) == play(agent, 25) == play(twin, 25)


def test_a_learner_that_does_not_repeat_itself_is_reported(caplog):
    turns = itertools.count()

    class Outside(Recent):
        def act(self, observation):
            return np.arange(4) == next(turns) % 4

    agent = agent_of("recharging", Outside)
    play(agent, 3)
    assert reloaded(agent, Outside).round == 3
    assert "chose otherwise in round 0" in caplog.text


def test_what_cannot_work_is_refused():
    agent = agent_of("recharging")
    for call, message in [
        (lambda: agent.decide_batch(["ana"]), "cannot take batches"),
        (lambda: agent.add_arm("e"), "fixed number of arms"),
        (lambda: reloaded(agent, None), "used your own learner"),
        (lambda: reloaded(agent, functools.partial(Recent, jitter=2)), "not the code"),
        (lambda: agent_of("recharging", {"name": Recent, "jitter": abs}), "functools.partial"),
    ]:
        with pytest.raises(bb.InputError, match=message):
            call()
    agent.retire_arm("a")
    assert ("a",) not in play(agent, 20)
    agent.add_arm("a")
    assert agent.arms == ARMS
