"""A fit of curves: its posterior, tables, findings and warnings."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bayesbandit.core.fingerprint import Code, fingerprint
from bayesbandit.curves import checks
from bayesbandit.curves.change import Change, judge
from bayesbandit.curves.fitting import ShapeFits
from bayesbandit.curves.log import CurveLog
from bayesbandit.curves.mixture import Mixture
from bayesbandit.curves.observed import observe
from bayesbandit.inference.fit import Fit
from bayesbandit.inference.sampling import Diagnostics
from bayesbandit.inference.summaries import interval
from bayesbandit.tables.table import Table


class Axis(NamedTuple):
    """What a family's curves run along."""

    family: str
    name: str
    first: int
    rising: bool


class Curves(NamedTuple):
    """A `Fit` that lacks only its family's advice, and what that advice rests on."""

    fit: Fit
    mixture: Mixture
    change: Change | None  # None if only a flat curve was fitted

    @property
    def by_shape(self) -> dict[str, np.ndarray]:
        """Each plausible shape's mean curves."""
        names = self.mixture.fits.plausible
        return {name: self.mixture.curves_of(name).mean((0, 1)) for name in names}


def _change(mixture: Mixture, rising: bool) -> Change | None:
    fits = mixture.fits
    changing = {
        name: np.concatenate(mixture.curves_of(name)) for name in fits.samples if name != "flat"
    }
    return judge(changing, fits.chances, fits.reduced.counts, rising) if changing else None


def summarise(
    axis: Axis,
    table: Table,
    data: CurveLog,
    fits: ShapeFits,
    model: Code | None,
    seed: int,
    settings: dict[str, Any],
) -> Curves:
    """`settings` are the family's own."""
    mixture, reduced = Mixture(data, fits, seed), fits.reduced
    coords = {"arm": np.array(data.arms, object), "step": axis.first + np.arange(data.steps)}
    groups, change = mixture.groups(coords), _change(mixture, axis.rising)
    grid = pd.DataFrame(
        {"arm": np.repeat(data.arms, data.steps), "step": np.tile(coords["step"], len(data.arms))}
    )
    band, seen = interval(np.concatenate(mixture.curve)), reduced.counts > 0
    reached = (np.cumsum(seen, 1) > 0) & (np.cumsum(seen[:, ::-1], 1)[:, ::-1] > 0)
    estimate = np.where(seen, reduced.observed.clip(*mixture.bounds), band.mean)
    observed = dict(zip(("count", "estimate", "se"), observe(data, reduced.error), strict=True))
    shown = observed["count"] > 0

    diagnostics = {name: fits.samples[name].diagnostics for name in mixture.weights}
    labels = [f"{axis.name} {step}" for step in coords["step"]]
    warnings = [
        *table.notes,
        *checks.design_warnings(data, fits, axis.name),
        *checks.shape_warnings(fits, data.arms, axis.rising),
        *checks.sudden_changes(fits, band.mean, data.arms, labels),
    ]
    for name, each in diagnostics.items():
        warnings += each.warning(f"The sampler for the {name} shape")
    sampled = Diagnostics.worst(diagnostics.values())
    mixed = {name: groups["posterior"][name].values for name in ("curve", "new_curve")}
    overall = sampled.including(mixed)
    warnings += overall.warning() if sampled.passed else []
    replicated, cell = groups["posterior_predictive"]["summary"].values, ("arm", "step")
    fit = Fit(
        family=axis.family,
        rows=len(data.rows.arm),
        advice=[],
        warnings=warnings,
        assumptions=[],
        diagnostics=overall._asdict(),
        findings={
            "shape_weights": fits.weights,
            "shape_scores": fits.scores,
            "change_detected": change and change.detected,
        },
        settings={
            "columns": dict(table.used),
            "outcome": data.kind,
            "period": table.period,
            "model_hash": None if model is None else fingerprint(model),
            "seed": seed,
            "people": len(data.people.names) if data.people else max(reduced.units, 1),
            "rounds": len(pd.unique(data.rows.clock)) if data.rows.clock.any() else None,
            **settings,
        },
        tables={
            "curves": grid.assign(**band.columns(), extrapolated=~reached.ravel()),
            "observed": grid[shown.ravel()]
            .assign(**{name: values[shown] for name, values in observed.items()})
            .reset_index(drop=True),
            "checks": checks.predictive_table(reduced.summaries, replicated),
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
                "scale": fits.frame.size,
                **(data.people.variables() if data.people else {}),
            },
            coords,
        ),
        _more_groups=groups,
        _source=table.path,
    )
    return Curves(fit, mixture, change)
