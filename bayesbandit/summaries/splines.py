"""Each curve's linear B-splines, in the root of the step, since curves change fastest early on."""

import numpy as np
import pandas as pd

from bayesbandit.summaries.log import CurveLog

_SUMMARIES = 2_000  # beyond which arms get fewer than six, since their covariance is dense


def most_knots(arms: int) -> int:
    """Fewer than six could not tell an arm's two ends and its half-life from a departure."""
    fewest = np.clip(_SUMMARIES // arms, 3, 6)
    return int(np.clip(160 // arms, fewest, 10))


def _evenly_in_the_root(steps: np.ndarray, count: int) -> np.ndarray:
    """Pick so many of some sorted steps, from the first to the last."""
    roots = np.sqrt(steps)
    picked = [0] if count else []
    for remaining in range(count - 1, 0, -1):
        target = roots[picked[-1]] + (roots[-1] - roots[picked[-1]]) / remaining
        nearest = np.abs(roots - target).argmin()
        picked.append(np.clip(nearest, picked[-1] + 1, len(steps) - remaining))
    return steps[picked]


def choose_knots(log: CurveLog) -> list[np.ndarray]:
    """Choose each arm's knots among the steps at which it was seen."""
    rows, knots = log.rows, []
    step = rows.step if log.restoration == 1 else log.exposure
    edges = np.searchsorted(rows.arm, np.arange(len(log.arms) + 1))
    for own in map(slice, edges, edges[1:]):
        seen = np.unique(step[own])
        count = min(most_knots(len(log.arms)), len(seen))
        if log.kind != "estimates":  # most of its rounds are left over to show how rounds vary
            rounds = own.stop - own.start
            if rows.clock.any():
                rounds = len(pd.unique(rows.clock[own] * log.steps + rows.step[own]))
            count = min(count, max(2, round(0.3 * rounds)))
        knots.append(_evenly_in_the_root(seen, count))
    return knots


def splines_by_cell(knots: list[np.ndarray], steps: int) -> tuple[np.ndarray, np.ndarray]:
    """Give the columns [cell, 2] of the two splines that reach each cell, and their values."""
    roots = np.sqrt(np.arange(steps))
    place, first = np.zeros((len(knots), steps)), 0
    for arm, own in enumerate(knots):
        if len(own):
            place[arm] = first + np.interp(roots, np.sqrt(own), np.arange(len(own)))
        first += len(own)
    at = np.append(place, 0)
    columns = np.column_stack([np.floor(at), np.ceil(at)]).astype(np.int32)
    values = np.column_stack([1 - at % 1, at % 1])
    values[-1] = 0  # the control group
    return columns, values
