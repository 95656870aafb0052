"""The default prior, which is the model of `models/transitions.py`, with any ranges of the user's
and any earlier fit."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from numpyro import handlers

from bayesbandit.core import limits
from bayesbandit.core.precision import float64
from bayesbandit.inference.centring import PartialCentring
from bayesbandit.inference.sampling import CHAINS, DRAWS
from bayesbandit.models.earlier import Priors
from bayesbandit.models.panel import CHOICES, PARTS, Panel
from bayesbandit.models.transitions import transitions
from bayesbandit.results.doubts import Doubt
from bayesbandit.results.fit import Fit
from bayesbandit.transitions import population
from bayesbandit.transitions.fitting import storing
from bayesbandit.transitions.fitting.earlier import EarlierFit, changed_people
from bayesbandit.transitions.fitting.named_priors import conflicts, given_priors, prior_table
from bayesbandit.transitions.fitting.prior import MOVE, Inference, TransitionPrior
from bayesbandit.transitions.fitting.upgrading import datasets_of
from bayesbandit.transitions.marginal import theta_size
from bayesbandit.transitions.moves import MoveLog
from bayesbandit.transitions.panel import build_panel
from bayesbandit.transitions.posterior import Datasets, HierarchicalPosterior


@dataclasses.dataclass(frozen=True)
class HierarchicalPrior(TransitionPrior):
    kind = "hierarchical"
    acting_helps: bool
    stated: dict[str, Any]  # priors by name, as the user gave them
    earlier: Fit | None = None

    def model(self, log: MoveLog, prior_only: bool) -> Callable[[], None]:
        """Give the model with its population non-centred, which a sampler needs."""
        panel, priors = self._panel_and_priors(log)
        hidden = [*CHOICES, "next_state"] if prior_only else []

        def model() -> None:
            with (
                handlers.block(hide=hidden),
                PartialCentring(leave=[*PARTS, "by_split"]),
                priors.replacing(),
            ):
                transitions(jax.tree.map(jnp.asarray, panel))

        return model

    def sample(self, log: MoveLog, data: xr.Dataset, seed: int, prior_only: bool) -> Inference:
        """Sample the population alone, and store what is needed to draw each arm from it."""
        panel, priors = self._panel_and_priors(log)
        if prior_only:
            sites = population.draw_prior(panel.layout, priors, seed, CHAINS * DRAWS)
            prior = storing.store_prior(sites, panel, data)
            return Inference(prior, prior.first_chain(), prior_table(panel.layout, priors, sites))
        drawn = population.sample_population(panel, priors, seed)
        posterior, with_arms = storing.store_posterior(drawn, data, seed)
        with_arms["shift_sum"] = ("arm", *MOVE), _shift_sums(log, posterior)
        return Inference(
            draws=Datasets(posterior, with_arms),
            prior_draws=storing.store_prior(drawn.prior, panel, data),
            priors=prior_table(panel.layout, priors, drawn.prior),
            samples=drawn.samples,
            log_prior=storing.log_prior(drawn.samples.sites),
            doubts=[*drawn.doubts(), *_conflicts(drawn, panel, seed)],
        )

    def _panel_and_priors(self, log: MoveLog) -> tuple[Panel, Priors]:
        """Give the model's data, and what replaces its default priors."""
        earlier = None
        if self.earlier is not None:
            earlier = EarlierFit(self.earlier, HierarchicalPosterior(*datasets_of(self.earlier)))
        panel = build_panel(
            log.moves,
            log.covariates,
            log.rewards,
            absorbing=log.absorbing,
            tenure_now=log.tenure,
            acting_helps=self.acting_helps,
            randomised=log.randomised,
            solves_for_effect="effect" in self.stated,
            earlier=earlier.people(log) if earlier else None,
        )
        layout = panel.layout
        what = "Arms × the splits of their states"
        fix = "Use fewer arms or states, or --prior independent."
        limits.check_size(what, panel.arms * layout.splits.size, limits.SPLIT_CELLS, fix)
        what, fix = "The number of the population's parameters", "Use fewer covariates."
        limits.check_size(what, theta_size(layout), limits.POPULATION_TERMS, fix)
        carried = earlier.population(log, layout) if earlier else {}
        return panel, Priors(given_priors(self.stated, layout, carried), carried)


def _shift_sums(log: MoveLog, posterior: xr.Dataset) -> np.ndarray:
    """Sum, for each cell of the counts, how much better its moves' rounds were than today."""
    shift, tenure, coming = (
        posterior[name].mean(("chain", "draw")).values for name in ("shift", "tenure", "coming")
    )
    moves = log.moves
    better = shift[moves.period] - coming + tenure[moves.tenure] - tenure[log.tenure][moves.arm]
    return moves.counts(len(log.arms), len(log.states), better).astype(np.float32)


@float64
def _conflicts(drawn: population.PopulationDraws, panel: Panel, seed: int) -> list[Doubt]:
    """Set the user's ranges, and an earlier fit's effect, against the log by itself."""
    priors = drawn.inputs.priors
    if not priors.informed:
        return []
    layout = dataclasses.replace(drawn.inputs.layout, solves_for_effect=False)
    by_default = drawn.inputs._replace(layout=layout, priors=Priors({}, {}))
    names = list(priors.given)
    if priors.earlier and "effect" not in names:
        names.append("effect")
    warnings = conflicts(names, drawn.prior, population.rough_draws(by_default, seed))
    if warnings:
        # That draw reused this fit's quadratic, which is centred too near the prior to be quoted.
        refitted = population.sample_population(
            panel._replace(layout=layout), by_default.priors, seed
        )
        warnings = conflicts(names, drawn.prior, refitted.samples.sites)
    return [*warnings, *changed_people(drawn.samples.sites.get("persistence"))]
