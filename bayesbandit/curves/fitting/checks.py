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
    """In standard errors, how clearly one arm's summaries rise and then fall, fall and then rise,
    and fall. Each compares the averages of stretches, so a monotone curve shows no turn."""
    count, precision = len(estimate), 1 / covariance.diagonal()

    def gain(*edges: int) -> float:
        contrast = np.zeros(count)
        for sign, part in zip((-1, 1), map(slice, edges, edges[1:]), strict=True):
            contrast[part] = sign * precision[part] / precision[part].sum()
        return float(contrast @ estimate / np.sqrt(contrast @ covariance @ contrast))

    cuts = itertools.combinations(range(1, count), 2)
    legs = [(gain(0, one, other), -gain(one, other, count)) for one, other in cuts]
    return (
        max(map(min, legs), default=0.0),
        -min(map(max, legs), default=0.0),
        -min((gain(0, cut, count) for cut in range(1, count)), default=0.0),
    )


def _misfits(mixture: Mixture) -> bool:
    """Whether the best curves miss the summaries by more than chance explains, or follow them only
    by straying from their formula further than its prior allows nine times in ten."""
    draws, (estimates, errors, *_) = mixture.fits.posterior, mixture.pilot.observed
    expected = mixture.expected(draws)[:, ::10]
    least = errors.chi_squared(estimates - expected.mean((0, 1)))
    fitted = (errors.whitened(estimates - expected) ** 2).sum((2, 3)).mean() - least
    if special.chdtrc(max(len(mixture.reduced.summaries.arm) - fitted, 1), least) < _UNLIKELY:
        return True
    chosen = mixture.setup.chosen
    if chosen.own is not None or chosen.informed:  # their conflict with the log has its own check
        return False
    loose = {
        name: x["misfit"] / chosen.shapes[name].looseness for name, x in draws.by_shape.items()
    }
    share = draws.mix(loose)[..., : mixture.arms] / draws.site("size")[..., None]
    usual = MISFIT.median * np.exp(special.ndtri(0.9) * MISFIT.log_sd)
    return bool(np.quantile(share, 0.25, (0, 1)).max() > usual)


def shape_warnings(mixture: Mixture) -> list[str]:
    fits, setup, arms = mixture.fits, mixture.setup, mixture.log.arms
    summaries, warnings = mixture.reduced.summaries, []
    own = (np.flatnonzero(summaries.arm == arm) for arm in range(len(arms)))
    turns = np.array(
        [_turns(summaries.estimate[at], summaries.covariance[np.ix_(at, at)]) for at in own]
    )
    shown = turns > -special.ndtri(0.002 / len(arms))
    shown[:, 2] &= setup.axis.rising & ~shown[:, :2].any(1)
    for found, how in zip(
        shown.T, ("rise and then fall", "fall and then rise", "fall with rest"), strict=True
    ):
        if found.any() and setup.one_way:
            warnings.append(
                f"The data for {listing(np.array(arms)[found], 4)} {how}, which the fitted shapes "
                "do not expect, so the curves and the advice may mislead. Try --shape smooth."
                + " Items that were rested for doing badly would look the same."
                * ("rest" in how)
            )
    if _misfits(mixture):
        advice = "" if warnings or "smooth" in setup.asked else " Try --shape monotone or smooth."
        if setup.chosen.informed:
            advice = " The prior that was given may be the cause: fit without it to see."
        warnings.append(
            "No fitted shape follows the data closely, so the intervals may miss, and so may what "
            f"is said of later {setup.axis.name}s.{advice}"
            if setup.chosen.own is None
            else "Your prior and the log conflict: none of its curves follows the data closely, "
            "so the intervals may miss. Widen it, or fit without --model to see what it lacks."
        )
    if fits.rough:
        warnings.append(
            "The shapes' weights are rough in this fit, as they can be with many arms or a cliff, "
            "and so is the chance of a change."
        )
    return warnings


def _cliff(estimate: np.ndarray, error: np.ndarray, fitted: np.ndarray, level: float) -> int | None:
    """Where one arm's means jump by clearly more than its curve does. The three means on each side
    must lie closer together than the sides do, so that a wild mean or a slope is no cliff."""
    if len(estimate) < 6:
        return None
    off, means, errors = (
        sliding_window_view(each, 6) for each in (estimate - fitted, estimate, error)
    )
    jump = (off[:, 3:5].sum(1) - off[:, 1:3].sum(1)) / np.linalg.norm(errors[:, 1:5], axis=1)
    signed = np.sign(jump)[:, None] * means
    before, after = signed[:, :3], signed[:, 3:]
    jump = np.abs(jump) * (after.min(1) - before.max(1) > np.ptp(before, 1) + np.ptp(after, 1))
    # Good and bad days can scatter the means far beyond their errors. Then the scatter is the
    # yardstick, and its median deviation has about a third of the usual degrees of freedom.
    steps = np.diff((estimate - fitted) / error) / np.sqrt(2)
    scatter = max(stats.median_abs_deviation(steps, scale="normal"), 1)
    bar = scatter * stats.t.isf(level, len(steps) / 3 if scatter > 1.5 else np.inf)
    return int(jump.argmax()) + 3 if jump.max() > bar else None


def sudden_changes(mixture: Mixture, fitted: np.ndarray, labels: list[str]) -> list[str]:
    """A cliff between two splines' knots hardly shows in the summaries. `labels` name the steps."""
    reduced, arms, found = mixture.reduced, mixture.log.arms, []
    seen = (reduced.counts > 0) & (reduced.error > 0)
    for arm, at in enumerate(map(np.flatnonzero, seen)):
        means, errors = reduced.observed[arm, at], reduced.error[arm, at]
        if cliff := _cliff(means, errors, fitted[arm, at], 0.01 / max(seen.sum(), 1)):
            found.append(f"{arms[arm]!r} near {labels[at[cliff]]}")
    if not found or "step" in mixture.setup.asked:
        return []
    return [
        f"The data change more suddenly than the fitted curve for {', '.join(found[:4])}, so the "
        "band and the advice may be wrong. Try --shape step."
    ]


def staggered(log: CurveLog) -> bool:
    """Whether the arms ran on different dates: one was absent for over a fifth of the log's span,
    and their average dates lie over a tenth of it apart."""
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
    if (worth := weights.sum() ** 2 / (weights @ weights)) < len(weights) / 4:
        warnings.append(
            f"A few unlikely choices carry much of the weight, so the {len(weights):,} rows are "
            f"worth about {worth:,.0f}. Keep every choice's chance well above 0."
        )
    return warnings
