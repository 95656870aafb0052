"""The ε-greedy thresholding learner of Xu et al., Algorithm 1. It learns the rewards."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from bayesbandit.core import draws
from bayesbandit.decisions.protocol import Choice, Feedback, Learner, Observation
from bayesbandit.decisions.tally import Tally, pick, tally_of
from bayesbandit.restless.learners.ranking import act_on_top, start_counts
from bayesbandit.restless.problem import Known


def _good_first(estimate: Array, bound: Array, threshold: Any) -> Array:
    """Put the estimates at or above the threshold first, and rank the rest by their bounds."""
    return jnp.where(estimate >= threshold, 1 + estimate - threshold, -1 + bound - bound.max())


def thresholding(
    known: Known, *, threshold: float | None = None, eta: float = 1.0, exploration: float = 1.0
) -> Learner:
    """`threshold` is the problem's unless given. The tally is [arm, state·action]."""
    level = known.threshold if threshold is None else threshold
    span = jnp.ptp(known.rewards)  # the paper's rewards lie between 0 and 1

    def init(key: Array) -> Tally:
        counts = start_counts(known).reshape(known.arms, -1, known.states)
        return Tally(counts.sum(-1), counts @ known.rewards)

    def act(tally: Tally, observation: Observation, key: Array) -> Choice:
        count, mean = (each.reshape(known.arms, -1, 2) for each in (tally.count, tally.mean))
        # The logarithm of a logarithm is slow in double precision, and needs none.
        slow = jnp.log(jnp.log(count.astype(jnp.float32) + 2))
        bonus = 1.714 * span * jnp.sqrt((slow + 2 * jnp.log(10.0 * known.rounds)) / (count + 1))
        estimate = mean[..., 1] - mean[..., 0]
        scores = _good_first(estimate, estimate + exploration * bonus.sum(-1), level)
        visits = jnp.where(observation.available, pick(count.sum(-1), observation.state), jnp.inf)
        explore = draws.uniform(key) * visits.min() < eta
        return Choice(tally, act_on_top(known, jnp.where(explore, 0, scores), observation, key))

    def update(tally: Tally, observation: Observation, action: Array, feedback: Feedback) -> Tally:
        cell = 2 * observation.state + action
        return tally + tally_of(2 * known.states, feedback.seen, cell, feedback.reward)

    return Learner(init, act, update)
