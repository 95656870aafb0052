"""The summaries against what the curves predict, and warnings of what a log cannot show."""

import itertools

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view
from scipy import special, stats

from bayesbandit.core.errors import listing
from bayesbandit.curves.fitting.mixture import Mixture
from bayesbandit.models.curves import MISFIT
from bayesbandit.results.intervals import interval
from bayesbandit.summaries.log import CurveLog
from bayesbandit.summaries.reduction import Reduced, Summaries, inverse_propensities

_FEW_UNITS = 10
_UNLIKELY = 0.01  # a p-value


def predictive_table(summaries: Summaries, replicated: np.ndarray) -> pd.DataFrame:
    count = len(summaries.arm)
    predicted = interval(replicated.reshape(-1, count))
    inside = (predicted.lower <= summaries.estimate) & (summaries.estimate <= predicted.upper)
    # The posterior has seen these means, so more than 90% inside is no sign of trouble.
    row = {
        "check": "Share of observed means inside their 90% predictive interval",
        "observed": inside.mean(),
        "lower": stats.binom.ppf(0.1, count, 0.9) / count,
        "upper": 1.0,
    }
    return pd.DataFrame([row])


def _turns(estimate: np.ndarray, covariance: np.ndarray) -> tuple[float, float, float]:
    """Say in standard errors how clearly one arm's summaries rise and then fall, fall and then
    rise, and fall. Each compares the averages of stretches, so a monotone curve shows no turn."""
    count, precision = len(estimate), 1 / covariance.diagonal()

    def rise(start: int, cut: int, stop: int) -> float:
        contrast = np.zeros(count)
        contrast[start:cut] = -precision[start:cut] / precision[start:cut].sum()
        contrast[cut:stop] = precision[cut:stop] / precision[cut:stop].sum()
        return float(contrast @ estimate / np.sqrt(contrast @ covariance @ contrast))

    hump = dip = 0.0
    for one, other in itertools.combinations(range(1, count), 2):
        early, late = rise(0, one, other), rise(one, other, count)
        hump, dip = max(hump, min(early, -late)), max(dip, min(-early, late))
    return hump, dip, max((-rise(0, cut, count) for cut in range(1, count)), default=0.0)


def _misfits(mixture: Mixture) -> bool:
    """Say whether the best curves miss the summaries by more than chance explains, or follow them
    only by straying from their formula further than its prior allows nine times in ten."""
    draws, observed = mixture.fits.posterior, mixture.pilot.observed
    residuals = observed.estimates - mixture.expected(draws)[:, ::10]
    at_the_mean = observed.errors.chi_squared(residuals.mean((0, 1)))
    # This is the effective number of parameters, as in the deviance information criterion.
    parameters = (observed.errors.whitened(residuals) ** 2).sum((2, 3)).mean() - at_the_mean
    freedom = max(len(mixture.reduced.summaries.arm) - parameters, 1)
    if special.chdtrc(freedom, at_the_mean) < _UNLIKELY:
        return True
    spec = mixture.setup.spec
    if spec.whole_prior is not None or spec.informed:
        return False  # their conflict with the log has its own check
    misfits = {x: sites["misfit"] / spec.shapes[x].looseness for x, sites in draws.by_shape.items()}
    share = draws.mix(misfits)[..., : mixture.arms] / draws.site("size")[..., None]
    usual = MISFIT.median * np.exp(special.ndtri(0.9) * MISFIT.log_sd)
    return bool(np.quantile(share, 0.25, (0, 1)).max() > usual)


def _unexpected_turns(mixture: Mixture) -> list[str]:
    summaries, arms = mixture.reduced.summaries, np.array(mixture.log.arms)
    scores = np.zeros((len(arms), 3))
    for arm in range(len(arms)):
        at = np.flatnonzero(summaries.arm == arm)
        scores[arm] = _turns(summaries.estimate[at], summaries.covariance[np.ix_(at, at)])
    humps, dips, falls = -special.ndtri(0.002 / len(arms)) < scores.T
    falls &= mixture.setup.axis.rising & ~humps & ~dips
    cases = [
        (humps, "rise and then fall", ""),
        (dips, "fall and then rise", ""),
        (falls, "fall with rest", " Items that were rested for doing badly would look the same."),
    ]
    return [
        f"The data for {listing(arms[shown], 4)} {how}, which the fitted shapes do not expect, so "
        f"the curves and the advice may mislead. Try --shape smooth.{caution}"
        for shown, how, caution in cases
        if shown.any()
    ]


def shape_warnings(mixture: Mixture) -> list[str]:
    setup = mixture.setup
    warnings = _unexpected_turns(mixture) if setup.monotone else []
    if _misfits(mixture):
        advice = "" if warnings or "smooth" in setup.asked else " Try --shape monotone or smooth."
        if setup.spec.informed:
            advice = " The prior that was given may be the cause: fit without it to see."
        warnings.append(
            "No fitted shape follows the data closely, so the intervals may miss, and so may what "
            f"is said of later {setup.axis.name}s.{advice}"
            if setup.spec.whole_prior is None
            else "Your prior and the log conflict: none of its curves follows the data closely, "
            "so the intervals may miss. Widen it, or fit without --model to see what it lacks."
        )
    if mixture.fits.rough:
        warnings.append(
            "The shapes' weights are rough in this fit, as they can be with many arms or a cliff, "
            "and so is the chance of a change."
        )
    return warnings


def _cliff(estimate: np.ndarray, error: np.ndarray, fitted: np.ndarray, level: float) -> int | None:
    """Find where one arm's means jump by clearly more than its curve does. The three means on each
    side must lie closer together than the sides do, so that a wild mean or a slope is no cliff."""
    if len(estimate) < 6:
        return None
    residuals = sliding_window_view(estimate - fitted, 6)
    errors = sliding_window_view(error, 6)[:, 1:5]
    jump = (residuals[:, 3:5].sum(1) - residuals[:, 1:3].sum(1)) / np.linalg.norm(errors, axis=1)
    upward = np.sign(jump)[:, None] * sliding_window_view(estimate, 6)
    before, after = upward[:, :3], upward[:, 3:]
    sides_apart = after.min(1) - before.max(1) > np.ptp(before, 1) + np.ptp(after, 1)
    jump = np.abs(jump) * sides_apart
    # Good and bad days can scatter the means far beyond their errors. Then the scatter is the
    # yardstick, and its median deviation has about a third of the usual degrees of freedom.
    steps = np.diff((estimate - fitted) / error) / np.sqrt(2)
    scatter = max(stats.median_abs_deviation(steps, scale="normal"), 1)
    bar = scatter * stats.t.isf(level, len(steps) / 3 if scatter > 1.5 else np.inf)
    return int(jump.argmax()) + 3 if jump.max() > bar else None


def sudden_changes(mixture: Mixture, fitted: np.ndarray) -> list[str]:
    """A cliff between two splines' knots hardly shows in the summaries, so look at every step."""
    reduced, arms, axis = mixture.reduced, mixture.log.arms, mixture.setup.axis
    cliffs = []
    seen = (reduced.counts > 0) & (reduced.error > 0)
    for arm, at in enumerate(map(np.flatnonzero, seen)):
        means, errors = reduced.observed[arm, at], reduced.error[arm, at]
        if cliff := _cliff(means, errors, fitted[arm, at], 0.01 / max(seen.sum(), 1)):
            cliffs.append(f"{arms[arm]!r} near {axis.name} {axis.first + at[cliff]}")
    if not cliffs or "step" in mixture.setup.asked:
        return []
    return [
        f"The data change more suddenly than the fitted curve for {', '.join(cliffs[:4])}, so the "
        "band and the advice may be wrong. Try --shape step."
    ]


def staggered(log: CurveLog) -> bool:
    """Say whether the arms ran on different dates: one was absent for over a fifth of the log's
    span, and their average dates lie over a tenth of it apart."""
    dates = pd.Series(log.rows.clock).groupby(log.rows.arm)
    span, shortest = np.ptp(log.rows.clock), (dates.max() - dates.min()).min()
    return log.timed and bool(span - shortest > span / 5 and np.ptp(dates.mean()) > span / 10)


def design_warnings(log: CurveLog, reduced: Reduced, step: str) -> list[str]:
    """`step` is the family's word for it: "age" or "delay"."""
    warnings = []
    if reduced.confounded and log.controlled:
        warnings.append(
            "The control group was not seen on the dates of most nudges, so a drift in the outcome "
            "could pass for their effect. Keep a control group running beside them."
        )
    elif reduced.confounded and log.kind != "estimates":
        cause = "they move together in this log" if log.timed else "the log has no times"
        fix = "" if log.timed else "Give --time if you have it. "
        if step == "age":
            fix += "A control group, or nudges that start on many dates, would part them."
        warnings.append(
            f"{step.capitalize()} and date cannot be told apart: {cause}, and there is no control "
            f"group. A drift in the outcome would look like a change with {step}."
            + f" {fix}".rstrip()
        )
    if 1 < reduced.units < _FEW_UNITS:
        warnings.append(
            f"With only {reduced.units} units or creatives, the log can hardly show how much "
            "they differ. The intervals may not hold for others."
        )
    weights = inverse_propensities(log)
    if (effective := weights.sum() ** 2 / (weights @ weights)) < len(weights) / 4:
        warnings.append(
            f"A few unlikely choices carry much of the weight, so the {len(weights):,} rows are "
            f"worth about {effective:,.0f}. Keep every choice's chance well above 0."
        )
    return warnings
