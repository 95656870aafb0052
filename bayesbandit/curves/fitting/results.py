"""A fit of curves: its posterior, tables, findings and warnings."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bayesbandit.core.fingerprint import fingerprint
from bayesbandit.core.progress import stage
from bayesbandit.curves.fitting import checks, prior_checks
from bayesbandit.curves.fitting.arviz_groups import arviz_groups
from bayesbandit.curves.fitting.change import Change, detect_change
from bayesbandit.curves.fitting.checksums import checksums
from bayesbandit.curves.fitting.earlier import earlier_notes
from bayesbandit.curves.fitting.mixture import Mixture
from bayesbandit.curves.fitting.setup import Setup
from bayesbandit.curves.fitting.weighing import fit_shapes, under_default_priors
from bayesbandit.curves.shapes import Axis, kernel_notes
from bayesbandit.decisions.options import Reading
from bayesbandit.results.doubts import noted, of_the_reader
from bayesbandit.results.fit import Fit
from bayesbandit.results.intervals import Interval, interval
from bayesbandit.summaries.observed import observe

_INFORMED = (
    "The curves, their intervals and the plan rest on the priors that were given, as well as on "
    "this log. A thin log cannot show that such a prior is wrong."
)
_DERIVED = "start", "lasting", "half_life", "new_curve"  # which may be no sites of the model


class CurveFit(NamedTuple):
    """This holds a fit, and what its family's advice rests on."""

    fit: Fit
    mixture: Mixture
    change: Change | None  # None if only a flat curve was fitted, or if the data did not count

    @property
    def by_shape(self) -> dict[str, np.ndarray]:
        """Give the mean curves of each plausible shape. Flat is one unless a prior rules it out."""
        fits = self.mixture.fits
        names = [x for x in fits.plausible if fits.weights[x] or not fits.setup.spec.informed]
        names = names or [x for x in fits.runs if fits.weights[x]]
        return {name: self.mixture.mean_curves(name) for name in names}


def _settings(reading: Reading, units: int) -> dict[str, Any]:
    table, log, options, spec = reading
    settings = {
        "columns": dict(table.used),
        "layout": table.layout,
        "outcome": log.kind,
        "period": table.period,
        "model_hash": None if options.model.model is None else fingerprint(options.model.model),
        "seed": options.seed,
        "people": len(log.people.names) if log.people else max(units, 1),
        "rounds": len(pd.unique(log.rows.clock)) if log.rows.clock.any() else None,
    }
    switches = {"prior_only": spec.prior_only, "minimise": log.better < 0}
    return settings | {name: True for name, on in switches.items() if on}


def _tables(
    mixture: Mixture, band: Interval, replicated: np.ndarray, coords: Mapping[str, np.ndarray]
) -> dict[str, pd.DataFrame]:
    log, reduced = mixture.log, mixture.reduced
    cells = pd.DataFrame(
        {"arm": np.repeat(log.arms, log.steps), "step": np.tile(coords["step"], len(log.arms))}
    )
    seen = reduced.counts > 0
    before_first, after_last = seen.cumsum(1) == 0, seen[:, ::-1].cumsum(1)[:, ::-1] == 0
    count, estimate, se = map(np.ravel, observe(log, reduced.error))
    observed = cells.assign(count=count, estimate=estimate, se=se)
    return {
        "curves": cells.assign(**band.columns(), extrapolated=(before_first | after_last).ravel()),
        "observed": observed[count > 0].reset_index(drop=True),
        "checks": checks.predictive_table(reduced.summaries, replicated),
        "priors": prior_checks.prior_table(mixture),
    }


def _constant_data(mixture: Mixture, mean: np.ndarray, coords: Mapping[str, Any]) -> xr.Dataset:
    """Gather what learners, and later fits, need to know of the log."""
    log, reduced, spec = mixture.log, mixture.reduced, mixture.setup.spec
    estimate = np.where(reduced.counts > 0, reduced.observed.clip(*mixture.pilot.bounds), mean)
    variables = {
        "count": (("arm", "step"), reduced.counts),
        "estimate": (("arm", "step"), estimate),
        "current": ("arm", log.current),
        "noise": reduced.noise,
        "trials": float(np.median(log.rows.size)) if log.kind == "binomial" else 1.0,
        "baseline": reduced.baseline,
        "scale": mixture.setup.prepared.units.size,
        "checksums": checksums(None if spec.prior_only else log, spec.earlier),
    }
    return xr.Dataset(variables | (log.people.variables() if log.people else {}), coords)


def fit_curves(axis: Axis, reading: Reading, family_settings: Mapping[str, Any]) -> CurveFit:
    """Fit the curves. The fit lacks only its family's advice, and is saved with its settings."""
    table, log, options, spec = reading
    fits = fit_shapes(Setup.of(axis, log, spec), options.seed)
    change, by_default = detect_change(fits), None
    if spec.informed and spec.whole_prior is None and not spec.prior_only:
        by_default = under_default_priors(fits, options.seed)
        change = change and change._replace(by_default=detect_change(by_default))

    stage("Computing the intervals")
    mixture = Mixture(fits)
    coords = {"arm": np.array(log.arms, object), "step": axis.first + np.arange(log.steps)}
    groups = arviz_groups(mixture, coords, options.seed)
    band = interval(mixture.curve.reshape(-1, len(log.arms), log.steps))
    diagnostics = fits.diagnostics.including({x: groups["posterior"][x].values for x in _DERIVED})
    settings = _settings(reading, mixture.reduced.units) | dict(family_settings)

    doubts = of_the_reader(table)
    doubts += noted(*kernel_notes(spec.shapes), *earlier_notes(spec.earlier, log, settings))
    if by_default is not None:
        doubts += prior_checks.conflicts(mixture, by_default)
    if not spec.prior_only:
        doubts += checks.design_doubts(log, mixture.reduced, axis.name)
        doubts += checks.shape_doubts(mixture, band.mean) + diagnostics.doubts()

    fit = Fit(
        family=axis.family,
        rows=len(log.value),
        advice=[],
        warnings=[],
        assumptions=[_INFORMED] if spec.informed else [],
        diagnostics=diagnostics._asdict(),
        findings={
            "shape_weights": fits.weights,
            "shape_scores": fits.scores,
            "change_detected": change and change.shown,
        },
        settings=settings,
        tables=_tables(mixture, band, groups["posterior_predictive"]["summary"].values, coords),
        posterior=groups.pop("posterior"),
        sample_stats=groups.pop("sample_stats"),
        constant_data=_constant_data(mixture, band.mean, coords),
        _doubts=doubts,
        _more_groups=groups,
        _source=table.path,
    )
    return CurveFit(fit, mixture, change)
