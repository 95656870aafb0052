"""A log's later rows as choices among the arms, with what was known just before each."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesbandit.core import limits
from bayesbandit.summaries.log import CONTROL, CurveLog

_STRATUM = 25  # choices of an arm that an estimated chance rests on, on average


class Occasions(NamedTuple):
    """Options are the arms, and then any control group."""

    of_row: np.ndarray
    first: np.ndarray  # [occasion]: its first row
    chosen: np.ndarray  # [occasion, option]
    since: np.ndarray  # [occasion, option]: rounds since its last birth or play; NaN if none
    exposure: np.ndarray  # and since its first
    again: np.ndarray  # [occasion, option]: whether the unit's last occasion chose it


def option_of(log: CurveLog) -> np.ndarray:
    return np.where(log.rows.arm == CONTROL, len(log.arms), log.rows.arm)


def occasions_of(log: CurveLog, born: np.ndarray, together: bool) -> Occasions:
    """`born` [row] is when its clock starts. Rows of a unit and round are one choice if `together`.
    Otherwise each is a choice, and knows only earlier rounds."""
    rows, options, option = log.rows, len(log.arms) + log.controlled, option_of(log)
    limits.check_size(
        "Rows × arms", len(option) * options, limits.PEOPLE_CELLS, "Backtest fewer people."
    )
    clock = np.unique(rows.clock, return_inverse=True)[1]
    _, first, day = np.unique(
        rows.unit * (clock.max() + 1) + clock, return_index=True, return_inverse=True
    )
    births = np.full((len(first), options), np.nan)
    np.fmax.at(births, (day, option), np.where(rows.arm == CONTROL, np.nan, born))
    chosen, unit = np.zeros(births.shape, bool), rows.unit[first]
    chosen[day, option] = True
    before = pd.DataFrame(births).groupby(unit).ffill().groupby(unit).shift()
    since, exposure = (
        rows.clock[first, None] - each.to_numpy()
        for each in (before, before.groupby(unit).cummin())
    )
    again = np.roll(chosen, 1, 0) & (unit == np.roll(unit, 1))[:, None]
    if together:
        return Occasions(day, first, chosen, since, exposure, again)
    every = np.arange(len(day))
    return Occasions(
        every, every, option[:, None] == np.arange(options), since[day], exposure[day], again[day]
    )


def estimated_chances(log: CurveLog, found: Occasions, state: np.ndarray) -> np.ndarray:
    """[row]: the share of like occasions on which its option was chosen. They are alike in that
    option's `state` [occasion, option], and in their stretch of the log."""
    options, states = found.chosen.shape[1], int(state.max()) + 1
    clock = np.unique(log.rows.clock[found.first], return_inverse=True)[1]
    stretches = int(np.clip(len(found.of_row) // (_STRATUM * options * states), 1, clock.max() + 1))
    stretch = clock * stretches // (clock.max() + 1)
    cell = (stretch[:, None] * options + np.arange(options)) * states + state
    share = np.bincount(cell.ravel(), found.chosen.ravel()) / np.bincount(cell.ravel()).clip(1)
    return share[cell[found.of_row, option_of(log)]]
