"""UCWhittle and ExtremeWhittle (Wang et al., Algorithm 1 and section 7.1).

They refit at the start of each episode or, without episodes, every `refresh` rounds.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from bayesbandit.core import draws
from bayesbandit.core.protocol import Learner, Observation
from bayesbandit.core.refresh import Refresh
from bayesbandit.core.tally import pick
from bayesbandit.restless.learners import confidence
from bayesbandit.restless.learners.confidence import Ball
from bayesbandit.restless.learners.ranking import learned_ranking
from bayesbandit.restless.planning.indices import ranking
from bayesbandit.restless.problem import Known


def _optimist(
    solve: Callable[[Known, Ball, Array], Array], charged: bool
) -> Callable[..., Learner]:
    """`solve` takes the ball and the charge λ, and returns indices [arm, state]."""

    def build(
        known: Known, *, exploration: float = 1.0, delta: float = 0.001, refresh: Refresh = None
    ) -> Learner:
        every = known.episode or 1 if refresh is None else refresh

        def rescore(charge: Array, counts: Array, observation: Observation, key: Array) -> tuple:
            episode = observation.round // every + 1
            scores = solve(
                known, confidence.confidence_ball(counts, episode, exploration, delta), charge
            )
            if charged and known.states > 2:  # section 6.3: the K-th highest index
                ranked = jnp.sort(pick(scores, observation.state))
                charge = ranked[jnp.maximum(known.arms - known.budget, 0)]
            return charge, scores

        return learned_ranking(known, lambda counts, key: draws.uniform(key), rescore, every)

    return build


def _by_value(known: Known, ball: Ball, charge: Array) -> Array:
    best = confidence.optimistic_value(ball, known.rewards, charge, known.discount)
    return ranking(best, known.rewards, known.discount)


def _by_penalty(known: Known, ball: Ball, charge: Array) -> Array:
    return confidence.optimistic_index(ball, known.rewards, known.discount)


def _by_extremes(known: Known, ball: Ball, charge: Array) -> Array:
    return ranking(
        confidence.extreme_transitions(ball, known.rewards), known.rewards, known.discount
    )


ucwhittle_value = _optimist(_by_value, charged=True)
ucwhittle_penalty = _optimist(_by_penalty, charged=False)
extreme_whittle = _optimist(_by_extremes, charged=False)
