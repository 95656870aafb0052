"""Which control rows a nudge's rows are compared with: those of the same time."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesbandit.summaries.log import CONTROL, CurveLog
from bayesbandit.summaries.reduction import inverse_propensities

_STRETCHES = 8  # the fewest into which a log's rounds are merged
_KEPT = 1 / 3  # the share of what those would tell that shorter stretches must keep
_CHANCE = 1e-3  # below which a group's absence from a round was no accident of the draw


class Concurrent(NamedTuple):
    """These are an arm's rows and the control rows that go with them."""

    at: np.ndarray  # their places in the log
    sent: np.ndarray
    stretch: np.ndarray  # from 0: the round, or a few rounds where one seldom has both groups
    merged: bool  # whether the stretches are longer than a round


def row_weights(log: CurveLog) -> np.ndarray:
    return inverse_propensities(log) * log.precision


def controls_have_times(log: CurveLog) -> bool:
    """The reader gives a row with neither a time nor an age the clock -1."""
    return bool(log.rows.clock[log.rows.arm == CONTROL].min() >= 0)


def other_clocks(log: CurveLog) -> list[np.ndarray]:
    """List what else the baseline may follow beside the date: the age that control rows are given,
    and a person's time in the log. Each counts from 0."""
    rows, clocks = log.rows, list[np.ndarray]()
    if log.timed:
        aged = rows.step[rows.arm == CONTROL].min() >= 0
        for clock in [rows.step, log.tenure] if aged else [log.tenure]:
            if np.ptp(clock) and all(np.ptp(clock - other) for other in (rows.clock, *clocks)):
                clocks.append(clock)
    return [pd.factorize(clock, sort=True)[0] for clock in clocks]


def _overlap(stretch: np.ndarray, sent: np.ndarray, size: np.ndarray) -> np.ndarray:
    """Give each stretch's n·p·(1 − p), to which the precision of its difference is proportional."""
    nudged, control = np.bincount(stretch, size * sent), np.bincount(stretch, size * ~sent)
    return nudged * control / np.maximum(nudged + control, 1e-300)


def _stretch_length(round: np.ndarray, sent: np.ndarray, size: np.ndarray) -> int:
    """Take one round, or else the fewest of 4, 8, 16… that often hold both groups."""
    longest = max((round.max() + 1) // _STRETCHES, 4)
    most = _overlap(round // longest, sent, size).sum()
    length = 1
    while length < longest and _overlap(round // length, sent, size).sum() < _KEPT * most:
        length = min(max(2 * length, 4), longest)
    return length


def concurrent_rows(log: CurveLog, arm: int) -> Concurrent:
    """Find an arm's rows and the control rows of their time. There are none if they never met."""
    rows = log.rows
    at = np.flatnonzero((rows.arm == arm) | (rows.arm == CONTROL))
    sent, size, clock = rows.arm[at] == arm, log.precision[at], rows.clock[at]
    if not controls_have_times(log) or not (log.timed or np.ptp(clock[~sent])):
        return Concurrent(at, sent, np.zeros(len(at), int), False)
    round = pd.factorize(clock, sort=True)[0]
    length = _stretch_length(round, sent, size)
    stretch = round // length
    keep = (_overlap(stretch, sent, size) > 0)[stretch]
    if log.weighted and keep.any():
        # Logged chances allow for a stretch in which the draw happened to give only one group.
        # A round that holds many draws and only one group was a pause, and stays out.
        draws = size if log.kind == "binomial" else np.ones(len(at))
        share = np.average(sent[keep], weights=size[keep])
        log_chance = np.bincount(stretch, draws * np.log(np.where(sent, share, 1 - share)))
        by_chance = (log_chance > np.log(_CHANCE)) | (length > 1)
        together = (round >= round[keep].min()) & (round <= round[keep].max())
        keep |= together & by_chance[stretch]
    return Concurrent(at[keep], sent[keep], pd.factorize(stretch[keep], sort=True)[0], length > 1)
