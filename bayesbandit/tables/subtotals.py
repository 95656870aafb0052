"""Subtotals that neither their name nor their place in the file gives away."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import nnls

_LABELS, _CELLS = 200, 1_000_000  # beyond these, a column names people and not a report's parts
VARIED, LARGE = 5, 10  # distinct values, and the sum of their logs, which chance seldom matches
MOSTLY = 0.9  # the share of a label's rows that must add up


def slack(values: np.ndarray) -> np.ndarray:
    """For each column of values. Amounts that were rounded need not add up exactly."""
    return np.where((values % 1).any(0), 1e-4, 1e-12) * np.abs(values)


def _is_a_sum(whole: np.ndarray, others: np.ndarray) -> bool:
    """Whether the same two or more columns add up to it, nine times in ten."""
    room = slack(whole)
    parts = others[:, (others <= (whole + room)[:, None]).all(0) & others.any(0)]
    if parts.shape[1] < 2 or len(np.unique(whole)) < VARIED or np.log1p(abs(whole)).sum() < LARGE:
        return False
    try:
        parts = parts[:, nnls(parts, whole, maxiter=50 * parts.shape[1])[0] > 0.5]
    except np.linalg.LinAlgError:  # SciPy 1.13 can fail on columns that are in proportion
        return False
    # Curves of one shape and no noise add up by their sizes alone.
    if parts.shape[1] < 2 or np.linalg.matrix_rank(parts) < 2:
        return False
    return bool((np.abs(parts.sum(1) - whole) <= room)[whole != 0].mean() >= MOSTLY)


def of_labels(values: np.ndarray, label: Any, key: Any) -> np.ndarray:
    """[row]: those of a label that is the sum of some other labels under each key, as a campaign is
    of its ads on each day, or all devices are of each."""
    (column, labels), (row, keys) = (
        pd.factorize(each, use_na_sentinel=False) for each in (label, key)
    )
    if not 3 <= len(labels) <= _LABELS or len(labels) * len(keys) > _CELLS:
        return np.zeros(len(values), bool)
    grid = np.zeros((len(keys), len(labels)))
    np.add.at(grid, (row, column), values)
    # Sums over many rows to a cell, such as people's, are no lines of a report.
    lines = np.bincount(column) <= 10 * (grid != 0).sum(0)
    found = [
        lines[at] and _is_a_sum(grid[:, at], np.delete(grid, at, 1)) for at in range(len(labels))
    ]
    return np.array(found)[column]


def ends_a_run(values: np.ndarray) -> np.ndarray:
    """[row, column]: whether it is the sum of two or more rows just above it, or just below."""

    def above(column: np.ndarray) -> np.ndarray:
        before = column.cumsum() - column
        return np.isin((before - column).round(6), before.round(6)) & (column != np.roll(column, 1))

    return np.column_stack([above(each) | above(each[::-1])[::-1] for each in values.T])


def of_periods(values: np.ndarray, arm: pd.Series, key: np.ndarray) -> np.ndarray:
    """[row]: an arm's sums over each week or month, dated as one of its days. `key` is a code for
    the arm and the day."""
    twice, found = np.bincount(key)[key] == 2, np.zeros(len(values), bool)
    if not 6 <= twice.sum() < 0.7 * len(values):
        return found
    order = np.argsort(pd.factorize(arm)[0], kind="stable")
    found[order] = ends_a_run(values[order, None])[:, 0]
    larger = values == pd.Series(values).groupby(key).transform("max").to_numpy()
    found &= twice & larger & (values >= 20)  # smaller ones add up by chance
    return found & (found.sum() >= MOSTLY * twice.sum() / 2)
