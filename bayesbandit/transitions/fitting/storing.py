"""The built-in model's draws as a fit's `posterior` and `constant_data`."""

from typing import Any

import numpy as np
import xarray as xr

from bayesbandit.inference.centring import LOG_PRIOR, SUFFIX
from bayesbandit.inference.sampling import DRAWS
from bayesbandit.models.panel import CHOICES, Panel
from bayesbandit.models.population import Spreads
from bayesbandit.results.fit import posterior_dataset
from bayesbandit.transitions import responders
from bayesbandit.transitions.fitting.prior import without_moves
from bayesbandit.transitions.population import PopulationDraws
from bayesbandit.transitions.posterior import Datasets, HierarchicalPosterior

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


def _parameters(sites: dict[str, np.ndarray]) -> list[str]:
    """Name the sites that are the model's own parameters."""
    return [name for name in sites if name[0] != "_" and not name.endswith(SUFFIX)]


def _posterior(sites: dict[str, np.ndarray], panel: Panel) -> xr.Dataset:
    """Give the arrays that arms are drawn from, and the model's parameters."""
    layout, waves = panel.layout, sites["waves"]
    share, separation = (sites[name] for name in _SHAPE)
    if panel.parallel_groups:
        separation = np.zeros_like(separation)
    variables = {
        "effect": ((), sites["_effect"]),
        "weights": (("term", "split", "feature"), sites["_weights"]),
        "traits": (("trait",), sites["_traits"]),
        "responders": (("class_trait",), np.stack([share, separation], -1)),
        "shift": (("period",), waves @ layout.by_period[: layout.periods].T),
        "tenure": (("stage",), waves @ layout.by_tenure.T),
        "coming": ((), sites["_coming"]),
        **{name: (_DIMS.get(name, ()), sites[name]) for name in _parameters(sites)},
    }
    return posterior_dataset(variables, {k: np.array(v, object) for k, v in _LABELS.items()})


def _arms(panel: Panel, sites: dict[str, np.ndarray], precision: Any, pull: Any) -> dict[str, Any]:
    """Give what is stored of each arm: its Gaussians, and anything that an earlier fit knew."""
    dims = "action", "split", "arm"
    data: dict[str, Any] = {
        "precision": (dims, np.asarray(precision)[..., : panel.arms]),
        "pull": (dims, np.asarray(pull)[..., : panel.arms]),
    }
    if panel.layout.has_earlier:
        mean, variance = panel.earlier.carried(sites["persistence"].mean())
        data |= {"part_mean": (("part", "arm"), mean), "part_variance": (("part", "arm"), variance)}
    return data | {"stage_now": ("arm", panel.tenure_now)}


def store_prior(drawn: dict[str, np.ndarray], panel: Panel, data: xr.Dataset) -> Datasets:
    """Store the prior's sites [draw, ...], with arms that have no moves."""
    sites = {name: each.reshape(-1, DRAWS, *each.shape[1:]) for name, each in drawn.items()}
    zeros = np.zeros((2, panel.layout.splits.size, panel.arms))
    data = without_moves(data).assign(_arms(panel, sites, zeros, zeros))
    return Datasets(_posterior(sites, panel), data)


def store_posterior(drawn: PopulationDraws, data: xr.Dataset, seed: int) -> Datasets:
    """Store the population's draws, and add each arm's Gaussians to the `data`.

    The sampler left the response's shape at its prior. That is drawn here, into the samples' sites,
    since it needs the arms.
    """
    sites, likelihood = drawn.samples.sites, drawn.likelihood
    panel, choices = likelihood.panel, likelihood.selection
    pull = choices.pull_given(sites["choice_weights"].mean((0, 1)), likelihood.covariates)
    data = data.assign(_arms(panel, sites, *likelihood.sites)).assign(
        choice_pull=(("choice", "arm"), pull[:, : panel.arms]),
        choice_precision=(("choice", "arm"), choices.precision[:, : panel.arms]),
    )
    if not panel.parallel_groups:
        posterior = HierarchicalPosterior(_posterior(sites, panel), data)
        chosen = responders.draw_shapes(
            lambda draws: posterior.log_odds(draws, np.arange(panel.arms), mean=True),
            sites["_traits"],
            np.column_stack([drawn.prior[name] for name in _SHAPE]),
            seed,
        )
        for name in (*_SHAPE, *(LOG_PRIOR + each for each in _SHAPE)):
            sites[name] = drawn.prior[name][chosen]
    return Datasets(_posterior(sites, panel), data)


def log_prior(sites: dict[str, np.ndarray]) -> xr.Dataset:
    """Give each parameter's log prior density, for ArviZ."""
    return posterior_dataset({x: ((), sites[LOG_PRIOR + x]) for x in _parameters(sites)}, {})
