"""Ways to estimate curves, which each family's decision rule turns into learners."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from bayesbandit.core.tally import Tally, start_tally
from bayesbandit.curves.beliefs import CurveKnown
from bayesbandit.curves.evidence import Evidence, Rewards, no_scatter, weigh
from bayesbandit.inference.online import Belief


class Estimator(NamedTuple):
    """A way to score each (arm, step). A family's decision rule turns it into a learner."""

    init: Callable[[Array], Any]  # key
    scores: Callable[[Any, Array, Array], tuple[Any, Any]]  # state, round, key
    add: Callable[[Any, Array, Array, Array], Any]  # state, seen, step, reward


def start_rewards(known: CurveKnown, steps: int) -> Rewards:
    """For a frequentist learner."""
    scatter = None if known.noise_given else no_scatter(known.arms)
    return Rewards(start_tally(known.pilot, known.arms, steps), scatter)


def as_told(known: CurveKnown, rewards: Rewards) -> Evidence:
    """A frequentist learner takes a given noise and scale as they are, and estimates the rest."""
    if known.noise_given and known.scale_given:
        return Evidence(rewards.tally, known.noise, known.scale)
    found = weigh(known, rewards, anchored=True)
    return found._replace(scale=known.scale) if known.scale_given else found


def from_tally(known: CurveKnown, steps: int, score: Callable[[Evidence], Any]) -> Estimator:
    return Estimator(
        lambda key: start_rewards(known, steps),
        lambda rewards, round, key: (rewards, score(as_told(known, rewards))),
        Rewards.add,
    )


def fixed(scores: Any) -> Estimator:
    return Estimator(
        lambda key: (), lambda state, round, key: (state, scores), lambda state, *_: state
    )


class Posterior(NamedTuple):
    rewards: Rewards
    belief: Any


def from_posterior(
    known: CurveKnown, belief: Belief, start: Tally, scorer: Callable, anchored: bool = False
) -> Estimator:
    """`scorer` takes the belief's state, the evidence, the round and a key."""

    def init(key: Array) -> Posterior:
        rewards = Rewards(start, no_scatter(known.arms))
        return Posterior(rewards, belief.init(weigh(known, rewards, anchored), key))

    def scores(state: Posterior, round: Array, key: Array) -> tuple[Posterior, Any]:
        updated, latest = scorer(state.belief, weigh(known, state.rewards, anchored), round, key)
        return Posterior(state.rewards, updated), latest

    def add(state: Posterior, seen: Array, step: Array, reward: Array) -> Posterior:
        return state._replace(rewards=state.rewards.add(seen, step, reward))

    return Estimator(init, scores, add)
