"""The Bayesian recharging learners: plan on a posterior draw or quantile of the curves."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from bayesbandit.curves.learning.estimators import (
    SCHEDULE,
    default_exploration,
    from_posterior,
    usual_refresh,
)
from bayesbandit.curves.learning.posteriors import curve_posterior
from bayesbandit.curves.learning.rewards import Evidence
from bayesbandit.decisions.exploration import Exploration, tempered, upper_quantile
from bayesbandit.decisions.posterior import Posterior, State
from bayesbandit.decisions.protocol import Learner, Observation
from bayesbandit.decisions.refresh import Refresh
from bayesbandit.recharging.learners.replanning import Payoffs, replan
from bayesbandit.recharging.problem import Known
from bayesbandit.recharging.shapes import PRIOR

TEMPERATURE = 0.5  # from a fit


def posterior_of(known: Known, model: Any = None, refresh: Refresh = None) -> Posterior:
    return curve_posterior(known, PRIOR, model=model, refresh=refresh)


def _bayesian(
    known: Known, posterior: Posterior, explore: Exploration, planner: str, refresh: Refresh
) -> Learner:
    def scores(state: State, observation: Observation, key: Array) -> tuple[State, Payoffs]:
        state, curves, mean = explore(posterior, lambda each: each, state, observation.round, key)
        tally, _, scale, _ = posterior.as_data(state.statistics)
        played = (tally.count + (0 if known.pilot is None else known.pilot.count)).any(1)
        # A draw below 0 leaves a slot empty only where there are grounds to expect a loss.
        grounds = played if known.fitted is not None else (tally.total < 0).any(1)
        curves = jnp.where(grounds[:, None] & (mean < 0), curves, curves.clip(1e-9 * scale))
        return state, Payoffs(curves, played[:, None] * mean.clip(0))

    estimator = from_posterior(known, posterior, scores)
    return replan(known, estimator, planner, usual_refresh(known, refresh))


def _with_drawn_levels(posterior: Posterior) -> Posterior:
    """Scale each item's mean curve to the level of its draw, so that only its shape is tempered.

    A tempered level may never return to a good item whose clicks came late.
    """

    def sample(
        state: Any, evidence: Evidence, round: Array, key: Array, count: int
    ) -> tuple[Any, Array, Array]:
        state, mean, curves = posterior.approximation.sample(state, evidence, round, key, count)
        level, drawn_level = mean.sum(1, keepdims=True), curves[0].sum(1, keepdims=True)
        return state, mean * drawn_level / jnp.where(level > 0, level, 1), curves

    return posterior._replace(approximation=posterior.approximation._replace(sample=sample))


def thompson(
    known: Known,
    *,
    temperature: float | None = None,
    planner: str = "index",
    model: Any = None,
    refresh: Refresh = None,
) -> Learner:
    """Plan on a posterior draw, scaled toward the mean by `temperature`."""
    posterior = posterior_of(known, model, refresh)
    if temperature is None:
        if known.outcome == "bernoulli":
            posterior = _with_drawn_levels(posterior)
        rested = np.arange(1, known.max_delay + 1) == known.max_delay
        explore = default_exploration(known, posterior, SCHEDULE, TEMPERATURE, steps=rested)
    else:
        explore = tempered(temperature)
    return _bayesian(known, posterior, explore, planner, refresh)


def bayes_ucb(
    known: Known,
    *,
    quantile: float = 0.9,
    exploration: float = 1.0,
    planner: str = "index",
    model: Any = None,
    refresh: Refresh = None,
) -> Learner:
    """Plan on a posterior quantile of each payoff."""
    explore = upper_quantile(quantile, exploration)
    return _bayesian(known, posterior_of(known, model, refresh), explore, planner, refresh)
