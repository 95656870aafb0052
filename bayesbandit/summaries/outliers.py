"""The few rows of a log, if any, that each move their arm's mean by more than a standard error."""

import numpy as np
from scipy import special

from bayesbandit.summaries.log import CurveLog

_LEVEL = 0.01  # the chance that the most extreme of normal rows passes for an outlier
_MOST = 5  # rows


def influential_outliers(log: CurveLog) -> np.ndarray:
    """Give the positions of the rows that are both outliers and influential, the worst first.

    A row is an outlier by Bonferroni's test of the largest residual. It is influential if its
    DFBETAS for its arm's mean is above 1 (Belsley, Kuh and Welsch 1980). Outliers can hide each
    other, so the suspects are all set aside, and put back from the mildest until one stands out
    (Rosner 1983). Estimates bring their own errors, against which the fit's checks find a wild one.
    """
    if log.kind == "estimates":
        return np.zeros(0, int)
    arm, weight = log.rows.arm + 1, log.precision.astype(float)

    def residuals(weight: np.ndarray) -> np.ndarray:
        means = np.bincount(arm, weight * log.value) / np.bincount(arm, weight).clip(1e-300)
        return log.value - means[arm]

    pull, count = np.abs(weight * residuals(weight)), min(_MOST, max(len(arm) // 20, 1))
    suspects = np.argpartition(-pull, count)[:count]
    suspects = suspects[np.argsort(-pull[suspects], kind="stable")]
    others = weight.copy()
    others[suspects] = 0
    residual = residuals(others)
    squares, rows = others @ residual**2, len(arm) - count
    arm_squares, arm_weight = np.bincount(arm, (others * residual) ** 2), np.bincount(arm, others)
    bar = special.ndtri(_LEVEL / 2 / len(arm)) ** 2

    for rank in reversed(range(count)):
        at = suspects[rank]
        square, own = weight[at] * residual[at] ** 2, arm[at]
        if not arm_weight[own]:  # nothing is left to compare it with
            continue
        variance = squares / max(rows - len(arm_weight), 1)  # of a row of weight 1
        variance_of_sum = max(arm_squares[own], variance * arm_weight[own])
        if square > bar * variance and weight[at] * square > variance_of_sum:
            return suspects[: rank + 1]
        squares, rows = squares + square, rows + 1
        arm_squares[own] += weight[at] * square
    return suspects[:0]
