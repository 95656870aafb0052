"""The fitted shapes as one posterior on the outcome's scale, with its tables and checks."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats
from scipy.special import expit

from bayesbandit.core.usercode import Code, fingerprint
from bayesbandit.curves import scoring
from bayesbandit.curves.design import Design, frame_of
from bayesbandit.curves.fitting import CUSTOM, ShapeFits
from bayesbandit.curves.log import CurveLog
from bayesbandit.inference.fit import Fit, posterior_dataset, user_sites
from bayesbandit.inference.summaries import interval
from bayesbandit.tables.table import Table

_BASELINES = 64  # rows over which a curve on the logit scale is averaged


class Curves(NamedTuple):
    """A `Fit` that lacks only its family's advice, and each plausible shape's mean curves."""

    fit: Fit
    by_shape: dict[str, np.ndarray]


def _outcome_scale(
    design: Design, controlled: bool, sites: dict[str, np.ndarray]
) -> Callable[[np.ndarray], np.ndarray]:
    """The map of curves [chain, draw, ...] from standard units to the outcome's."""
    if design.kind != "binomial":
        return lambda curve: design.scale * curve + (0 if controlled else design.centre)
    draws = scoring.gather(design, sites)
    base = np.full((1, len(draws.noise)), design.centre)
    if design.units > 1 or design.regressors.size:
        # Rows at evenly spaced quantiles of the baseline stand for all the trials.
        typical = design.regressors @ draws.coefficients.mean(1) + draws.unit.mean(1)[design.unit]
        order = np.argsort(typical, kind="stable")
        share = np.cumsum(design.weight[order]) / design.weight.sum()
        rows = order[np.searchsorted(share, (np.arange(_BASELINES) + 0.5) / _BASELINES)]
        base = base + design.regressors[rows] @ draws.coefficients + draws.unit[design.unit[rows]]

    def convert(curve: np.ndarray) -> np.ndarray:
        levels = base.reshape(-1, *curve.shape[:2], *(1,) * (curve.ndim - 2))
        total: Any = sum(expit(level + curve) - controlled * expit(level) for level in levels)
        return total / len(levels)

    return convert


def _residuals(
    design: Design, sites: dict[str, np.ndarray]
) -> tuple[np.ndarray, np.ndarray, float]:
    """By cell, on the outcome's scale: the mean residual and the count. Then one row's noise."""
    curve, coefficients, noise, unit, precision = (
        each.mean(-1) for each in scoring.gather(design, sites, thin=4)
    )
    weight = design.weight
    fitted = curve[design.cell] + design.regressors @ coefficients
    if design.kind == "binomial":
        rate = expit(design.centre + fitted + unit[design.unit])
        residual = design.outcome / weight - rate
        noise = np.sqrt(np.average(rate * (1 - rate), weights=weight))
    else:
        baseline = unit / (np.bincount(design.unit, weight) + precision)
        residual = design.scale * (design.outcome - fitted - baseline[design.unit])
        noise = design.scale * noise
        if design.kind == "estimates":  # a row of typical precision counts as one
            noise, weight = noise / np.sqrt(np.median(weight)), weight / np.median(weight)
    count, total = (
        np.bincount(design.cell, each, design.cells + 1)[:-1]
        for each in (weight, weight * residual)
    )
    return total / np.where(count > 0, count, 1), count, float(noise)


def _check(
    curve: np.ndarray, estimate: np.ndarray, se: np.ndarray, rng: np.random.Generator
) -> tuple[pd.DataFrame, list[str]]:
    """Do the observed means fall where the posterior predicts them? curve is [draw, cell]."""
    predicted = interval(curve + se * rng.standard_normal(curve.shape))
    inside = int(((predicted.lower <= estimate) & (estimate <= predicted.upper)).sum())
    cells = len(estimate)
    # The posterior has seen these means, so more than 90% inside is no sign of trouble.
    lower, upper = stats.binom.ppf(0.1, cells, 0.9) / cells, 1.0
    name = "Share of observed means inside their 90% predictive interval"
    table = pd.DataFrame(
        [{"check": name, "observed": inside / cells, "lower": lower, "upper": upper}]
    )
    poor = stats.binom.cdf(inside, cells, 0.9) < 0.001 and inside < 0.75 * cells
    warning = (
        f"Only {inside} of {cells} observed means fall in their 90% predictive interval, so the "
        "intervals are too narrow. Try --shape monotone, --unit or more covariates."
    )
    return table, [warning] * bool(poor)


def _baseline(data: CurveLog, design: Design, curves: np.ndarray) -> float:
    """What the curves are differences from: the log's average outcome, had no nudge been sent."""
    if not data.controlled:
        return 0.0
    outcome = data.rows.outcome / (data.rows.size if data.kind == "binomial" else 1)
    return float(np.average(outcome - np.append(curves, 0)[design.cell], weights=design.weight))


def _newcomer(sites: dict[str, np.ndarray], seed: int) -> np.ndarray:
    """A user's prior names no population, so there a newcomer is a fitted arm picked at random."""
    if "_new_curve" in sites:
        return sites["_new_curve"]
    chains, length, arms, _ = sites["_curve"].shape
    arm = np.random.default_rng(seed).integers(arms, size=(chains, length, 1, 1))
    return np.take_along_axis(sites["_curve"], arm, 2)[:, :, 0]


def summarise(
    family: str,
    table: Table,
    data: CurveLog,
    fits: ShapeFits,
    first_step: int,
    model: Code | None,
    seed: int,
    settings: dict[str, Any],
) -> Curves:
    """`settings` are the family's own."""
    design, rng = fits.design, np.random.default_rng(seed)
    used = [name for name, weight in fits.weights.items() if weight > 0]
    convert, curves = {}, {}
    for name in dict.fromkeys([*used, *fits.plausible]):
        convert[name] = _outcome_scale(design, data.controlled, fits.samples[name].sites)
        curves[name] = convert[name](fits.samples[name].sites["_curve"])

    # Each draw of the mixture takes one shape, in the same proportions in every chain.
    chains, length = curves[used[0]].shape[:2]
    edges = np.cumsum([fits.weights[name] for name in used])[:-1]
    dealt = np.searchsorted(edges, (np.arange(length) + 0.5) / length)
    source = rng.permuted(np.tile(dealt, (chains, 1)), axis=1)

    def mix(part: Callable[[str], np.ndarray]) -> np.ndarray:
        mixed = part(used[0]).copy()
        for i, name in enumerate(used[1:], 1):
            mixed[source == i] = part(name)[source == i]
        return mixed

    curve = mix(curves.__getitem__)
    variables: dict[str, tuple] = {
        "curve": (("arm", "step"), curve),
        "new_curve": (
            ("step",),
            mix(lambda name: convert[name](_newcomer(fits.samples[name].sites, seed))),
        ),
    }
    if data.kind == "continuous":
        variables["noise"] = (), design.scale * mix(lambda name: fits.samples[name].sites["_noise"])
    if CUSTOM in used:
        variables |= user_sites(fits.samples[CUSTOM].sites)
    coords = {"arm": np.array(data.arms, object), "step": first_step + np.arange(data.steps)}

    heaviest = max(used, key=fits.weights.__getitem__)
    residual, count, noise = _residuals(design, fits.samples[heaviest].sites)
    estimate = curves[heaviest].mean((0, 1)).ravel() + residual
    seen, draws = count > 0, curve.reshape(chains * length, -1)
    se = noise / np.sqrt(count[seen])
    checks, misfit = _check(draws[:, seen], estimate[seen], se, rng)
    grid = pd.DataFrame(
        {"arm": np.repeat(data.arms, data.steps), "step": np.tile(coords["step"], len(data.arms))}
    )
    count = count.reshape(-1, data.steps)
    reached = np.cumsum(count[:, ::-1], 1)[:, ::-1] > 0

    diagnostics = [fits.samples[name].diagnostics for name in used]
    warnings = [*table.notes, *misfit]
    for name, each in zip(used, diagnostics, strict=True):
        warnings += each.warning(f"The sampler for the {name} shape")
    if len(used) > 1 and fits.loos[heaviest].unreliable > 0.1:
        warnings.append(
            "Some rows sway the fit so much that cross-validation is rough. Treat the weights "
            "of the shapes as approximate."
        )
    best = max(each.elpd for each in fits.loos.values())
    findings: dict[str, Any] = {
        "shape_weights": fits.weights,
        "shape_scores": {name: each.elpd - best for name, each in fits.loos.items()},
        "change_detected": (
            scoring.advantage(fits.loos) > scoring.HANDICAP if len(fits.loos) > 1 else None
        ),
    }
    cell = ("arm", "step")
    fit = Fit(
        family=family,
        rows=len(design.cell),
        advice=[],
        warnings=warnings,
        assumptions=[],
        diagnostics={
            "max_rhat": max(each.max_rhat for each in diagnostics),
            "min_ess": min(each.min_ess for each in diagnostics),
            "divergences": sum(each.divergences for each in diagnostics),
        },
        findings=findings,
        settings={
            "columns": dict(table.used),
            "outcome": data.kind,
            "period": table.period,
            "model_hash": None if model is None else fingerprint(model),
            "seed": seed,
            **settings,
        },
        tables={
            "curves": grid.assign(**interval(draws).columns(), extrapolated=~reached.ravel()),
            "observed": grid[seen]
            .assign(count=count.ravel()[seen], estimate=estimate[seen], se=se)
            .reset_index(drop=True),
            "checks": checks,
        },
        posterior=posterior_dataset(variables, coords),
        sample_stats=posterior_dataset(
            {"diverging": ((), mix(lambda name: fits.samples[name].diverging))}, {}
        ),
        constant_data=xr.Dataset(
            {
                "count": (cell, count),
                "estimate": (cell, estimate.reshape(count.shape)),
                "current": ("arm", data.current),
                "noise": noise,
                "trials": float(np.median(data.rows.size)) if data.kind == "binomial" else 1.0,
                "baseline": _baseline(data, design, draws.mean(0)),
                "scale": frame_of(design, data.controlled).size,
            },
            coords,
        ),
        _source=table.path,
    )
    return Curves(fit, {name: curves[name].mean((0, 1)) for name in fits.plausible})


def change_advice(fit: Fit, change: str) -> list[str]:
    """A plain statement of whether the data show `change`: "decay" or "recovery"."""
    if fit.change_detected is None:
        return [f"Only a flat curve was fitted, so the fit says nothing about {change}."]
    if fit.settings["model_hash"] and not fit.change_detected:
        return [f"The data show no {change} that your prior captures: a flat curve does as well."]
    if not fit.change_detected:
        return [
            f"The data show no {change}: a flat curve predicts held-out rows as well as any "
            f"other shape. Any {change} in the curves comes mostly from the prior."
        ]
    weights = sorted(fit.shape_weights.items(), key=lambda pair: -pair[1])
    if fit.shape_weights["flat"] > 0.1:
        change += ", on modest evidence"
    shares = ", ".join(f"{name} {weight:.0%}" for name, weight in weights)
    return [f"The data show {change}: a flat curve predicts them worse. Shape weights: {shares}."]
