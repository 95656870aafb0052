"""The Bayesian nudging learners: the best type under a posterior draw or quantile."""

from typing import Any

from jax import Array

from bayesbandit.core.errors import InputError
from bayesbandit.curves.learning.estimators import (
    SCHEDULE,
    default_exploration,
    from_posterior,
    share_forgotten,
    usual_refresh,
)
from bayesbandit.curves.learning.posteriors import curve_posterior
from bayesbandit.decisions.exploration import Exploration, tempered, upper_quantile
from bayesbandit.decisions.posterior import Posterior, State
from bayesbandit.decisions.protocol import Learner, Observation
from bayesbandit.decisions.refresh import Refresh
from bayesbandit.nudging.learners.commitment import WithMean, commit_by_the_mean
from bayesbandit.nudging.planning.cycles import cycle_values, running_mean
from bayesbandit.nudging.problem import Known
from bayesbandit.nudging.shapes import PRIOR

TEMPERATURE = 0.3  # from a fit. Up to 0.65 the regret is alike, but this earns sooner.
_FARTHEST = 3  # the standard deviations beyond which a draw is not expected


def posterior_of(
    known: Known,
    decay: str = "unknown",
    features: bool = True,
    model: Any = None,
    refresh: Refresh = None,
) -> Posterior:
    if decay == "known" and (model is not None or known.fitted is not None):
        raise InputError('A model or a fit is a prior over the decay. Leave out decay = "known".')
    return curve_posterior(
        known,
        PRIOR,
        model=model,
        refresh=refresh,
        kernels=known.kernels if decay == "known" else None,
        features=known.features if features else None,
    )


def _sd_of_values(known: Known) -> Any:
    """Give the fit's standard deviation of each cycle's value [arm, cycle - 1], or 0."""
    if known.fitted is None:
        return 0
    variance = (running_mean(known.fitted.basis) ** 2).sum(1)
    if known.moderated is not None:
        variance += known.moderated.level.var(0)[:, None]
    return variance**0.5


def _bayesian(
    known: Known, posterior: Posterior, explore: Exploration, width: Any, refresh: Refresh
) -> Learner:
    """`width` is the spread of the scores about the mean's, in posterior standard deviations."""

    def values(curves: Array) -> Array:
        return cycle_values(curves, known.costs)

    def scores(state: State, observation: Observation, key: Array) -> tuple[State, WithMean]:
        state, scores, mean = explore(posterior, values, state, observation.round, key)
        # `next` starts from a fit and has no record of past cycles. So that a learner decides as
        # `next` does, it keeps such a record only if it has no fit, or is forgetting the fit.
        finishes_cycles = share_forgotten(known, state) > 0
        return state, WithMean(scores, mean, finishes_cycles)

    estimator = from_posterior(known, posterior, scores)
    margin = _FARTHEST * width * _sd_of_values(known)
    return commit_by_the_mean(known, estimator, usual_refresh(known, refresh), margin)


def thompson(
    known: Known,
    *,
    temperature: float | None = None,
    decay: str = "unknown",
    features: bool = True,
    model: Any = None,
    refresh: Refresh = None,
) -> Learner:
    """Send the best type under a posterior draw, scaled toward the mean by `temperature`."""
    posterior = posterior_of(known, decay, features, model, refresh)
    if temperature is None and known.outcome == "bernoulli":
        temperature = 1.0  # a cooler draw may never return to a good type whose clicks came late
    if temperature is not None:
        return _bayesian(known, posterior, tempered(temperature), temperature, refresh)
    # Among many types, a nearly greedy learner soon finds a good one (Bayati et al. 2020).
    schedule = SCHEDULE._replace(scale=SCHEDULE.scale * min(1, 5 / known.arms) ** 0.3)
    explore = default_exploration(known, posterior, schedule, TEMPERATURE, steps=True)
    return _bayesian(known, posterior, explore, TEMPERATURE, refresh)


def bayes_ucb(
    known: Known,
    *,
    quantile: float = 0.95,
    exploration: float = 1.0,
    decay: str = "unknown",
    features: bool = True,
    model: Any = None,
    refresh: Refresh = None,
) -> Learner:
    """Send the type whose value has the highest posterior quantile."""
    posterior = posterior_of(known, decay, features, model, refresh)
    return _bayesian(known, posterior, upper_quantile(quantile, exploration), exploration, refresh)
