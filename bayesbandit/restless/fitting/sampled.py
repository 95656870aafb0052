"""Each kind of prior, sampled, as a fit's `posterior` and `constant_data`."""

import logging
import weakref
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from bayesbandit.core.fingerprint import Code
from bayesbandit.inference.fit import Fit, posterior_dataset, user_sites
from bayesbandit.inference.sampling import CHAINS, DRAWS, Samples
from bayesbandit.restless.fitting import model, responders
from bayesbandit.restless.fitting.effects import Effects
from bayesbandit.restless.fitting.log import RestlessLog
from bayesbandit.restless.fitting.moves import Moves, from_counts
from bayesbandit.restless.fitting.own_prior import Counts, sample_own
from bayesbandit.restless.fitting.population import sample_population

MOVE = ("state", "action", "next_state")
_NO_DRAWS = {"chain": np.arange(CHAINS), "draw": np.arange(DRAWS)}


class Sampled(NamedTuple):
    posterior: xr.Dataset
    data: xr.Dataset
    samples: Samples | None  # None where the draws are exact
    code: Code | None = None


def coordinates(log: RestlessLog) -> dict[str, np.ndarray]:
    labels = {"arm": log.arms, "state": log.states, "action": log.actions, "next_state": log.states}
    return {name: np.array(each, object) for name, each in labels.items()}


def _constant(log: RestlessLog, discount: float, **more: Any) -> xr.Dataset:
    data = {
        "count": (("arm", *MOVE), log.counts),
        "covariates": (("arm", "covariate"), log.covariates),
        "current": ("arm", log.current),
        "reward": ("state", log.rewards),
        "absorbing": ("state", log.absorbing),
        "discount": discount,
    }
    return log.rules.stored_in(xr.Dataset(data | more, coordinates(log)))


def _pooled(
    moves: Moves, covariates: np.ndarray, states: int, helps: bool, seed: int
) -> tuple[xr.Dataset, dict[str, Any], Samples]:
    prior = model.PopulationPrior(states, 1 + covariates.shape[1], helps)
    samples, sites = sample_population(moves, covariates, prior, seed)
    dims = {"weights": ("term", "split", "feature"), "traits": ("trait",)}
    dims |= {"shift": ("period", "state"), "coming": ("state",), "tenure": ("stage",)}
    names = {
        "term": ["baseline", "effect"],
        "trait": [*(f"variance of {each}" for each in model.SPREADS), "slope", "bend"],
    }
    posterior = posterior_dataset(
        {name: (each, samples.sites[f"_{name}"]) for name, each in dims.items()},
        {name: np.array(each, object) for name, each in names.items()},
    )
    data = {name: (("action", "split", "arm"), each) for name, each in sites._asdict().items()}
    design = model.with_intercept(covariates)
    populations = zip(
        *(samples.sites[f"_{name}"][0, ::25] for name in model.Population._fields), strict=True
    )
    chances = [
        responders.shape_chances(Effects(model.law_of(model.Population(*each), design), sites))
        for each in populations
    ]
    shapes = responders.draw_shapes(
        np.mean(chances, 0), (CHAINS, DRAWS), np.random.default_rng(seed)
    )
    posterior["responders"] = ("chain", "draw", "class_trait"), shapes
    return posterior.isel(period=slice(moves.period.max() + 1)), data, samples


def hierarchical(log: RestlessLog, discount: float, helps: bool, seed: int) -> Sampled:
    posterior, sites, samples = _pooled(log.moves, log.covariates, len(log.states), helps, seed)
    apart = (posterior["shift"] - posterior["coming"]).mean(("chain", "draw")).values
    moves, stages = log.moves, posterior["tenure"].mean(("chain", "draw")).values
    apart = apart[moves.period, moves.state] + stages[moves.tenure] - stages[log.tenure][moves.arm]
    shifts = moves.counts(len(log.arms), len(log.states), apart)
    data = _constant(log, discount, shift_sum=(("arm", *MOVE), shifts.astype(np.float32)), **sites)
    return Sampled(posterior, data.assign(stage_now=("arm", log.tenure)), samples)


def independent(log: RestlessLog, discount: float, helps: bool) -> Sampled:
    alpha = MOVE[1:], model.independent_prior(log.rewards, helps)
    return Sampled(xr.Dataset(coords=_NO_DRAWS), _constant(log, discount, alpha=alpha), None)


def own(log: RestlessLog, discount: float, code: Code, seed: int) -> Sampled:
    counts = log.moves.counts(len(log.arms), len(log.states), log.moves.weight)
    samples = sample_own(code, Counts(counts, log.rewards, log.covariates), seed)
    variables = {"transitions": (("arm", *MOVE), samples.sites["_transitions"])}
    posterior = posterior_dataset(variables | user_sites(samples.sites), coordinates(log))
    return Sampled(posterior, _constant(log, discount), samples, code)


_UPGRADED: weakref.WeakKeyDictionary[Fit, tuple[xr.Dataset, xr.Dataset]] = (
    weakref.WeakKeyDictionary()
)
UPGRADE = (
    "This fit is in format 1, whose model overstated how far people differ in their response. Its "
    "draws now come from today's model, fitted to its counts. Fit the log again, to correct its "
    "tables too and to allow for time."
)


def outdated(fit: Fit) -> bool:
    return "concentration" in fit.posterior and fit.settings["prior"] == "hierarchical"


def datasets_of(fit: Fit) -> tuple[xr.Dataset, xr.Dataset]:
    """What `ArmPosterior` needs. For a fit in format 1, that is made from its counts."""
    data, helps = fit.constant_data, fit.settings["acting_helps"]
    if "concentration" not in fit.posterior:
        return fit.posterior, data
    if not outdated(fit):
        alpha = model.independent_prior(data["reward"].values, helps)
        return fit.posterior, data.assign(alpha=(MOVE[1:], alpha))
    if fit not in _UPGRADED:
        logging.getLogger("bayesbandit").info(UPGRADE)
        moves, states = from_counts(data["count"].values), data.sizes["state"]
        posterior, sites, _ = _pooled(moves, data["covariates"].values, states, helps, 0)
        _UPGRADED[fit] = posterior, data.assign(sites | {"stage_now": 0 * data["current"]})
    return _UPGRADED[fit]
