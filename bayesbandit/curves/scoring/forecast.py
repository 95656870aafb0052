"""Predicting a log's later outcomes from curves that were fitted to its earlier ones."""

from typing import NamedTuple

import numpy as np

from bayesbandit.decisions.scoring import share_covered
from bayesbandit.summaries.contrasts import standardised
from bayesbandit.summaries.log import CurveLog
from bayesbandit.summaries.reduction import inverse_propensities

_STRETCH = 30  # rows, at the least


class Forecast(NamedTuple):
    mean: np.ndarray  # [row]
    baseline: np.ndarray  # [row]: the part of it that is not the curve's
    errors: np.ndarray  # [early row], had each been left out of its person's level


def predict(log: CurveLog, curve: np.ndarray, early: np.ndarray) -> Forecast:
    """To each row's `curve`, add what the `early` rows show of its covariates, its person and the
    latest rounds."""
    rows, remainder = log.rows, log.value - curve
    design = np.column_stack([np.ones(len(curve)), standardised(rows.covariates.T, len(curve))])
    by_covariates = design @ np.linalg.lstsq(design[early], remainder[early])[0]

    # Each person has a random level, whose prior is worth so many rows.
    unit, residual = rows.unit[early], (remainder - by_covariates)[early]
    count = np.bincount(unit, minlength=rows.unit.max() + 1)
    total = np.bincount(unit, residual, len(count))
    freedom = max(len(residual) - np.count_nonzero(count), 1)
    within = ((residual - total[unit] / count[unit]) ** 2).sum() / freedom
    prior_rows = within / max(residual.var() - within, 1e-6 * within) if within else 1e6
    by_person = (total / (count + prior_rows))[rows.unit]
    errors = residual - (total[unit] - residual) / (count[unit] - 1 + prior_rows)

    recent = rows.clock[early] >= np.quantile(rows.clock[early], 2 / 3)
    lately = np.average(errors[recent], weights=inverse_propensities(log)[early][recent])
    baseline = by_covariates + by_person + lately
    return Forecast(curve + baseline, baseline, errors)


def covered(
    log: CurveLog, forecast: Forecast, variance: np.ndarray, early: np.ndarray, later: np.ndarray
) -> np.ndarray:
    """Say whether each later row fell in its 90% interval.

    That has the shape of the early errors, widened by the posterior `variance` of the row's curve.
    """
    outcome, mean, size = log.value[later], forecast.mean[later], log.rows.size
    if log.kind == "binomial" and size.max() == 1:
        chance = mean.clip(1e-4, 1 - 1e-4)
        return share_covered(outcome * (1 - chance), np.where(outcome, chance, 1 - chance))
    errors = forecast.errors * np.sqrt(size[early])  # as if each row were of one trial
    low, high = np.quantile(errors, [0.05, 0.95])
    error = (outcome - mean) / np.sqrt(
        1 / size[later] + variance[later] / errors.var().clip(1e-100)
    )
    return 1.0 * ((error >= low) & (error <= high))


def squared_errors(
    log: CurveLog, mean: np.ndarray, round: np.ndarray, later: np.ndarray
) -> np.ndarray:
    """Give each later row's squared error about the level of its stretch of rounds, and 0 for the
    rest. A curve that happens to lean the way of a drift then earns nothing by it."""
    error, size = log.value - mean.clip(*log.bounds), later * log.rows.size
    stretch = round // int(np.ceil(_STRETCH * (round.max() + 1) / len(round)))
    level = np.bincount(stretch, size * error) / np.bincount(stretch, size).clip(1e-100)
    return size * (error - level[stretch]) ** 2
