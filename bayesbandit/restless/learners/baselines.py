"""The oracles, `random`, and Whittle-index Q-learning."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from bayesbandit.core import draws
from bayesbandit.decisions.protocol import Choice, Feedback, Learner, Observation
from bayesbandit.decisions.registry import fitted
from bayesbandit.decisions.tally import pick
from bayesbandit.restless.learners.ranking import (
    act_on_top,
    fixed_ranking,
    start_counts,
    timed_ranking,
    visited,
)
from bayesbandit.restless.problem import Known, index_of
from bayesbandit.transitions.matrices import increments


def oracle(known: Known) -> Learner:
    return timed_ranking(known, lambda round: index_of(known, known.transitions, round))


def oracle_greedy(known: Known) -> Learner:
    return fixed_ranking(known, increments(known.transitions, known.rewards))


def random(known: Known) -> Learner:
    return fixed_ranking(known, jnp.zeros((known.arms, known.states)))


def current_plan(known: Known) -> Learner:
    """Rank by the fit's mean indices, and stop learning.

    As an arm's end nears, its index gives way to that of its mean transitions in the time left.
    """
    if known.fitted_transitions is None:
        return fixed_ranking(known, fitted(known))
    gap = fitted(known) - index_of(known, known.fitted_transitions, 0)

    def scores(round: Any) -> Array:
        left = (known.ends - round).clip(0) / known.ends.clip(1)
        return index_of(known, known.fitted_transitions, round) + left[:, None] * gap

    return timed_ranking(known, scores)


class QTable(NamedTuple):
    q: Array  # [arm, state, action]
    visits: Array

    def faded(self, share: Any) -> "QTable":
        return QTable(self.q, share * self.visits)


def wiql(known: Known) -> Learner:
    """Run the Q-learning of Biswas et al. (2021) on each arm's own reward.

    Its step is 1/(n + 1), and it acts at random with chance N/(N + t). A pilot is replayed to its
    fixed point.
    """

    def init(key: Array) -> QTable:
        counts = start_counts(known)
        visits, least = counts.sum(-1), known.rewards[0] / (1 - known.discount)
        q = jnp.full(visits.shape, least)
        if known.pilot is not None:

            def replay(_: Array, q: Array) -> Array:
                target = known.rewards + known.discount * q.max(-1) - least
                return least + (counts * target[:, None, None]).sum(-1) / jnp.maximum(visits, 1)

            q = jax.lax.fori_loop(0, 100, replay, q)
        return QTable(q, visits)

    def act(state: QTable, observation: Observation, key: Array) -> Choice:
        seen = 0 if known.pilot is None else known.pilot.sum() / known.arms
        explore = draws.uniform(key) < known.arms / (known.arms + observation.round + seen)
        scores = jnp.where(explore, 0, state.q[..., 1] - state.q[..., 0])
        return Choice(state, act_on_top(known, scores, observation, key))

    def update(
        state: QTable, observation: Observation, action: Array, feedback: Feedback
    ) -> QTable:
        hit = visited(known, observation, action, feedback)
        target = feedback.reward + known.discount * pick(state.q.max(-1), feedback.next_state)
        moved = state.q + (target[:, None, None] - state.q) / (state.visits + 1)
        return QTable(jnp.where(hit, moved, state.q), state.visits + hit)

    return Learner(init, act, update)
