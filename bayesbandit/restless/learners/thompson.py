"""The Bayesian restless learners: act on the top K under a posterior draw or quantile."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from bayesbandit.decisions.posterior import (
    Belief,
    Outlook,
    Rule,
    Scored,
    far_sighted,
    mcmc_belief,
    tempered,
    upper_quantile,
)
from bayesbandit.decisions.protocol import Learner, Observation
from bayesbandit.decisions.refresh import Refresh
from bayesbandit.restless.inference.own_prior import Counts, FullModel
from bayesbandit.restless.learners.beliefs import hierarchical_belief, independent_belief
from bayesbandit.restless.learners.fitted import fitted_belief, stored_belief
from bayesbandit.restless.learners.prior import PopulationPrior
from bayesbandit.restless.learners.ranking import Ranking, learned_ranking
from bayesbandit.restless.planning.indices import increments
from bayesbandit.restless.problem import Known, index_of
from bayesbandit.transitions.log_odds import independent_prior, with_intercept

OUTLOOK = Outlook(0.17, 20, upward=False)
TEMPERATURE = 0.38  # from a fit, since `next` knows no horizon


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
            lambda counts: full(Counts(counts, known.rewards, known.covariates)),
            "_transitions",
            refresh,
        )
    if known.fitted_draws is not None:
        return stored_belief(jnp.asarray(known.fitted_draws))
    pooled = known.pooled if prior is None else prior == "hierarchical"
    helps = known.acting_helps if acting_helps is None else acting_helps
    if not pooled:
        return independent_belief(
            independent_prior(jnp.asarray(known.rewards), helps), known.absorbing
        )
    if known.fitted_population and known.fitted_arms and covariates and helps == known.acting_helps:
        return fitted_belief(known, known.fitted_population, known.fitted_arms)
    design = jnp.ones((1, 1))
    if covariates and known.covariates.shape[1]:
        design = with_intercept(known.covariates)
    population = PopulationPrior(known.states, design.shape[1], helps)
    shifts = known.pilot_shift
    if shifts is None and known.pilot is not None:
        shifts = 0 * known.pilot
    return hierarchical_belief(population, design, shifts, known.absorbing)


def _learner(known: Known, belief: Belief, scorer: Callable, refresh: Refresh) -> Learner:
    """`scorer` takes the belief's state, the counts, the round and a key."""

    def rescore(
        state: Any, counts: Array, observation: Observation, key: Array
    ) -> tuple[Any, Array]:
        return scorer(state, counts, observation.round, key)[:2]

    return learned_ranking(known, belief.init, rescore, 1 if refresh is None else refresh)


def _by_index(known: Known, rule: Rule, belief: Belief, refresh: Refresh) -> Learner:
    def scorer(state: Any, counts: Array, round: Array, key: Array) -> Scored:
        return rule(belief, lambda each: index_of(known, each, round), state, counts, round, key)

    return _learner(known, belief, scorer, refresh)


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
    """The Whittle indices of a posterior draw, scaled toward the mean by `temperature`."""
    belief = _belief(known, prior, acting_helps, covariates, model, refresh)
    rule = tempered(TEMPERATURE if temperature is None else temperature)
    if temperature is None and known.fitted is None:
        # An arm is acted on in only its share of the rounds.
        noise = jnp.ptp(known.rewards) * jnp.sqrt(known.arms / known.budget)
        rule = far_sighted(OUTLOOK, known.rounds, lambda counts: noise)
    return _by_index(known, rule, belief, refresh)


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
    return _by_index(known, upper_quantile(quantile, exploration), belief, refresh)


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
    """Arms whose posterior mean increment reaches the threshold, then the rest: both by a draw."""
    belief = _belief(known, prior, acting_helps, covariates, model, refresh)
    level = known.threshold if threshold is None else threshold

    def scorer(state: Any, counts: Array, round: Array, key: Array) -> tuple[Any, Array]:
        state, mean, drawn = belief.sample(state, counts, round, key, 1)
        estimate, draw = increments(mean, known.rewards), increments(drawn[0], known.rewards)
        hope = estimate + temperature * (draw - estimate)
        return state, hope + (estimate >= level) * (1 + jnp.ptp(hope))

    return _learner(known, belief, scorer, refresh)


def upgrade(known: Known, leaves: list[np.ndarray], start: Callable[[Known], Ranking]) -> Ranking:
    """A state of format 1 begins with its counts, and ends with its scores."""
    return start(dataclasses.replace(known, pilot=leaves[0]))._replace(
        scores=jnp.asarray(leaves[-1])
    )
