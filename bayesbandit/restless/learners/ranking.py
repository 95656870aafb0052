"""The rule that restless index learners share: count the moves, score, and act on the top K."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from bayesbandit.core import draws
from bayesbandit.decisions.choice import Picked, top_k
from bayesbandit.decisions.forgetting import faded
from bayesbandit.decisions.protocol import Choice, Feedback, Learner, Observation, ignore_feedback
from bayesbandit.decisions.refresh import due, when
from bayesbandit.decisions.tally import pick
from bayesbandit.restless.problem import Known, options, quotas


class Ranking(NamedTuple):
    counts: Array  # [arm, state, action, next_state]
    estimate: Any
    scores: Array  # [arm, state]

    def faded(self, share: Any) -> "Ranking":
        return Ranking(share * self.counts, faded(self.estimate, share), self.scores)


def start_counts(known: Known) -> Array:
    empty = jnp.zeros((known.arms, known.states, 2, known.states))
    return empty if known.pilot is None else empty + known.pilot


def visited(known: Known, observation: Observation, action: Array, feedback: Feedback) -> Array:
    """[arm, state, action]: true at the cell that each piece of feedback is about."""
    cell = jnp.where(feedback.seen, 2 * observation.state + action, -1)
    return (cell[:, None] == jnp.arange(2 * known.states)).reshape(-1, known.states, 2)


def moves(known: Known, observation: Observation, action: Array, feedback: Feedback) -> Array:
    reached = feedback.next_state[:, None, None, None] == jnp.arange(known.states)
    return visited(known, observation, action, feedback)[..., None] & reached


def act_on_top(known: Known, scores: Array, observation: Observation, key: Array) -> Picked:
    """For scores [arm, state]."""
    now, eligible = pick(scores, observation.state), options(known, observation)[0]
    return top_k(now, eligible, known.budget, draws.fold(key, 9), quotas(known))


def fixed_ranking(known: Known, scores: Array) -> Learner:
    def act(state: tuple, observation: Observation, key: Array) -> Choice:
        return Choice(state, act_on_top(known, scores, observation, key))

    return Learner(lambda key: (), act, ignore_feedback)


def timed_ranking(known: Known, scores: Callable[[Any], Array]) -> Learner:
    """For scores that depend on the round only through the time that arms have left."""
    if known.ends is None:
        return fixed_ranking(known, scores(0))

    def act(state: tuple, observation: Observation, key: Array) -> Choice:
        return Choice(state, act_on_top(known, scores(observation.round), observation, key))

    return Learner(lambda key: (), act, ignore_feedback)


def learned_ranking(
    known: Known,
    start: Callable[[Array, Array], Any],  # counts, key -> estimate
    rescore: Callable[[Any, Array, Observation, Array], tuple[Any, Array]],  # ..., counts, ..., key
    every: Array | int,
) -> Learner:
    def init(key: Array) -> Ranking:
        counts = start_counts(known)
        return Ranking(counts, start(counts, key), jnp.zeros((known.arms, known.states)))

    def act(state: Ranking, observation: Observation, key: Array) -> Choice:
        estimate, scores = when(
            due(observation.round, every),
            lambda: rescore(state.estimate, state.counts, observation, key),
            (state.estimate, state.scores),
        )
        action = act_on_top(known, scores, observation, key)
        return Choice(Ranking(state.counts, estimate, scores), action)

    def update(
        state: Ranking, observation: Observation, action: Array, feedback: Feedback
    ) -> Ranking:
        return state._replace(counts=state.counts + moves(known, observation, action, feedback))

    return Learner(init, act, update)
