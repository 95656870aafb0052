"""The built-in model, sampled, as a fit's `posterior` and `constant_data`."""

import dataclasses
from typing import Any

import numpy as np
import xarray as xr

from bayesbandit.core import limits
from bayesbandit.core.precision import float64
from bayesbandit.inference.centring import LOG_PRIOR, SUFFIX
from bayesbandit.inference.sampling import CHAINS, DRAWS
from bayesbandit.models.earlier import Priors
from bayesbandit.models.panel import CHOICES, Panel
from bayesbandit.models.population import Spreads
from bayesbandit.restless.inference.earlier import Before, changed_people
from bayesbandit.restless.inference.posterior import ArmPosterior
from bayesbandit.restless.inference.priors import conflicts, given_priors, prior_table
from bayesbandit.restless.inference.sampled import (
    MOVE,
    Draws,
    Sampled,
    constant_data,
    stored_parts,
    without_moves,
)
from bayesbandit.restless.reading.log import RestlessLog
from bayesbandit.results.fit import posterior_dataset
from bayesbandit.transitions import population, responders
from bayesbandit.transitions.binding import bind
from bayesbandit.transitions.marginal import term_count

_SHAPE = "responder_share", "separation"  # of the response
_DIMS = {
    "baseline": ("step",),
    "trend": ("step",),
    "waves": ("wave",),
    "effect_by_state": ("contrast",),
    "choice_on_level": ("choice",),
    "choice_weights": ("choice", "choice_feature"),
    "baseline_weights": ("weighed_split", "covariate"),
    "effect_weights": ("weighed_split", "covariate"),
}
_LABELS = {
    "term": ["baseline", "effect"],
    "trait": [*(f"variance of {each}" for each in Spreads._fields), "slope", "bend"],
    "choice": CHOICES,
}


def set_up(
    log: RestlessLog, helps: bool, stated: dict[str, Any], before: Before | None
) -> tuple[Panel, Priors]:
    """Bind the log and the user's priors to the model."""
    panel = bind(
        log.moves,
        log.covariates,
        log.rewards,
        absorbing=log.absorbing,
        tenure_now=log.tenure,
        acting_helps=helps,
        randomised=log.randomised,
        solves_for_effect="effect" in stated,
        earlier=before and before.people(log),
    )
    layout, fix = panel.layout, "Use fewer arms or states, or --prior independent."
    cells = len(log.arms) * len(layout.splits.step)
    limits.check_size("Arms × the splits of their states", cells, limits.SPLIT_CELLS, fix)
    what, fix = "The number of the population's parameters", "Use fewer covariates."
    limits.check_size(what, term_count(layout), limits.POPULATION_TERMS, fix)
    earlier = before.population(log, layout) if before else {}
    return panel, Priors(given_priors(stated, layout, earlier), earlier)


def _dataset(variables: dict[str, tuple]) -> xr.Dataset:
    return posterior_dataset(variables, {k: np.array(v, object) for k, v in _LABELS.items()})


def _parameters(sites: dict[str, np.ndarray], prefix: str = "") -> dict[str, tuple]:
    names = [name for name in sites if name[0] != "_" and not name.endswith(SUFFIX)]
    return {name: (_DIMS.get(name, ()), sites[prefix + name]) for name in names}


def _posterior(sites: dict[str, np.ndarray], panel: Panel) -> xr.Dataset:
    """Give the model's parameters [chain, draw, ...], and the arrays that arms are drawn from."""
    layout, waves = panel.layout, sites["waves"]
    shapes = np.stack([sites[_SHAPE[0]], sites[_SHAPE[1]] * (not panel.in_groups)], -1)
    derived = {
        "effect": ((), sites["_effect"]),
        "weights": (("term", "split", "feature"), sites["_weights"]),
        "traits": (("trait",), sites["_traits"]),
        "responders": (("class_trait",), shapes),
        "shift": (("period",), waves @ layout.by_period[: layout.periods].T),
        "tenure": (("stage",), waves @ layout.by_tenure.T),
        "coming": ((), sites["_coming"]),
    }
    return _dataset(derived | _parameters(sites))


def _arms(panel: Panel, sites: dict[str, np.ndarray], precision: Any, pull: Any) -> dict[str, Any]:
    """Give what is stored of each arm: its Gaussians, and anything that an earlier fit knew."""
    arms, shape = len(panel.covariates), ("action", "split", "arm")
    data = {"precision": (shape, precision[..., :arms]), "pull": (shape, pull[..., :arms])}
    if panel.layout.has_earlier:
        data |= stored_parts(panel.earlier.carried(sites["persistence"].mean()))
    return data | {"stage_now": ("arm", panel.tenure_now)}


def _before_the_data(panel: Panel, drawn: dict[str, np.ndarray], data: xr.Dataset) -> Draws:
    sites = {name: each.reshape(-1, DRAWS, *each.shape[1:]) for name, each in drawn.items()}
    none = np.zeros((2, len(panel.layout.splits.step), len(panel.covariates)))
    return Draws(
        _posterior(sites, panel), without_moves(data).assign(_arms(panel, sites, none, none))
    )


def sample(
    panel: Panel, priors: Priors, data: xr.Dataset, seed: int
) -> tuple[Draws, population.Found]:
    """Sample the population, and add each arm's summaries to the `data`."""
    found, arms = population.sample_population(panel, priors, seed), len(panel.covariates)
    sites, marginal = found.samples.sites, found.marginal
    choices, weights = marginal.selection, sites["choice_weights"].mean((0, 1))
    data = data.assign(_arms(panel, sites, *map(np.asarray, marginal.sites))).assign(
        choice_pull=(("choice", "arm"), choices.pull_given(weights, marginal.covariates)[:, :arms]),
        choice_precision=(("choice", "arm"), choices.precision[:, :arms]),
    )
    if not panel.in_groups:  # the sampler left the response's shape at its prior
        offered = np.column_stack([found.prior[name] for name in _SHAPE])
        at = responders.choose(
            ArmPosterior(_posterior(sites, panel), data).effects_at, sites["_traits"], offered, seed
        )
        for name in (*_SHAPE, *(LOG_PRIOR + each for each in _SHAPE)):
            sites[name] = found.prior[name][at]
    return Draws(_posterior(sites, panel), data), found


def _shift_sums(log: RestlessLog, posterior: xr.Dataset) -> np.ndarray:
    """Sum, for each cell of the counts, how much better its moves' rounds were than today."""
    shift, tenure, coming = (
        posterior[name].mean(("chain", "draw")).values for name in ("shift", "tenure", "coming")
    )
    moves = log.moves
    apart = shift[moves.period] - coming + tenure[moves.tenure] - tenure[log.tenure][moves.arm]
    return moves.counts(len(log.arms), len(log.states), apart).astype(np.float32)


@float64
def _conflicts(found: population.Found, seed: int) -> list[str]:
    """Set the user's ranges, and an earlier fit's effect, against the log by itself."""
    inputs, priors = found.inputs, found.inputs.priors
    if not priors.informed:
        return []
    layout = dataclasses.replace(inputs.layout, solves_for_effect=False)
    alone = population.rough_draws(inputs._replace(layout=layout, priors=Priors({}, {})), seed)
    names = dict.fromkeys([*priors.given, *["effect"] * bool(priors.earlier)])
    persistence = found.samples.sites.get("persistence")
    return [*conflicts(names, found.prior, alone), *changed_people(persistence)]


def hierarchical(
    log: RestlessLog, panel: Panel, priors: Priors, discount: float, seed: int, prior_only: bool
) -> Sampled:
    data = constant_data(log, discount)
    if prior_only:
        drawn = population.draw_prior(panel.layout, priors, seed, CHAINS * DRAWS)
        draws = _before_the_data(panel, drawn, data)
        prior = draws._replace(posterior=draws.posterior.isel(chain=[0]))
        return Sampled(draws, prior, prior_table(panel.layout, priors, drawn))
    draws, found = sample(panel, priors, data, seed)
    shifts = (("arm", *MOVE), _shift_sums(log, draws.posterior))
    return Sampled(
        draws._replace(data=draws.data.assign(shift_sum=shifts)),
        _before_the_data(panel, found.prior, data),
        prior_table(panel.layout, priors, found.prior),
        found.samples,
        _dataset({k: ((), v) for k, (_, v) in _parameters(found.samples.sites, LOG_PRIOR).items()}),
        [*found.warning(), *_conflicts(found, seed)],
    )
