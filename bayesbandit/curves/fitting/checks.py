"""The summaries against what the curves predict, and warnings of what a log cannot show."""

import itertools

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view
from scipy import special, stats

from bayesbandit.core.errors import listing
from bayesbandit.curves.fitting.mixture import Mixture
from bayesbandit.models.curves import MISFIT
from bayesbandit.results.doubts import Doubt, Gravity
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


def _unexpected_turns(mixture: Mixture) -> list[Doubt]:
    summaries, arms = mixture.reduced.summaries, np.array(mixture.log.arms)
    scores, better = np.zeros((len(arms), 3)), mixture.log.better
    for arm in range(len(arms)):
        at = np.flatnonzero(summaries.arm == arm)
        scores[arm] = _turns(better * summaries.estimate[at], summaries.covariance[np.ix_(at, at)])
    humps, dips, falls = -special.ndtri(0.002 / len(arms)) < scores.T
    falls &= mixture.setup.axis.rising & ~humps & ~dips
    up, down = ("rise", "fall")[::better]
    cases = [
        (humps, f"{up} and then {down}", ""),
        (dips, f"{down} and then {up}", ""),
        (falls, f"{down} with rest", "Items that were rested for doing badly would look the same."),
    ]
    return [
        Doubt(
            Gravity.MODEL,
            f"The data for {listing(arms[shown], 4)} {how}, which the fitted shapes do not expect.",
            "Try --shape smooth.",
            evidence,
        )
        for shown, how, evidence in cases
        if shown.any()
    ]


def _misfit(mixture: Mixture) -> Doubt:
    setup = mixture.setup
    cause = "No fitted shape follows the data closely."
    if setup.spec.whole_prior is not None:
        cause = "Your prior and the log conflict: none of its curves follows the data closely."
        cure = "Widen it, or fit without --model to see what it lacks."
    elif setup.spec.informed:
        cure = "The prior that was given may be the cause, so fit without it to see."
    elif "smooth" in setup.asked:
        cure = (
            "See where the report's points leave its curves, and give a kernel that follows them."
        )
    else:
        cure = "Try --shape smooth, or --shape monotone."
    evidence = f"The intervals may miss, and so may what is said of later {setup.axis.name}s."
    return Doubt(Gravity.MODEL, cause, cure, evidence)


def shape_doubts(mixture: Mixture, fitted: np.ndarray) -> list[Doubt]:
    """Check the `fitted` mean curves against the log. The more particular cure comes first."""
    doubts = _sudden_changes(mixture, fitted)
    doubts += _unexpected_turns(mixture) if mixture.setup.monotone else []
    doubts += [_misfit(mixture)] if _misfits(mixture) else []
    if mixture.fits.rough:
        doubts.append(
            Doubt(
                Gravity.NOTE,
                "The shapes' weights are rough in this fit, and so is the chance of a change.",
                "Name one --shape to avoid the weighing.",
                "That can happen with many arms, or with a cliff.",
            )
        )
    return doubts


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


def _sudden_changes(mixture: Mixture, fitted: np.ndarray) -> list[Doubt]:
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
    cause = f"The data change more suddenly than the fitted curve for {', '.join(cliffs[:4])}."
    return [Doubt(Gravity.MODEL, cause, "Try --shape step.")]


def staggered(log: CurveLog) -> bool:
    """Say whether the arms ran on different dates: one was absent for over a fifth of the log's
    span, and their average dates lie over a tenth of it apart."""
    dates = pd.Series(log.rows.clock).groupby(log.rows.arm)
    span, shortest = np.ptp(log.rows.clock), (dates.max() - dates.min()).min()
    return log.timed and bool(span - shortest > span / 5 and np.ptp(dates.mean()) > span / 10)


def _confounding(log: CurveLog, step: str) -> Doubt:
    if log.controlled:
        return Doubt(
            Gravity.DESIGN,
            "The control group was not seen on the dates of most nudges.",
            "Keep a control group running beside them.",
            "A drift in the outcome could then pass for their effect.",
        )
    if not log.timed:
        why, cure = "the log has no times", "Give --time if you have it."
    elif step == "age":
        why, cure = "they move together", "Add a control group, or start nudges on many dates."
    else:
        why, cure = "they move together", "Vary the rests throughout the pilot."
    return Doubt(
        Gravity.CAUTION,
        f"A drift in the outcome would look like a change with {step}.",
        cure,
        f"{step.capitalize()} and date cannot be told apart: {why}, and there is no control group.",
    )


def design_doubts(log: CurveLog, reduced: Reduced, step: str) -> list[Doubt]:
    """`step` is the family's word for it: "age" or "delay"."""
    doubts = [_confounding(log, step)] if reduced.confounded and log.kind != "estimates" else []
    if 1 < reduced.units < _FEW_UNITS:
        doubts.append(
            Doubt(
                Gravity.CAUTION,
                f"The log has only {reduced.units} units or creatives, and others may differ.",
                f"Run the next pilot with {_FEW_UNITS} or more.",
                "So few can hardly show how much they vary.",
            )
        )
    weights = inverse_propensities(log)
    if (effective := weights.sum() ** 2 / (weights @ weights)) < len(weights) / 4:
        doubts.append(
            Doubt(
                Gravity.CAUTION,
                "A few unlikely choices carry much of the weight.",
                "Keep every choice's chance well above 0, as --floor does in `next`.",
                f"The {len(weights):,} rows are worth about {effective:,.0f}.",
            )
        )
    return doubts
