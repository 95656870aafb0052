"""`bayesbandit.restless.fit`: from a log to Whittle indices with their uncertainty."""

import logging
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from bayesbandit.core import limits
from bayesbandit.core.errors import InputError, announced, check_choice, check_number, check_seed
from bayesbandit.core.precision import float64
from bayesbandit.core.usercode import Code, fingerprint, load_function
from bayesbandit.inference import sampling
from bayesbandit.inference.decisions import default_budget
from bayesbandit.inference.density import try_prior
from bayesbandit.inference.fit import Fit, extended
from bayesbandit.inference.laplace import whitening
from bayesbandit.inference.sampling import CHAINS, DRAWS, Diagnostics, Effort, Samples
from bayesbandit.restless.fitting import likelihoods
from bayesbandit.restless.fitting.advice import advise
from bayesbandit.restless.fitting.log import RestlessLog, read_log
from bayesbandit.restless.fitting.model import TransitionPrior, builtin_prior, with_intercept
from bayesbandit.restless.fitting.results import summarise
from bayesbandit.restless.planning.whittle import refuse_improper
from bayesbandit.tables.table import Table

PRIORS = ("hierarchical", "independent")
_MANY_ARMS = 500  # from here on, the population's posterior is close to Gaussian
_WHITENED = 1_000  # the most coordinates whose full curvature is worth finding

logger = logging.getLogger("bayesbandit")


@float64
def check_prior(code: Code, rewards: np.ndarray, covariates: np.ndarray) -> Callable[..., Array]:
    prior, shape = load_function(code, "prior"), (len(covariates), len(rewards), 2, len(rewards))
    fix = "Use a built-in prior, which samples only the population."
    limits.check_size(
        "With --model, arms × states × 2 × states", math.prod(shape), limits.SAMPLED_CELLS, fix
    )
    drawn = try_prior(
        lambda: likelihoods.call_prior(prior, jnp.asarray(rewards), jnp.asarray(covariates)),
        shape,
        "arm, state, action, next_state",
    )
    refuse_improper(drawn, "The prior must return transitions. ")
    return prior


def _sample(
    sampled: Any, data: Any, seed: int, effort: Effort, standard: bool, whiten: bool = False
) -> Samples:
    whitened = whitening(sampled, data) if whiten else None
    first = sampling.run_chains(sampled, data, seed, effort, standard, whitened)
    return sampling.retry(first, sampled, data, seed, standard, whitened)


@float64
def sample_builtin(log: RestlessLog, prior: TransitionPrior, seed: int) -> Samples:
    """The population's weights and concentrations. The independent prior fixes them."""
    if prior.pooled:
        data = likelihoods.reduce(log.counts, with_intercept(log.covariates), log.rewards)
        collapsed = likelihoods.CollapsedModel(prior)
        whiten = len(log.arms) >= _MANY_ARMS and prior.origin().own.size <= _WHITENED
        # Short whitened steps are thinned, unless covariates on very many arms make them dear.
        dear = prior.features > 1 and len(log.arms) >= 10 * _MANY_ARMS
        effort = Effort(0.8, thin=2 if whiten and not dear else 1)
        return _sample(collapsed, data, seed, effort, standard=True, whiten=whiten)
    fixed = prior.population(prior.origin(), jnp.asarray(log.rewards))
    sites = {
        name: np.broadcast_to(value, (CHAINS, DRAWS, *value.shape))
        for name, value in fixed._asdict().items()
    }
    return Samples(sites, np.zeros((CHAINS, DRAWS), bool), Diagnostics(np.nan, np.nan, 0))


def _sample_own(log: RestlessLog, code: Code, seed: int) -> Samples:
    full = likelihoods.FullModel(check_prior(code, log.rewards, log.covariates))
    evidence = likelihoods.Evidence._make([log.counts, log.rewards, log.covariates])
    return _sample(full, evidence, seed, Effort(0.9, thin=2), standard=False)


def _check_choices(
    prior: str | None, acting_helps: bool, code: Code | None, covariate: Any
) -> None:
    if prior is not None:
        check_choice("prior", prior, PRIORS)
    if code is not None and (prior is not None or acting_helps):
        raise InputError(
            "--model replaces the built-in priors. Leave out --prior and --acting-helps."
        )
    if prior == "independent" and covariate:
        raise InputError("The independent prior cannot use covariates. Leave out one or the other.")


def fit(
    data: Any,
    *,
    arm: str | None = None,
    time: str | None = None,
    state: str | None = None,
    action: str | None = None,
    next_state: str | None = None,
    covariate: str | Sequence[str] | None = None,
    state_reward: Mapping[Any, float] | None = None,
    active: str | Sequence[str] | None = None,
    discount: float = 0.9,
    budget: int | None = None,
    prior: str | None = None,
    acting_helps: bool = False,
    model: Code | None = None,
    period: str | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    seed: int = 0,
) -> Fit:
    """Fit each arm's transitions to a log, given as a path or a pandas or Polars frame.

    The keywords are the flags of `bayesbandit fit restless`. A column that is not named is sought
    under the keyword's own name.

    arm, time, state, action: the columns of who, when, the state seen and the action then taken.
    next_state, covariate: the column of the state a round later, and one or more of arms' traits.
    state_reward, active: each state's worth, and the action that counts as acting, unless both
        are yes/no or 0/1.
    discount: for each round of the future; 1 means average reward.
    budget: how many arms are acted on a round, by default as in the log's average round.
    prior, acting_helps: "hierarchical" or "independent", and whether to expect acting to help.
    model: instead of those two, a NumPyro prior or a file that defines one.
    period, date_order, decimal, encoding: how to read dates, numbers and text (docs/logs.md).
    """
    seed, discount = check_seed(seed), check_number("--discount", discount, 0.01, 1)
    if not isinstance(state_reward, Mapping | None):
        raise InputError('state_reward maps states to numbers, as in {"poor": 0, "good": 1}.')
    acting_helps = bool(acting_helps)
    _check_choices(prior, acting_helps, model, covariate)
    table = Table(
        data,
        {"arm": arm, "time": time, "state": state, "action": action, "next_state": next_state},
        covariates=covariate,
        period=period,
        date_order=date_order,
        decimal=decimal,
        encoding=encoding,
    )
    log = read_log(table, state_reward, active)
    budget, assumed = default_budget(budget, log.usual)
    settings = {
        "columns": dict(table.used),
        "period": period,
        "prior": "custom" if model is not None else prior or PRIORS[0],
        "acting_helps": acting_helps,
        "model_hash": None if model is None else fingerprint(model),
        "covariates": log.scaling,
        "state_reward": dict(zip(log.states, log.rewards.tolist(), strict=True)),
        "discount": discount,
        "budget": budget,
        "seed": seed,
    }
    logger.info("Sampling the transitions of %s arms", f"{len(log.arms):,}")
    if model is None:
        features, pooled = 1 + log.covariates.shape[1], prior != "independent"
        builtin = builtin_prior(len(log.arms), len(log.states), features, pooled, acting_helps)
        samples, traits = sample_builtin(log, builtin, seed), builtin.traits
    else:
        samples, traits = _sample_own(log, model, seed), 1
    result = advise(summarise(table, log, samples, traits, settings))
    return announced(extended(result, advice=assumed))
