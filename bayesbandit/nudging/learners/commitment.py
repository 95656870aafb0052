"""The rule that most nudging learners share: commit to the cycle that scores best."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from bayesbandit.core import draws
from bayesbandit.core.choice import best
from bayesbandit.core.protocol import PLAY, RENEW, Choice, Feedback, Learner, Observation
from bayesbandit.core.refresh import Refresh, due, when
from bayesbandit.curves.learning import Estimator
from bayesbandit.nudging.problem import Known, age_sent


class Commitment(NamedTuple):
    estimate: Any
    scores: Array  # [arm, cycle - 1]
    until: Array  # [arm]: the age at which the committed arm's cycle ends, and 0 for the others


def commit(known: Known, estimator: Estimator, refresh: Refresh = 1) -> Learner:
    """`estimator` scores [arm, cycle - 1]. A cycle ends early if its type becomes unavailable."""

    def init(key: Array) -> Commitment:
        scores = jnp.zeros((known.arms, known.max_life))
        return Commitment(estimator.init(key), scores, jnp.zeros(known.arms, int))

    def act(state: Commitment, observation: Observation, key: Array) -> Choice:
        estimate, scores = when(
            due(observation.round, refresh, pace=64, longest=4),  # at most about once a cycle
            lambda: estimator.scores(state.estimate, observation.round, key),
            (state.estimate, state.scores),
        )
        cell = best(scores, observation.available[:, None], draws.fold(key, 9))
        chosen = observation.available & (jnp.arange(known.arms) == cell // known.max_life)
        going = observation.available & (observation.state < state.until)
        until = jnp.where(going.any(), state.until, chosen * (cell % known.max_life + 1))
        action = jnp.where(going.any(), PLAY * going, RENEW * chosen)
        return Choice(Commitment(estimate, scores, until), action)

    def update(
        state: Commitment, observation: Observation, action: Array, feedback: Feedback
    ) -> Commitment:
        ages = age_sent(observation.state, action)
        estimate = estimator.add(state.estimate, feedback.seen, ages, feedback.reward)
        return state._replace(estimate=estimate)

    return Learner(init, act, update)
