"""The restless decision rule: score each person in their state, and act on the top K."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from bayesbandit.core import draws
from bayesbandit.core.errors import InputError
from bayesbandit.decisions.choice import Picked
from bayesbandit.decisions.estimator import Estimator
from bayesbandit.decisions.posterior import State
from bayesbandit.decisions.protocol import Choice, Feedback, Learner, Observation, ignore_feedback
from bayesbandit.decisions.refresh import due, when
from bayesbandit.decisions.tally import pick
from bayesbandit.restless.planning.lists import top_k_worth_calling
from bayesbandit.restless.problem import Known, options, quotas


class Ranking(NamedTuple):
    estimate: Any
    scores: Array  # [arm, state]


def start_counts(known: Known) -> Array:
    """Give the moves [arm, state, action, next_state] to start from: the pilot's, or none."""
    empty = jnp.zeros((known.arms, known.states, 2, known.states))
    return empty if known.pilot is None else empty + known.pilot


def visited(known: Known, observation: Observation, action: Array, feedback: Feedback) -> Array:
    """Mark the cell [arm, state, action] that each piece of feedback is about."""
    cell = jnp.where(feedback.seen, 2 * observation.state + action, -1)
    return (cell[:, None] == jnp.arange(2 * known.states)).reshape(-1, known.states, 2)


def moves(known: Known, observation: Observation, action: Array, feedback: Feedback) -> Array:
    """Count one round's moves [arm, state, action, next_state]."""
    reached = feedback.next_state[:, None, None, None] == jnp.arange(known.states)
    return visited(known, observation, action, feedback)[..., None] & reached


def _worth_calling(known: Known, indices: Any, observation: Observation) -> Array | None:
    if known.cost is None:
        return None
    if indices is None:
        raise InputError(
            "This learner has no index to set against a cost. Start it from a fit, or use "
            "thompson or bayes-ucb."
        )
    return pick(jnp.where(indices >= known.cost, 1, 0), observation.state) > 0


def act_on_top(
    known: Known, scores: Array, observation: Observation, key: Array, are_indices: bool = False
) -> Picked:
    """Choose the eligible arms whose scores [arm, state] are highest in their present states.

    Any cost is set against the scores if they `are_indices`, and otherwise against the fit's.
    """
    [eligible] = options(known, observation)
    now = pick(scores, observation.state)
    worthwhile = _worth_calling(known, scores if are_indices else known.fitted, observation)
    key = draws.fold(key, 9)
    return top_k_worth_calling(now, eligible, worthwhile, known.budget, key, quotas(known))


def fixed_ranking(known: Known, scores: Array) -> Learner:
    return timed_ranking(known, lambda round: scores, are_indices=False)


def timed_ranking(
    known: Known, scores_in: Callable[[Any], Array], are_indices: bool = True
) -> Learner:
    """Rank by scores that depend on the round only through the time that arms have left."""
    for_ever = scores_in(0) if known.ends is None else None

    def act(state: tuple, observation: Observation, key: Array) -> Choice:
        scores = scores_in(observation.round) if for_ever is None else for_ever
        return Choice(state, act_on_top(known, scores, observation, key, are_indices))

    return Learner(lambda key: (), act, ignore_feedback)


def from_counts(
    known: Known,
    start: Callable[[Array, Array], Any],  # counts, key -> estimate
    rescore: Callable[[Any, Array, Observation, Array], tuple[Any, Array]],  # estimate, counts, ...
) -> Estimator:
    """Make a frequentist's estimator, which keeps the counts and an estimate of its own."""

    def init(key: Array) -> State:
        counts = start_counts(known)
        return State(counts, start(counts, key))

    def scores(state: State, observation: Observation, key: Array) -> tuple[State, Array]:
        counts, estimate = state
        estimate, scores = rescore(estimate, counts, observation, key)
        return State(counts, estimate), scores

    return Estimator(init, scores, lambda state, new: State(state[0] + new, state[1]))


def learned_ranking(
    known: Known, estimator: Estimator, every: Array | int, are_indices: bool = False
) -> Learner:
    """Rank by an estimator's scores [arm, state], which are worked out `every` so many rounds."""

    def init(key: Array) -> Ranking:
        return Ranking(estimator.init(key), jnp.zeros((known.arms, known.states)))

    def act(state: Ranking, observation: Observation, key: Array) -> Choice:
        def rescored() -> Ranking:
            return Ranking(*estimator.scores(state.estimate, observation, key))

        state = when(due(observation.round, every), rescored, state)
        return Choice(state, act_on_top(known, state.scores, observation, key, are_indices))

    def update(
        state: Ranking, observation: Observation, action: Array, feedback: Feedback
    ) -> Ranking:
        new = moves(known, observation, action, feedback)
        return state._replace(estimate=estimator.update(state.estimate, new))

    return Learner(init, act, update)
