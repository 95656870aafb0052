"""Reading a recharging log: the delay at which each item was played."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from bayesbandit.core import limits
from bayesbandit.core.errors import InputError, check_whole
from bayesbandit.results.intervals import number
from bayesbandit.summaries.log import CONTROL, CurveLog
from bayesbandit.summaries.outcomes import Outcomes, read_outcomes
from bayesbandit.summaries.people import people_after_log
from bayesbandit.summaries.reading import (
    StepColumn,
    Timing,
    assemble,
    read_arms,
    read_calendar,
    read_units,
)
from bayesbandit.summaries.running_totals import Series
from bayesbandit.tables.assignment import keep_available
from bayesbandit.tables.joined import note_layout
from bayesbandit.tables.rounds import Rounds, later_in_round, read_rounds
from bayesbandit.tables.table import Table

_DELAY = StepColumn("delay", 1, 10 * limits.STEPS)
_USUAL = 60  # the longest delay fitted unless the user asks for more


def _gaps(series: Series, time: np.ndarray, played: np.ndarray) -> np.ndarray:
    """Count the rounds since each row's item was last played, with NaN for its first play."""
    order = np.flatnonzero(played)[np.argsort(time[played], kind="stable")]
    gaps = pd.Series(time[order], order).groupby([series.unit[order], series.arm[order]]).diff()
    return gaps.reindex(range(len(time))).to_numpy(float)


def _first_plays(table: Table, series: Series, rounds: Rounds, outcomes: Outcomes) -> np.ndarray:
    """Mark the rows that are an item's first play in their round."""
    # A row that is no play takes no place in its round.
    arm = np.where(outcomes.played, series.arm, -1 - np.arange(len(table)))
    fresh = outcomes.played & ~table.repeats(
        [series.unit, arm, rounds.exact],
        [outcomes.outcome, outcomes.size],
        "the same arm and time, with different outcomes. Keep one, or name whose they are with "
        "--unit.",
    )
    later = later_in_round(rounds, series.unit, arm)
    table.leave_out(
        fresh & later,
        "in which an arm played again within one round, as only the first play counts",
    )
    return fresh & ~later


def _max_delay(table: Table, delay: np.ndarray, given: int | None) -> int:
    if given is not None:
        return check_whole("--max-delay", given, 1, limits.STEPS)
    seen = delay[~np.isnan(delay)]
    longest = int(seen.max(initial=1))
    if longest > _USUAL:
        longest = int(np.clip(np.quantile(seen, 0.95), _USUAL, limits.STEPS))
        if (seen > longest).any():
            table.notes.append(
                f"Delays above {longest:,} were counted as {longest:,}, as if recovery were "
                "complete by then. --max-delay changes that."
            )
    return longest


def _compare_delays(table: Table, delay: np.ndarray, gaps: np.ndarray) -> None:
    """A column of delays may stop at the one by which recovery is complete."""
    if (np.abs(np.minimum(gaps, np.nanmax(delay, initial=1)) - delay) > 0).any():
        name = table.used["delay"]
        table.notes.append(
            f"Delays were taken from column {name!r}, and differ from the gaps between the times. "
            f"Confirm that with --delay '{name}', or rename the column to have them counted from "
            "--time."
        )


def _logged_delays(table: Table, no_play: np.ndarray) -> np.ndarray | None:
    def read(table: Table) -> np.ndarray:
        """A row with no play may have a delay of 0."""
        delay = _DELAY._replace(lowest=0 if no_play.any() else 1).read(table)
        table.refuse("delay", (delay == 0) & ~no_play, "The delay of a play is 1 or more.")
        return delay

    if not (table.has("delay") or table.has("time")):
        raise _DELAY.missing(table)
    if table.has("delay") and not table.roles["time"]:
        return read(table)
    return table.optional("delay", read)


def _only_plays(table: Table, outcomes: Outcomes, no_play: np.ndarray) -> Outcomes:
    """Leave out the control's rows, and say what they earned if that is not the planner's 0."""
    if no_play.all():
        raise InputError(f"Every row of {table.name} has the --control label. Add some plays.")
    table.leave_out(no_play, "with no play, which count only as rounds of rest")
    seen = no_play & outcomes.played & ~np.isnan(outcomes.outcome + outcomes.size)
    trials = outcomes.size[seen].sum() if outcomes.kind == "binomial" else seen.sum()
    if total := outcomes.outcome[seen].sum():
        table.notes.append(
            f"With no play, {table.used['reward']!r} averages {number(total / trials)}. The "
            "payoffs are whole outcomes, and not gains over that, so the plan may fill a slot that "
            "is better left empty. To find how often a play is worth making, use `fit fatigue`."
        )
    return outcomes._replace(played=outcomes.played & ~no_play)


def read_log(
    table: Table, max_delay: int | None, cumulative: bool | None = None, control: Any = None
) -> CurveLog:
    """Read the log. An item's `current` delay is the one that it has in the round after it."""
    keep_available(table)
    arm, units = read_arms(table, control, "an item"), read_units(table)
    no_play = arm.codes == CONTROL
    unit, logged = units.codes, _logged_delays(table, no_play)
    rounds = read_rounds(table) if logged is None else read_calendar(table)
    note_layout(table, rounds, logged)
    series = Series(arm.codes, unit, rounds and rounds.exact)
    outcomes = _only_plays(table, read_outcomes(table, series, cumulative), no_play)
    arm = arm._replace(codes=arm.codes.clip(0))  # the curves have no control group

    if logged is None:
        assert rounds is not None
        plays = _first_plays(table, series, rounds, outcomes)
        delay = _gaps(series, rounds.round, plays)
        table.leave_out(plays & np.isnan(delay), "for an item's first play, whose delay is unknown")
    else:
        plays = outcomes.played
        delay = np.where(plays, logged, np.nan)
        if rounds and table.roles["time"] and not table.roles["delay"]:
            _compare_delays(table, delay, _gaps(series, rounds.round, plays))
        table.leave_out(plays & np.isnan(delay), "with no delay, as a first play has none")
    steps = _max_delay(table, delay, max_delay)

    clock = np.zeros(len(table)) if rounds is None else rounds.round.astype(float)
    next_delay = np.where(outcomes.played, clock.max() + 1 - clock, np.nan)
    # Dates that nobody asked for may count other rounds than the delays do.
    stray_dates = table.dated and "delay" in table.used and not table.roles["time"]
    times_count = rounds is not None and not stray_dates
    timing = Timing(
        steps=steps,
        step=np.minimum(delay, steps) - 1,
        clock=clock,
        timed=rounds is not None,
        usable=plays & ~np.isnan(delay),
        people=people_after_log(units, arm, next_delay) if times_count else None,
    )
    log = assemble(table, outcomes, arm, timing, unit)
    if not times_count:
        return log
    if not unit.any():
        log.current[:] = pd.Series(next_delay).groupby(arm.codes).min().fillna(-1)
    plays_a_round = pd.Series(1, [unit[plays], clock[plays]]).groupby(level=[0, 1]).sum()
    return dataclasses.replace(log, usual=float(plays_a_round.mean()))
