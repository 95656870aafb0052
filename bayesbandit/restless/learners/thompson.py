"""The Bayesian restless learners: act on the top K under a posterior draw or quantile."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import Array

from bayesbandit.core.protocol import Learner, Observation
from bayesbandit.core.refresh import Refresh
from bayesbandit.inference.online import Belief, Scorer, mcmc_belief, tempered, upper_quantile
from bayesbandit.restless.fitting.likelihoods import Evidence, FullModel
from bayesbandit.restless.fitting.model import builtin_prior, with_intercept
from bayesbandit.restless.learners.beliefs import builtin_belief
from bayesbandit.restless.learners.ranking import learned_ranking
from bayesbandit.restless.learners.thresholding import good_first
from bayesbandit.restless.planning.indices import increments, ranking
from bayesbandit.restless.problem import Known

TEMPERATURE = 0.35


def _belief(
    known: Known,
    prior: str | None,
    acting_helps: bool | None,
    covariates: bool,
    model: Any,
    refresh: Refresh,
) -> Belief:
    if model is not None:
        full = FullModel(model)
        return mcmc_belief(
            lambda counts: full(Evidence(counts, known.rewards, known.covariates)),
            "_transitions",
            refresh,
        )
    pooled = known.pooled if prior is None else prior == "hierarchical"
    helps = known.acting_helps if acting_helps is None else acting_helps
    design = jnp.ones((1, 1))
    if pooled and covariates and known.covariates.shape[1]:
        design = with_intercept(known.covariates)
    builtin = builtin_prior(known.arms, known.states, design.shape[1], pooled, helps)
    return builtin_belief(builtin, known.rewards, design, known.pilot is not None)


def _learner(known: Known, belief: Belief, scorer: Scorer, refresh: Refresh) -> Learner:
    def rescore(
        state: Any, counts: Array, observation: Observation, key: Array
    ) -> tuple[Any, Array]:
        return scorer(state, counts, observation.round, key)

    return learned_ranking(known, belief.init, rescore, 1 if refresh is None else refresh)


def _whittle(known: Known) -> Callable[[Array], Array]:
    return lambda transitions: ranking(transitions, known.rewards, known.discount)


def thompson(
    known: Known,
    *,
    temperature: float = TEMPERATURE,
    prior: str | None = None,
    acting_helps: bool | None = None,
    covariates: bool = True,
    model: Any = None,
    refresh: Refresh = None,
) -> Learner:
    """The Whittle indices of a posterior draw, scaled toward the mean by `temperature`."""
    belief = _belief(known, prior, acting_helps, covariates, model, refresh)
    return _learner(known, belief, partial(tempered(temperature), belief, _whittle(known)), refresh)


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
    """A posterior quantile of each Whittle index."""
    belief = _belief(known, prior, acting_helps, covariates, model, refresh)
    return _learner(
        known,
        belief,
        partial(upper_quantile(quantile, exploration), belief, _whittle(known)),
        refresh,
    )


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
    """Arms whose posterior mean increment reaches the threshold, then the rest by a draw."""
    belief = _belief(known, prior, acting_helps, covariates, model, refresh)
    level = known.threshold if threshold is None else threshold

    def scorer(state: Any, counts: Array, round: Array, key: Array) -> tuple[Any, Array]:
        state, mean, drawn = belief.sample(state, counts, round, key, 1)
        estimate, draw = increments(mean, known.rewards), increments(drawn[0], known.rewards)
        return state, good_first(estimate, estimate + temperature * (draw - estimate), level)

    return _learner(known, belief, scorer, refresh)
