"""A fit of curves: its posterior, tables, findings and warnings."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bayesbandit.core.fingerprint import fingerprint
from bayesbandit.core.progress import stage
from bayesbandit.curves.fitting import checks, prior_checks
from bayesbandit.curves.fitting.change import Change, judge
from bayesbandit.curves.fitting.earlier import checksums, earlier_notes
from bayesbandit.curves.fitting.mixture import Mixture
from bayesbandit.curves.fitting.setup import Setup
from bayesbandit.curves.fitting.weighing import Weighed, fit_shapes, under_default_priors
from bayesbandit.curves.shapes import kernel_notes
from bayesbandit.decisions.options import Options
from bayesbandit.results.fit import Fit
from bayesbandit.results.intervals import interval, number
from bayesbandit.summaries.observed import observe
from bayesbandit.tables.table import Table

_INFORMED = (
    "The curves, their intervals and the plan rest on the priors that were given, as well as on "
    "this log. A thin log cannot show that such a prior is wrong."
)
_DERIVED = "start", "lasting", "half_life", "new_curve"  # which may be no sites of the model
_OF_THE_DATA = "observed", "checks", "by_cost", "schedule"  # tables


class Curves(NamedTuple):
    """A `Fit` that lacks only its family's advice, and what that advice rests on."""

    fit: Fit
    mixture: Mixture
    change: Change | None  # None if only a flat curve was fitted, or if the data did not count

    @property
    def by_shape(self) -> dict[str, np.ndarray]:
        """The mean curves of each plausible shape. Flat is one, unless a prior rules it out."""
        fits = self.mixture.fits
        names = [x for x in fits.plausible if fits.weights[x] or not fits.setup.chosen.informed]
        names = names or [x for x in fits.runs if fits.weights[x]]
        return {name: self.mixture.mean_curves(name) for name in names}


def _change(shapes: Weighed) -> Change | None:
    setup, arms = shapes.setup, len(shapes.setup.log.arms)
    if len(shapes.runs) < 2:
        return None
    curves = {x: np.concatenate(run.sites["curve"])[:, :arms] for x, run in shapes.runs.items()}
    to_steps, counts = setup.prepared.standard.to_steps, setup.prepared.reduced.counts
    return judge(
        curves, to_steps, shapes.weights_with_flat, counts, setup.axis.rising and setup.one_way
    )


def _warnings(
    mixture: Mixture, alone: Weighed | None, mean: np.ndarray, settings: dict[str, Any]
) -> list[str]:
    setup, axis = mixture.setup, mixture.setup.axis
    notes = kernel_notes(setup.chosen.shapes)
    notes += earlier_notes(setup.chosen.earlier, mixture.log, settings)
    if setup.chosen.prior_only:
        return notes
    labels = [f"{axis.name} {axis.first + step}" for step in range(mixture.log.steps)]
    return [
        *notes,
        *([] if alone is None else prior_checks.conflicts(mixture, alone)),
        *checks.design_warnings(mixture.log, mixture.reduced, axis.name),
        *checks.shape_warnings(mixture),
        *checks.sudden_changes(mixture, mean, labels),
    ]


def before_the_data(fit: Fit, step: str) -> Fit:
    """A fit of the prior alone, which advises nothing. `step` is the family's word for one."""
    curves, steps = fit.posterior["curve"].values, fit.posterior["step"].values
    first, last = (
        " to ".join(map(number, np.quantile(curves[..., at], [0.05, 0.95]))) for at in (0, -1)
    )
    advice = [
        "These curves are drawn from the priors alone, so they advise nothing. The log gave only "
        "its arms, its length, and its outcome's mean and spread.",
        f"Nine in ten of them are from {first} at {step} {steps[0]}, and from {last} at {step} "
        f"{steps[-1]}. If that rules out what could happen, or allows what could not, change a "
        "prior with --prior.",
    ]
    unseen = fit.constant_data.assign(count=0 * fit.constant_data["count"])  # by learners too
    tables = {x: table[:0] if x in _OF_THE_DATA else table for x, table in fit.tables.items()}
    findings = fit.findings | {"plan": None}
    return dataclasses.replace(
        fit, advice=advice, findings=findings, tables=tables, constant_data=unseen
    )


def fit_curves(setup: Setup, table: Table, options: Options, own: dict[str, Any]) -> Curves:
    """Fit the curves. `own` are the settings that the family adds to the saved fit."""
    axis, data, chosen, seed = setup.axis, setup.log, setup.chosen, options.seed
    fits = fit_shapes(setup, seed)
    checked = chosen.informed and chosen.own is None and not chosen.prior_only
    alone, change = under_default_priors(fits, seed) if checked else None, _change(fits)
    if change is not None and alone is not None:
        change = change._replace(by_itself=_change(alone))
    stage("Computing the intervals")
    mixture, reduced = Mixture(fits, seed), setup.prepared.reduced
    coords = {"arm": np.array(data.arms, object), "step": axis.first + np.arange(data.steps)}
    groups = mixture.groups(coords)
    grid = pd.DataFrame(
        {"arm": np.repeat(data.arms, data.steps), "step": np.tile(coords["step"], len(data.arms))}
    )
    band, seen = interval(mixture.curve.reshape(-1, *mixture.curve.shape[2:])), reduced.counts > 0
    reached = (np.cumsum(seen, 1) > 0) & (np.cumsum(seen[:, ::-1], 1)[:, ::-1] > 0)
    estimate = np.where(seen, reduced.observed.clip(*mixture.pilot.bounds), band.mean)
    observed = dict(zip(("count", "estimate", "se"), observe(data, reduced.error), strict=True))
    shown = observed["count"] > 0
    settings = {
        "columns": dict(table.used),
        "outcome": data.kind,
        "period": table.period,
        "model_hash": None if options.model.model is None else fingerprint(options.model.model),
        "seed": seed,
        "people": len(data.people.names) if data.people else max(reduced.units, 1),
        "rounds": len(pd.unique(data.rows.clock)) if data.rows.clock.any() else None,
        **({"prior_only": True} if chosen.prior_only else {}),
        **own,
    }
    replicated, cell = groups["posterior_predictive"]["summary"].values, ("arm", "step")
    derived = {name: groups["posterior"][name].values for name in _DERIVED}
    diagnostics = fits.diagnostics.including(derived)
    warnings = [*table.notes, *_warnings(mixture, alone, band.mean, settings)]
    fit = Fit(
        family=axis.family,
        rows=len(data.rows.arm),
        advice=[],
        warnings=warnings + diagnostics.warning() * (not chosen.prior_only),
        assumptions=[_INFORMED] * chosen.informed,
        diagnostics=diagnostics._asdict(),
        findings={
            "shape_weights": fits.weights,
            "shape_scores": fits.scores,
            "change_detected": change and change.shown,
        },
        settings=settings,
        tables={
            "curves": grid.assign(**band.columns(), extrapolated=~reached.ravel()),
            "observed": grid[shown.ravel()]
            .assign(**{name: values[shown] for name, values in observed.items()})
            .reset_index(drop=True),
            "checks": checks.predictive_table(reduced.summaries, replicated),
            "priors": prior_checks.prior_table(mixture),
        },
        posterior=groups.pop("posterior"),
        sample_stats=groups.pop("sample_stats"),
        constant_data=xr.Dataset(
            {
                "count": (cell, reduced.counts),
                "estimate": (cell, estimate),
                "current": ("arm", data.current),
                "noise": reduced.noise,
                "trials": float(np.median(data.rows.size)) if data.kind == "binomial" else 1.0,
                "baseline": reduced.baseline,
                "scale": setup.prepared.units.size,
                "checksums": checksums(None if chosen.prior_only else data, chosen.earlier),
                **(data.people.variables() if data.people else {}),
            },
            coords,
        ),
        _more_groups=groups,
        _source=table.path,
    )
    return Curves(fit, mixture, change)
