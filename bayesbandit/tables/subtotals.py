"""Subtotals that neither their name nor their place in the file gives away."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import nnls

_LABELS, _CELLS = 200, 1_000_000  # beyond these, a column names people and not a report's parts
VARIED = 5  # distinct values, which chance seldom matches
STRONG_EVIDENCE = 10  # the sum of log(1 + value) over the values that match
MOSTLY = 0.9  # the share of a label's rows that must add up


def tolerance(values: np.ndarray) -> np.ndarray:
    """Return how far each value may be from its sum. Rounded amounts need not add up exactly."""
    return np.where((values % 1).any(0), 1e-4, 1e-12) * np.abs(values)


def _is_a_sum(total: np.ndarray, others: np.ndarray) -> bool:
    """Tell whether the same two or more columns of `others` add up to it, nine times in ten."""
    allowed = tolerance(total)
    parts = others[:, (others <= (total + allowed)[:, None]).all(0) & others.any(0)]
    testable = len(np.unique(total)) >= VARIED and np.log1p(abs(total)).sum() >= STRONG_EVIDENCE
    if parts.shape[1] < 2 or not testable:
        return False
    try:
        weights = nnls(parts, total, maxiter=50 * parts.shape[1])[0]
    except np.linalg.LinAlgError:  # SciPy 1.13 can fail on columns that are in proportion
        return False
    parts = parts[:, weights > 0.5]
    # Curves of one shape and no noise add up by their sizes alone.
    if parts.shape[1] < 2 or np.linalg.matrix_rank(parts) < 2:
        return False
    return bool((np.abs(parts.sum(1) - total) <= allowed)[total != 0].mean() >= MOSTLY)


def _of_labels(values: np.ndarray, label: Any, key: Any) -> np.ndarray:
    """Mark the rows of a label that is the sum of some other labels under each key, as a campaign
    is of its ads on each day, or all devices are of each."""
    column, labels = pd.factorize(label, use_na_sentinel=False)
    row, keys = pd.factorize(key, use_na_sentinel=False)
    if not 3 <= len(labels) <= _LABELS or len(labels) * len(keys) > _CELLS:
        return np.zeros(len(values), bool)
    grid = np.zeros((len(keys), len(labels)))
    np.add.at(grid, (row, column), values)
    # Sums over many rows to a cell, such as people's, are no lines of a report.
    lines = np.bincount(column) <= 10 * (grid != 0).sum(0)
    is_sum = [
        lines[at] and _is_a_sum(grid[:, at], np.delete(grid, at, 1)) for at in range(len(labels))
    ]
    return np.array(is_sum)[column]


def ends_a_run(values: np.ndarray) -> np.ndarray:
    """Mark the cells [row, column] that are the sum of two or more just above, or just below."""

    def above(column: np.ndarray) -> np.ndarray:
        # Taking such a cell from the running sum before it gives an earlier running sum.
        before = column.cumsum() - column
        return np.isin((before - column).round(6), before.round(6)) & (column != np.roll(column, 1))

    return np.column_stack([above(each) | above(each[::-1])[::-1] for each in values.T])


def _of_periods(values: np.ndarray, arm: pd.Series, arm_round: np.ndarray) -> np.ndarray:
    """Mark an arm's sums over each week or month, which are dated as one of its days."""
    paired = np.bincount(arm_round)[arm_round] == 2
    is_sum = np.zeros(len(values), bool)
    if not 6 <= paired.sum() < 0.7 * len(values):
        return is_sum
    by_arm = np.argsort(pd.factorize(arm)[0], kind="stable")
    is_sum[by_arm] = ends_a_run(values[by_arm, None])[:, 0]
    larger = values == pd.Series(values).groupby(arm_round).transform("max").to_numpy()
    is_sum &= paired & larger & (values >= 20)  # smaller ones add up by chance
    return is_sum & (is_sum.sum() >= MOSTLY * paired.sum() / 2)


def find_subtotals(
    values: np.ndarray, arm: pd.Series, time: pd.Series, breakdowns: pd.DataFrame
) -> np.ndarray:
    """Mark subtotals among the arms, of an arm's periods, or in any of the `breakdowns`.

    Those are columns of text, such as a device, that may split an arm's round into several rows.
    """
    arm_round = pd.MultiIndex.from_arrays([arm, time]).factorize()[0]
    subtotals = _of_labels(values, arm, time) | _of_periods(values, arm, arm_round)
    if np.bincount(arm_round).max(initial=0) >= 3:
        for _, column in breakdowns.items():
            subtotals |= _of_labels(values, column, arm_round)
    return subtotals
