"""The one row of a log, if any, that moves its arm's mean by more than a standard error."""

import numpy as np
from scipy import special

from bayesbandit.summaries.log import CurveLog

_LEVEL = 0.01  # the chance that the most extreme of normal rows passes for an outlier


def most_influential(log: CurveLog) -> int | None:
    """Give the position of a row that is both an outlier and influential.

    It is an outlier by Bonferroni's test of the largest residual. It is influential if its DFBETAS
    for its arm's mean is above 1 (Belsley, Kuh and Welsch 1980). A row is an outlier only beside
    the others, so both use the residuals of a fit without it.
    """
    arm, weight = log.rows.arm + 1, log.precision.astype(float)

    def residuals(weight: np.ndarray) -> np.ndarray:
        means = np.bincount(arm, weight * log.value) / np.bincount(arm, weight).clip(1e-300)
        return log.value - means[arm]

    suspect = int(np.abs(weight * residuals(weight)).argmax())
    own_weight, weight[suspect] = weight[suspect], 0
    residual, same_arm = residuals(weight), arm == arm[suspect]
    variance = weight @ residual**2 / max(len(arm) - arm.max() - 1, 1)  # of a row of weight 1
    in_its_arm = (weight * residual)[same_arm]
    variance_of_sum = max(in_its_arm @ in_its_arm, variance * weight[same_arm].sum())

    square = own_weight * residual[suspect] ** 2
    is_outlier = square > special.ndtri(_LEVEL / 2 / len(arm)) ** 2 * variance
    is_influential = own_weight * square > variance_of_sum
    return suspect if is_outlier and is_influential and same_arm.sum() > 1 else None
