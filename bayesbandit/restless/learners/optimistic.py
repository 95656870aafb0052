"""UCWhittle and ExtremeWhittle (Wang et al., Algorithm 1 and section 7.1).

They refit at the start of each episode or, without episodes, every `refresh` rounds.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from bayesbandit.core import draws
from bayesbandit.decisions.protocol import Learner, Observation
from bayesbandit.decisions.refresh import Refresh
from bayesbandit.decisions.tally import pick
from bayesbandit.restless.learners import confidence
from bayesbandit.restless.learners.confidence import Ball
from bayesbandit.restless.learners.ranking import from_counts, learned_ranking
from bayesbandit.restless.problem import Known, index_of


def _optimist(
    solve: Callable[[Known, Ball, Array, Array], Array], charged: bool
) -> Callable[..., Learner]:
    """`solve` takes the ball, the charge λ and the round, and returns indices [arm, state]."""

    def build(
        known: Known, *, exploration: float = 1.0, delta: float = 0.001, refresh: Refresh = None
    ) -> Learner:
        every = known.episode or 1 if refresh is None else refresh

        def rescore(charge: Array, counts: Array, observation: Observation, key: Array) -> tuple:
            episode = observation.round // every + 1
            ball = confidence.confidence_ball(counts, episode, exploration, delta)
            scores = solve(known, ball, charge, observation.round)
            if charged and known.states > 2:  # section 6.3: the K-th highest index
                ranked = jnp.sort(pick(scores, observation.state))
                charge = ranked[jnp.maximum(known.arms - known.budget, 0)]
            return charge, scores

        return learned_ranking(
            known, from_counts(known, lambda counts, key: draws.uniform(key), rescore), every
        )

    return build


def _by_value(known: Known, ball: Ball, charge: Array, round: Array) -> Array:
    best = confidence.optimistic_value(ball, known.rewards, charge, known.discount)
    return index_of(known, best, round)


def _by_penalty(known: Known, ball: Ball, charge: Array, round: Array) -> Array:
    """With a cooldown or ends, take the highest index among a few points of the ball."""
    if not known.cooldown and known.ends is None:
        return confidence.optimistic_index(ball, known.rewards, known.discount)
    if known.states == 2:
        return jax.vmap(lambda each: index_of(known, each, round))(confidence.corners(ball)).max(0)
    return jnp.maximum(*(solve(known, ball, charge, round) for solve in (_by_value, _by_extremes)))


def _by_extremes(known: Known, ball: Ball, charge: Array, round: Array) -> Array:
    return index_of(known, confidence.extreme_transitions(ball, known.rewards), round)


ucwhittle_value = _optimist(_by_value, charged=True)
ucwhittle_penalty = _optimist(_by_penalty, charged=False)
extreme_whittle = _optimist(_by_extremes, charged=False)
