"""What the log shows at each age or delay, with no model of the curves."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesbandit.summaries.contrasts import standardised
from bayesbandit.summaries.controls import (
    concurrent_rows,
    controls_have_times,
    other_clocks,
    row_weights,
)
from bayesbandit.summaries.fixed_effects import FixedEffects
from bayesbandit.summaries.log import CONTROL, CurveLog

_FEW = 10  # rows or people in a mean, below which their own spread says too little of its error


class Observed(NamedTuple):
    """Each field is [arm, step]."""

    counts: np.ndarray  # rows, or trials, or estimates of typical precision
    estimate: np.ndarray
    se: np.ndarray


def _times(log: CurveLog) -> list[np.ndarray]:
    """List the factors on which the control group's level may depend."""
    if not controls_have_times(log):
        return [np.zeros(len(log.value), int)]
    return [pd.factorize(log.rows.clock, sort=True)[0], *other_clocks(log)]


def _without_covariates(log: CurveLog, weight: np.ndarray) -> np.ndarray:
    """Adjust each outcome to the average of the named covariates. Their slopes come from rows of
    one arm and step, and from control rows of one time."""
    covariates = standardised(log.rows.covariates.T, len(weight))
    if not covariates.size:
        return log.value
    control = log.rows.arm == CONTROL
    group = log.cell + _times(log)[0] * control if log.controlled else log.cell
    if len(pd.unique(group)) > len(group) / 2:  # too few rows share a step to show a slope
        group = log.rows.arm + 1
    within = FixedEffects([group], weight).residual(covariates)
    weighted = within.T * weight
    slopes = np.linalg.pinv(weighted @ within, 1e-10) @ (weighted @ log.value)
    return log.value - (covariates - np.average(covariates, 0, weight)) @ slopes


def _control_levels(
    log: CurveLog, outcome: np.ndarray, weight: np.ndarray, times: list[np.ndarray]
) -> np.ndarray:
    """Give each row the control group's level at its time. Where rounds seldom hold both groups,
    it is interpolated between the control rows on either side."""
    fit = FixedEffects(times, weight * (log.rows.arm == CONTROL))
    level = np.zeros(len(outcome))
    for factor, effects, totals in zip(times, fit.effects(outcome), fit.totals, strict=True):
        seen = np.flatnonzero(totals)
        level += np.interp(factor, seen, effects[seen])
    return level


def _control_noise(
    log: CurveLog, outcome: np.ndarray, residual: np.ndarray, times: list[np.ndarray]
) -> float:
    """Estimate the variance of a control row whose precision is 1."""
    control = np.flatnonzero(log.rows.arm == CONTROL)
    size = log.precision[control]
    freedom = len(control) - sum(len(pd.unique(each[control])) for each in times)
    if log.kind == "estimates":
        return 1.0
    if freedom >= _FEW:
        return float(size @ residual[control] ** 2 / freedom)
    if log.kind == "binomial":
        rate = np.average(log.value[control], weights=size)
        return float(rate * (1 - rate))
    # With one row at a time, neighbours show the noise (von Neumann et al. 1941).
    changes = np.diff(outcome[control][np.argsort(times[0][control], kind="stable")])
    return float(np.mean(changes**2) / 2 if len(changes) else log.value.var())


def _mean_variances(log: CurveLog, weight: np.ndarray, factor: np.ndarray) -> np.ndarray:
    """Give each row the variance of the control mean at its level, over that of a control row."""
    control = log.rows.arm == CONTROL
    totals = np.bincount(factor, weight * control)
    squares = np.bincount(factor, control * weight**2 / log.precision)
    seen = np.flatnonzero(totals)
    return np.interp(factor, seen, squares[seen] / totals[seen] ** 2)


def _squared_sums(
    cell: np.ndarray, group: np.ndarray, values: np.ndarray, cells: int
) -> np.ndarray:
    """Sum, for each cell, the squares of its groups' sums."""
    codes, pairs = pd.factorize(group.astype(np.int64) * cells + cell)
    return np.bincount(pairs % cells, np.bincount(codes, values) ** 2, cells)


def _shown_rows(log: CurveLog) -> np.ndarray:
    """Find the places of the rows that show an arm's curve with no help from a model."""
    rows, control = log.rows, log.rows.arm == CONTROL
    # Where a new nudge restores only part, the curve is that of a person's first nudge.
    shown = ~control & ((rows.earlier == 0) | (log.restoration == 1))
    if log.controlled:
        compared = np.zeros(len(shown), bool)
        for arm in range(len(log.arms)):
            compared[concurrent_rows(log, arm).at] = True
        for clock in other_clocks(log):
            compared &= (clock >= clock[control].min()) & (clock <= clock[control].max())
        shown &= compared
    return np.flatnonzero(shown)


def observe(log: CurveLog, row_error: np.ndarray) -> Observed:
    """Average the outcome by arm and step, adjusted only for named covariates and propensities,
    and less the control group's mean at the same times. A time with no control group is left out.

    `row_error` [arm, step] is the standard error that the rows' usual noise gives. It stands in
    where a mean has too few rows or events to show its own.
    """
    rows, weight, cells = log.rows, row_weights(log), row_error.size
    outcome = _without_covariates(log, weight)
    at = _shown_rows(log)
    cell = log.cell[at]
    share = weight[at] / np.bincount(cell, weight[at])[cell]

    baseline_variance = np.zeros(cells)
    if log.controlled:
        times = _times(log)
        effect = outcome - _control_levels(log, outcome, weight, times)
        noise = _control_noise(log, outcome, effect, times)
        for factor in times:
            errors = share * np.sqrt(noise * _mean_variances(log, weight, factor)[at])
            baseline_variance += _squared_sums(cell, factor[at], errors, cells)
        outcome = effect

    mean = np.bincount(cell, share * outcome[at], cells)
    person = rows.unit[at] if rows.unit.any() else np.arange(len(at))
    people = np.bincount(pd.unique(person * cells + cell) % cells, minlength=cells)
    spread = _squared_sums(cell, person, share * (outcome[at] - mean[cell]), cells)
    variance = spread * people / np.maximum(people - 1, 1)
    events = np.bincount(cell, log.value[at] != np.median(log.value), cells)
    few = np.minimum(people, events) < _FEW
    variance[few] = np.maximum(variance, row_error.ravel() ** 2)[few]

    return Observed(
        counts=np.bincount(cell, log.count[at], cells).reshape(row_error.shape),
        estimate=mean.reshape(row_error.shape),
        se=np.sqrt(variance + baseline_variance).reshape(row_error.shape),
    )
