"""The Bayesian restless learners: act on the top K under a posterior draw or quantile."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from bayesbandit.decisions.estimator import Estimator
from bayesbandit.decisions.exploration import (
    Exploration,
    Schedule,
    by_horizon,
    tempered,
    upper_quantile,
)
from bayesbandit.decisions.posterior import Posterior, State
from bayesbandit.decisions.protocol import Learner, Observation
from bayesbandit.decisions.refresh import Refresh
from bayesbandit.restless.learners.posteriors import posterior_of
from bayesbandit.restless.learners.ranking import Ranking, learned_ranking
from bayesbandit.restless.problem import Known, index_of
from bayesbandit.transitions.matrices import increments

SCHEDULE = Schedule(scale=0.17, stretch=20, optimistic=False)
TEMPERATURE = 0.38  # from a fit, since `next` knows no horizon


def _ranking(
    known: Known,
    posterior: Posterior,
    scores: Callable,
    refresh: Refresh,
    are_indices: bool = False,
) -> Learner:
    estimator = Estimator(posterior.init, scores, posterior.update)
    return learned_ranking(known, estimator, 1 if refresh is None else refresh, are_indices)


def _by_index(
    known: Known, posterior: Posterior, explore: Exploration, refresh: Refresh
) -> Learner:
    def scores(state: State, observation: Observation, key: Array) -> tuple[State, Array]:
        def indices(transitions: Array) -> Array:
            return index_of(known, transitions, observation.round)

        explored = explore(posterior, indices, state, observation.round, key)
        return explored.state, explored.scores

    return _ranking(known, posterior, scores, refresh, are_indices=True)


def thompson(
    known: Known,
    *,
    temperature: float | None = None,
    prior: str | None = None,
    acting_helps: bool | None = None,
    covariates: bool = True,
    model: Any = None,
    refresh: Refresh = None,
) -> Learner:
    """Rank by the Whittle indices of a posterior draw, scaled toward the mean by `temperature`."""
    posterior = posterior_of(known, prior, acting_helps, covariates, model, refresh)
    explore = tempered(TEMPERATURE if temperature is None else temperature)
    if temperature is None and known.fitted is None:
        # An arm is acted on in only its share of the rounds.
        noise = jnp.ptp(known.rewards) * jnp.sqrt(known.arms / known.budget)
        explore = by_horizon(SCHEDULE, known.rounds, lambda state: noise)
    return _by_index(known, posterior, explore, refresh)


def bayes_ucb(
    known: Known,
    *,
    quantile: float = 0.85,
    exploration: float = 1.0,
    prior: str | None = None,
    acting_helps: bool | None = None,
    covariates: bool = True,
    model: Any = None,
    refresh: Refresh = None,
) -> Learner:
    """Rank by a posterior quantile of each Whittle index."""
    posterior = posterior_of(known, prior, acting_helps, covariates, model, refresh)
    return _by_index(known, posterior, upper_quantile(quantile, exploration), refresh)


def thresholding_thompson(
    known: Known,
    *,
    threshold: float | None = None,
    temperature: float = TEMPERATURE,
    prior: str | None = None,
    acting_helps: bool | None = None,
    covariates: bool = True,
    model: Any = None,
    refresh: Refresh = None,
) -> Learner:
    """Put first the arms whose mean increment reaches the threshold, and rank all by a draw."""
    posterior = posterior_of(known, prior, acting_helps, covariates, model, refresh)
    level = known.threshold if threshold is None else threshold

    def scores(state: State, observation: Observation, key: Array) -> tuple[State, Array]:
        state, mean, [drawn] = posterior.sample(state, observation.round, key, 1)
        estimate, draw = increments(mean, known.rewards), increments(drawn, known.rewards)
        tempered_draw = estimate + temperature * (draw - estimate)
        return state, tempered_draw + (estimate >= level) * (1 + jnp.ptp(tempered_draw))

    return _ranking(known, posterior, scores, refresh)


def upgrade(known: Known, leaves: list[np.ndarray], start: Callable[[Known], Ranking]) -> Ranking:
    """A state of format 1 begins with its counts, and ends with its scores."""
    return start(dataclasses.replace(known, pilot=leaves[0]))._replace(
        scores=jnp.asarray(leaves[-1])
    )
