"""Predicting a log's later outcomes from curves that were fitted to its earlier ones."""

import numpy as np

from bayesbandit.decisions.scoring import share_inside
from bayesbandit.summaries.contrasts import standardised
from bayesbandit.summaries.log import CurveLog
from bayesbandit.summaries.reduction import inverse_propensities

_STRETCH = 30  # rows, at the least


def baselines(log: CurveLog, curve: np.ndarray, early: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """[row]: what the covariates, the person and the latest rounds add to its `curve`, as the
    `early` rows show. And those rows' errors, had each been left out of its person's level."""
    rows, left = log.rows, log.value - curve
    x = np.column_stack([np.ones(len(left)), standardised(rows.covariates.T, len(left))])
    found = x @ np.linalg.lstsq(x[early], left[early])[0]
    unit, miss = rows.unit[early], (left - found)[early]
    count = np.bincount(unit, minlength=rows.unit.max() + 1)
    total = np.bincount(unit, miss, len(count))
    within = ((miss - (total / count.clip(1))[unit]) ** 2).sum() / max(
        len(miss) - np.count_nonzero(count), 1
    )
    borrowed = within / max(miss.var() - within, 1e-6 * within) if within else 1e6
    errors = miss - (total[unit] - miss) / (count[unit] - 1 + borrowed)
    recent = rows.clock[early] >= np.quantile(rows.clock[early], 2 / 3)
    level = np.average(errors[recent], weights=inverse_propensities(log)[early][recent])
    return found + (total / (count + borrowed))[rows.unit] + level, errors


def inside(
    log: CurveLog,
    mean: np.ndarray,
    doubt: np.ndarray,
    errors: np.ndarray,
    early: np.ndarray,
    later: np.ndarray,
) -> np.ndarray:
    """[later row]: whether it fell in its 90% interval. That has the shape of the early `errors`,
    widened by the `doubt` about its curve, a variance."""
    value, size = log.value[later], log.rows.size
    if log.kind == "binomial" and size.max() == 1:
        chance = mean[later].clip(1e-4, 1 - 1e-4)
        return share_inside(value * (1 - chance), np.where(value, chance, 1 - chance))
    scale = size**-0.5
    spread = np.sqrt(scale[later] ** 2 + doubt[later] / (errors / scale[early]).var().clip(1e-100))
    low, high = np.quantile(errors / scale[early], [0.05, 0.95])
    miss = (value - mean[later]) / spread
    return 1.0 * ((miss >= low) & (miss <= high))


def squared_errors(
    log: CurveLog, mean: np.ndarray, round: np.ndarray, later: np.ndarray
) -> np.ndarray:
    """[row], about the level of its stretch of rounds. A curve that happens to lean the way of a
    drift then earns nothing by it."""
    miss, size = log.value - mean.clip(*log.bounds), later * log.rows.size
    stretch = round // int(np.ceil(_STRETCH * (round.max() + 1) / len(round)))
    level = np.bincount(stretch, size * miss) / np.bincount(stretch, size).clip(1e-100)
    return size * (miss - level[stretch]) ** 2
