"""The `Posterior` of transitions: from a fit, from a built-in prior, or from a user's own."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from bayesbandit.core import draws
from bayesbandit.decisions.nuts_chain import nuts_chain
from bayesbandit.decisions.posterior import Approximation, Posterior
from bayesbandit.decisions.refresh import Refresh
from bayesbandit.models.transitions import absorbed
from bayesbandit.restless.learners.from_a_fit import from_a_fit
from bayesbandit.restless.learners.ranking import start_counts
from bayesbandit.restless.problem import Known
from bayesbandit.transitions.fitting.own_prior import Counts, FullModel
from bayesbandit.transitions.learning.from_the_prior import pooled_approximation
from bayesbandit.transitions.learning.prior import PopulationPrior
from bayesbandit.transitions.log_odds import independent_prior, with_intercept


def independent_rows(alpha: Array, absorbing: Any) -> Approximation:
    """Give each row of each arm a Dirichlet of its own, which is exact."""

    def sample(state: tuple, counts: Array, round: Array, key: Array, count: int) -> tuple:
        mean = draws.normalised(alpha + counts)
        drawn = draws.dirichlet(key, jnp.broadcast_to(alpha + counts, (count, *counts.shape)))
        return state, absorbed(mean, absorbing), absorbed(drawn, absorbing)

    return Approximation(lambda counts, key: (), sample)


def _stored_draws(stored: Array) -> Approximation:
    """Draw from transitions [arm, draw, ...] as they are, which serves for one decision."""

    def sample(state: tuple, counts: Array, round: Array, key: Array, count: int) -> tuple:
        picked = (draws.uniform(key, (count,)) * stored.shape[1]).astype(int)
        return state, stored.mean(1), stored[:, picked].swapaxes(0, 1)

    return Approximation(lambda counts, key: (), sample)


def _from_the_prior(known: Known, covariates: bool, helps: bool) -> Approximation:
    design = jnp.ones((1, 1))
    if covariates and known.covariates.shape[1]:
        design = with_intercept(known.covariates)
    shifts = known.pilot_shift
    if shifts is None and known.pilot is not None:
        shifts = 0 * known.pilot
    population = PopulationPrior(known.states, design.shape[1], helps)
    return pooled_approximation(population, design, shifts, known.absorbing)


def posterior_of(
    known: Known,
    prior: str | None = None,
    acting_helps: bool | None = None,
    covariates: bool = True,
    model: Any = None,
    refresh: Refresh = None,
) -> Posterior:
    """Give the posterior over transitions [arm, state, action, next_state].

    Its statistics are the counts of the moves, in the same shape. A setting that is None is the
    fit's, and a fit's draws are used unless a setting differs from the fit's.
    """
    pooled = known.pooled if prior is None else prior == "hierarchical"
    helps = known.acting_helps if acting_helps is None else acting_helps
    as_fitted = covariates and helps == known.acting_helps
    if model is not None:

        def of_counts(counts: Array) -> None:
            FullModel(model)(Counts(counts, known.rewards, known.covariates))

        approximation = nuts_chain(of_counts, "_transitions", refresh)
    elif known.fitted_draws is not None:
        approximation = _stored_draws(jnp.asarray(known.fitted_draws))
    elif not pooled:
        alpha = independent_prior(jnp.asarray(known.rewards), helps)
        approximation = independent_rows(alpha, known.absorbing)
    elif known.fitted_population and known.fitted_arms and as_fitted:
        approximation = from_a_fit(known, known.fitted_population, known.fitted_arms)
    else:
        approximation = _from_the_prior(known, covariates, helps)
    return Posterior(approximation, start_counts(known))
