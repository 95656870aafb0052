"""A treatment against its absence, by the estimators of micro-randomised trials.

Differences are by weighted and centred least squares (Boruvka et al. 2018, JASA 113), and ratios
by the estimator of marginal excursion effects (Qian et al. 2021, Biometrika 108).
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

_FEW = 20  # clusters, below which a standard error is never less than that of independent rows


class Contrast(NamedTuple):
    """The rows of one treatment and of its absence."""

    outcome: np.ndarray
    sent: np.ndarray
    weight: np.ndarray
    step: np.ndarray  # along which the effect may change; 0 where nothing was sent
    covariates: np.ndarray  # [row, feature], with a constant first
    clocks: np.ndarray  # [row, clock], along which the baseline may drift
    clusters: np.ndarray
    people: bool  # whether the clusters are units, not rounds
    traits: np.ndarray = np.zeros((0, 0))  # [row, feature], with which the effect may change

    @property
    def centred(self) -> np.ndarray:
        return self.sent - np.average(self.sent, weights=self.weight)


class Estimates(NamedTuple):
    """The effect's terms come last."""

    value: np.ndarray
    covariance: np.ndarray

    def of(self, contrast: np.ndarray) -> tuple[float, float]:
        variance = max(contrast @ self.covariance @ contrast, 0)
        return float(contrast @ self.value), float(np.sqrt(variance))

    def term(self, at: int) -> tuple[float, float]:
        return self.of(np.eye(len(self.value))[at])


def _sandwich(
    rows: Contrast, value: np.ndarray, slope: np.ndarray, scores: np.ndarray
) -> Estimates:
    """For the root of the estimating equations scores.sum(0), whose derivative is -`slope`."""
    bread = np.linalg.pinv(slope, 1e-12)
    alone = bread @ scores.T @ scores @ bread.T * len(scores) / max(len(scores) - len(value), 1)
    sums = np.column_stack([np.bincount(rows.clusters, each) for each in scores.T]) @ bread.T
    together = sums.T @ sums * len(sums) / max(len(sums) - 1, 1)
    if rows.people and len(sums) >= _FEW:
        return Estimates(value, together)
    return Estimates(value, max(alone, together, key=lambda each: each[-1, -1]))


def regressors(
    rows: Contrast, by_step: bool, moderated: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """Those of the baseline, and those of the effect."""
    ones = np.ones((len(rows.sent), 1))
    if not by_step:
        return rows.covariates, np.hstack([ones, rows.traits]) if moderated else ones
    return np.hstack([rows.covariates, rows.clocks]), np.column_stack([ones, rows.step])


def difference(rows: Contrast, by_step: bool, moderated: bool = False) -> Estimates:
    baseline, effect = regressors(rows, by_step, moderated)
    # With a constant and the age among the baseline's regressors, centring `sent` changes nothing.
    x = np.hstack([baseline, rows.sent[:, None] * effect])
    del baseline, effect  # these columns are the peak of a large fit's memory
    weighted = x * rows.weight[:, None]
    slope = weighted.T @ x
    value = np.linalg.pinv(slope, 1e-12) @ (weighted.T @ rows.outcome)
    weighted *= (rows.outcome - x @ value)[:, None]
    return _sandwich(rows, value, slope, weighted)


def log_ratio(rows: Contrast, by_step: bool, moderated: bool = False) -> Estimates | None:
    """None if a group has no successes, or Newton's method finds no root."""
    if not (rows.outcome[rows.sent].any() and rows.outcome[~rows.sent].any()):
        return None
    baseline, effect = regressors(rows, by_step, moderated)
    width, given = baseline.shape[1], rows.sent[:, None] * effect
    mean = np.average(effect[rows.sent], 0, rows.weight[rows.sent])
    centre = (effect if moderated else mean) * (rows.sent - rows.centred)[:, None]
    instruments = np.hstack([baseline, given - centre])
    del effect, centre
    instruments *= rows.weight[:, None]
    value = np.zeros(instruments.shape[1])
    value[0] = np.log(rows.outcome.mean())
    for _ in range(60):
        rate = np.exp((baseline @ value[:width]).clip(max=50))
        undone = rows.outcome * np.exp((-given @ value[width:]).clip(max=50))
        parts = (baseline, rate), (given, undone)
        slope = np.hstack([instruments.T @ (x * by[:, None]) for x, by in parts])
        move = np.linalg.pinv(slope, 1e-12) @ (instruments.T @ (undone - rate))
        if np.abs(move).max() < 1e-6:
            instruments *= (undone - rate)[:, None]
            return _sandwich(rows, value, slope, instruments)
        value += move / max(np.abs(move).max(), 1)
    return None


def standardised(columns: Iterable[np.ndarray], rows: int) -> np.ndarray:
    """[row, column], without those that are constant or repeat another."""
    kept: list[np.ndarray] = []
    for column in filter(np.ptp, columns):
        if not any(np.array_equal(column, other) for other in kept):
            kept.append(column)
    return np.reshape([(each - each.mean()) / each.std() for each in kept], (-1, rows)).T
