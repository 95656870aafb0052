"""Ways to estimate curves, which each family's decision rule turns into learners."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from bayesbandit.curves.learning.posteriors import CurveKnown
from bayesbandit.curves.learning.rewards import (
    Evidence,
    Rewards,
    neglected,
    no_scatter,
    weigh,
    weigh_by_arm,
)
from bayesbandit.decisions.forgetting import Trust
from bayesbandit.decisions.posterior import Belief, Outlook, Rule, Scored, far_sighted, tempered
from bayesbandit.decisions.tally import Tally, start_tally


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
        return Posterior(rewards, belief.init(weigh_by_arm(known, rewards, anchored), key))

    def scores(state: Posterior, round: Array, key: Array) -> tuple[Posterior, Any]:
        evidence = weigh_by_arm(known, state.rewards, anchored)
        updated, latest = scorer(state.belief, evidence, round, key)
        return Posterior(state.rewards, updated), latest

    def add(state: Posterior, seen: Array, step: Array, reward: Array) -> Posterior:
        return state._replace(rewards=state.rewards.add(seen, step, reward))

    return Estimator(init, scores, add)


def default_rule(known: CurveKnown, outlook: Outlook, temperature: float, steps: Any) -> Rule:
    """`thompson`'s. A neglected arm leads, at the `steps` that are true. A fit has seen to that
    already, until it is forgotten, and takes the `temperature` since `next` knows no horizon."""
    plain = far_sighted(outlook, known.rounds, lambda seen: seen.noise)
    if known.fitted is not None:
        plain = tempered(temperature)

    def rule(belief: Belief, score: Callable, state: Any, seen: Evidence, *when: Array) -> Scored:
        found = plain(belief, score, state, seen, *when)
        doubt = 1 - state.share if isinstance(state, Trust) else float(known.fitted is None)
        lead = 2 * jnp.ptp(found.scores) + jnp.abs(found.scores.min()) + seen.noise
        due = neglected(seen.tally, doubt)[:, None] & steps
        return found._replace(scores=found.scores + due * lead)

    return rule
