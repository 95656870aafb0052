"""`bayesbandit.restless.fit`: from a log to Whittle indices with their uncertainty."""

import logging
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
import xarray as xr
from jax import Array

from bayesbandit.core import limits
from bayesbandit.core.errors import InputError, check_choice, check_number, check_seed, check_whole
from bayesbandit.core.precision import float64
from bayesbandit.core.usercode import Code, fingerprint, load_function
from bayesbandit.inference import arviz_bridge, sampling
from bayesbandit.inference.decisions import default_budget
from bayesbandit.inference.density import try_prior
from bayesbandit.inference.fit import Fit, posterior_dataset, user_sites
from bayesbandit.inference.sampling import CHAINS, DRAWS, Diagnostics, Effort, Samples
from bayesbandit.restless import advice, likelihoods, summary
from bayesbandit.restless.log import RestlessLog, read_log
from bayesbandit.restless.model import TransitionPrior, builtin_prior, with_intercept
from bayesbandit.restless.posterior import CHUNK_CELLS, ArmPosterior
from bayesbandit.restless.whittle import refuse_improper
from bayesbandit.tables.table import Table

PRIORS = ("hierarchical", "independent")
_MOVE = ("state", "action", "next_state")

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


def _nuts(sampled: Any, data: Any, seed: int, effort: Effort, standard: bool) -> Samples:
    first = sampling.run_chains(sampled, data, seed, effort, standard)
    return sampling.retry(first, sampled, data, seed, standard)


@float64
def sample_builtin(log: RestlessLog, prior: TransitionPrior, seed: int) -> Samples:
    """The population's weights and concentrations. The independent prior fixes them."""
    if prior.pooled:
        data = likelihoods.reduce(log.counts, with_intercept(log.covariates), log.rewards)
        return _nuts(
            likelihoods.CollapsedModel(prior), data, seed, Effort(0.8, thin=1), standard=True
        )
    fixed = prior.population(prior.origin(), jnp.asarray(log.rewards))
    sites = {
        name: np.broadcast_to(value, (CHAINS, DRAWS, *value.shape))
        for name, value in fixed._asdict().items()
    }
    return Samples(sites, np.zeros((CHAINS, DRAWS), bool), Diagnostics(np.nan, np.nan, 0))


def _population(posterior: ArmPosterior, pooled: bool, seed: int) -> np.ndarray:
    """[draw, state, action, next_state]: the mean over the population that the arms come from or,
    where the prior has none, over the arms themselves. At most 2,000 arms stand for all."""
    rng = np.random.default_rng(seed)
    arms = np.sort(rng.permutation(posterior.arms)[:2_000])
    pieces = 1 + posterior.stored * posterior.counts[arms].size // CHUNK_CELLS
    means = []
    for draws in np.array_split(np.arange(posterior.stored), min(pieces, posterior.stored)):
        rows = (
            posterior.expected(draws, arms)[0]
            if pooled
            else posterior.transitions(draws, arms, rng)
        )
        means.append(rows.mean(1))
    return np.concatenate(means)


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
    under the keyword's own name. `state_reward` maps each state to its worth, and `model` is a
    NumPyro prior or a file that defines one.
    """
    seed, discount = check_seed(seed), check_number("--discount", discount, 0.01, 1)
    if budget is not None:
        budget = check_whole("--budget", budget, 1, limits.ARMS)
    if not isinstance(state_reward, Mapping | None):
        raise InputError('state_reward maps states to numbers, as in {"poor": 0, "good": 1}.')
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
        "acting_helps": bool(acting_helps),
        "model_hash": None if model is None else fingerprint(model),
        "covariates": log.scaling,
        "state_reward": dict(zip(log.states, log.rewards.tolist(), strict=True)),
        "discount": discount,
        "budget": budget,
        "seed": seed,
    }
    return _summarise(table, log, _sample(log, settings, model), settings, assumed)


def _sample(log: RestlessLog, settings: dict[str, Any], code: Code | None) -> Samples:
    logger.info("Sampling the transitions of %s arms", f"{len(log.arms):,}")
    if code is not None:
        full = likelihoods.FullModel(check_prior(code, log.rewards, log.covariates))
        evidence = likelihoods.Evidence._make([log.counts, log.rewards, log.covariates])
        return _nuts(full, evidence, settings["seed"], Effort(0.9, thin=2), standard=False)
    return sample_builtin(log, _builtin(log, settings), settings["seed"])


def _builtin(log: RestlessLog, settings: dict[str, Any]) -> TransitionPrior:
    pooled, features = settings["prior"] == "hierarchical", 1 + log.covariates.shape[1]
    return builtin_prior(len(log.arms), len(log.states), features, pooled, settings["acting_helps"])


def _datasets(
    log: RestlessLog, samples: Samples, settings: dict[str, Any]
) -> tuple[xr.Dataset, xr.Dataset]:
    labels = {"arm": log.arms, "state": log.states, "action": log.actions, "next_state": log.states}
    coords = {name: np.array(each, object) for name, each in labels.items()}
    sites = samples.sites
    if settings["prior"] == "custom":
        variables = {"transitions": (("arm", *_MOVE), sites["_transitions"]), **user_sites(sites)}
    else:
        variables = {
            "weights": (("state", "action", "feature", "next_state"), np.array(sites["weights"])),
            "concentration": (("state", "action"), np.array(sites["concentration"])),
            "tilt": (("next_state",), np.array(sites["tilt"])),
        }
    data = {
        "count": (("arm", *_MOVE), log.counts),
        "covariates": (("arm", "covariate"), log.covariates),
        "current": ("arm", log.current),
        "reward": ("state", log.rewards),
        "discount": settings["discount"],
        "traits": _builtin(log, settings).traits,
    }
    return posterior_dataset(variables, coords), xr.Dataset(data, coords)


def _summarise(
    table: Table, log: RestlessLog, samples: Samples, settings: dict[str, Any], assumed: list[str]
) -> Fit:
    seed, budget, (arms, states) = settings["seed"], settings["budget"], log.counts.shape[:2]
    draws, data = _datasets(log, samples, settings)
    posterior = ArmPosterior(draws, data)
    population = _population(posterior, settings["prior"] == "hierarchical", seed)
    chains = population.reshape(CHAINS, DRAWS, *population.shape[1:])
    diagnostics = samples.diagnostics
    if settings["prior"] == "independent":  # exact draws, with no sampler to fail
        diagnostics = Diagnostics(*arviz_bridge.convergence({"population": chains}), 0)
    logger.info("Computing the indices of %s draws", f"{len(posterior.draws):,}")
    by_arm = summary.arm_indices(posterior, np.arange(arms), seed)
    listed = summary.call_list(by_arm.indices.mean, log.current, budget, seed)
    competition = summary.compete(posterior, log.current, listed, budget, seed)
    current = log.current[:, None] == np.arange(states)
    rows = {
        "arm": np.repeat(log.arms, states),
        "state": np.tile(log.states, arms),
        **by_arm.indices.columns("index"),
        "prob_top": competition.prob_top.ravel(),
        "prob_indexable": by_arm.indexable.repeat(states),
        "borrowed": by_arm.borrowed.ravel(),
        "current": current.ravel(),
        "listed": (current & listed[:, None]).ravel(),
    }
    effect = advice.average_effect(log, population)
    intervals = {
        "effect": effect,
        "gain": competition.gain,
        "lasting_gain": competition.lasting_gain,
    }
    unconverged = [] if settings["prior"] == "independent" else diagnostics.warning()
    return Fit(
        family="restless",
        rows=log.rows,
        advice=advice.advise(log, population, by_arm, listed, competition) + assumed,
        warnings=[*table.notes, *unconverged, *advice.caveats(log, by_arm)],
        assumptions=list(advice.ASSUMPTIONS),
        diagnostics=diagnostics._asdict(),
        findings={
            **{
                name: dict(zip(each._fields, map(float, each), strict=True))
                for name, each in intervals.items()
            },
            "effect_detected": bool(effect.lower > 0 or effect.upper < 0),
            "transition_count": int(log.counts.sum()),
        },
        settings=settings,
        tables={
            "summary": pd.DataFrame(rows),
            "population": summary.population_table(log, population),
            "checks": summary.checks_table(log, posterior, seed),
        },
        posterior=draws.assign(population=(("chain", "draw", *_MOVE), chains)),
        sample_stats=posterior_dataset({"diverging": ((), samples.diverging)}, {}),
        constant_data=data,
        _source=table.path,
    )
