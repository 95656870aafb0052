"""A log's later rows as choices among the arms, with what was known just before each."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesbandit.core import limits
from bayesbandit.summaries.log import CONTROL, CurveLog

_SELDOM = 0.02  # a share of rows too small to move a gain
_STRATUM = 25  # choices of an arm that an estimated chance rests on, on average


class Occasions(NamedTuple):
    """The log's choices. The options are the arms, and then any control group."""

    of_row: np.ndarray  # [row]: its occasion
    first: np.ndarray  # [occasion]: its first row
    chosen: np.ndarray  # [occasion, option]
    since: np.ndarray  # [occasion, option]: rounds since its last birth or play; NaN if none
    exposure: np.ndarray  # and since its first
    previous: np.ndarray  # [occasion, option]: whether the unit's last occasion chose it


def option_of(log: CurveLog) -> np.ndarray:
    return np.where(log.rows.arm == CONTROL, len(log.arms), log.rows.arm)


def occasions_of(log: CurveLog, born: np.ndarray, together: bool) -> Occasions:
    """Group the rows into choices. `born` [row] is when its arm's clock starts.

    Rows of a unit and round are one choice if `together`. Otherwise each is a choice, and knows
    only earlier rounds.
    """
    rows, options, option = log.rows, len(log.arms) + log.controlled, option_of(log)
    limits.check_size(
        "Rows × arms", len(option) * options, limits.PEOPLE_CELLS, "Backtest fewer people."
    )
    # A visit is one unit's round. They are in order of unit, and then of time.
    round = np.unique(rows.clock, return_inverse=True)[1]
    _, first, visit = np.unique(
        rows.unit * (round.max() + 1) + round, return_index=True, return_inverse=True
    )
    unit, now = rows.unit[first], rows.clock[first, None]
    chosen = np.zeros((len(first), options), bool)
    chosen[visit, option] = True
    previous = np.roll(chosen, 1, 0) & (unit == np.roll(unit, 1))[:, None]

    births = np.full(chosen.shape, np.nan)
    np.fmax.at(births, (visit, option), np.where(rows.arm == CONTROL, np.nan, born))
    latest = pd.DataFrame(births).groupby(unit).ffill().groupby(unit).shift()
    since, exposure = now - latest.to_numpy(), now - latest.groupby(unit).cummin().to_numpy()
    if together:
        return Occasions(visit, first, chosen, since, exposure, previous)
    row, chosen = np.arange(len(visit)), option[:, None] == np.arange(options)
    return Occasions(row, row, chosen, since[visit], exposure[visit], previous[visit])


def with_unseen_replacements(log: CurveLog, occasions: Occasions) -> tuple[Occasions, str]:
    """Allow for nudges that were replaced between a person's sends of them, and give any warning.

    If all of a person's types share one age, each row tells it. Otherwise the log cannot.
    """
    rows, row = log.rows, np.arange(len(log.value))
    counted = occasions.since[row, option_of(log)]
    stale = (rows.arm != CONTROL) & (rows.step > 0) & (counted > rows.step)
    if stale.mean() < _SELDOM:
        return occasions, ""
    order = np.lexsort([rows.clock, rows.unit])
    unit, arm, clock, step = (x[order] for x in (rows.unit, rows.arm, rows.clock, rows.step))
    switches, born = (np.diff(unit) == 0) & (np.diff(arm) != 0), clock - step
    same, newer = (np.diff(born) == 0)[switches], (born[1:] > clock[:-1])[switches]
    if step.min() >= 0 and same.any() and (same | newer).mean() > 1 - _SELDOM:
        return occasions._replace(since=rows.step[:, None] + np.zeros(occasions.since.shape)), ""
    return occasions, (
        f"In {stale.mean():.0%} of rows, the nudge had been replaced since the person last got its "
        "type. The fit's choice was scored without knowing of such replacements, so its gain is "
        "too low, and a rule that knows them has an unfair lead."
    )


def estimated_propensities(log: CurveLog, occasions: Occasions, state: np.ndarray) -> np.ndarray:
    """Give each row the share of like occasions on which its option was chosen.

    They are alike in that option's `state` [occasion, option], and in their stretch of the log.
    """
    options, states = occasions.chosen.shape[1], int(state.max()) + 1
    rounds, round = np.unique(log.rows.clock[occasions.first], return_inverse=True)
    stretches = np.clip(len(occasions.of_row) // (_STRATUM * options * states), 1, len(rounds))
    stretch = round * stretches // len(rounds)
    cell = (stretch[:, None] * options + np.arange(options)) * states + state
    share = np.bincount(cell.ravel(), occasions.chosen.ravel()) / np.bincount(cell.ravel()).clip(1)
    return share[cell[occasions.of_row, option_of(log)]]
