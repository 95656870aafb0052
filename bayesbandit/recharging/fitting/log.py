"""Reading a recharging log: the delay at which each item was played."""

import dataclasses

import numpy as np
import pandas as pd

from bayesbandit.core import limits
from bayesbandit.core.errors import InputError, check_whole
from bayesbandit.curves.log import CurveLog, assemble, read_calendar, read_units
from bayesbandit.curves.people import after_log
from bayesbandit.tables.assignment import keep_available
from bayesbandit.tables.rounds import Rounds, later_in_round, read_rounds
from bayesbandit.tables.table import Table

_USUAL = 60  # the longest delay fitted unless the user asks for more


def _gaps(arm: np.ndarray, unit: np.ndarray, time: np.ndarray) -> np.ndarray:
    order = np.argsort(time, kind="stable")
    gaps = pd.Series(time[order], order).groupby([unit[order], arm[order]]).diff()
    return gaps.sort_index().to_numpy()


def _delays_from_times(
    table: Table, arm: np.ndarray, unit: np.ndarray, rounds: Rounds
) -> tuple[np.ndarray, np.ndarray]:
    """The delays, NaN for a first play, and the rows that are an arm's first in their round."""
    values = [
        table.numbers(role)
        for role in ("reward", "trials", "se")
        if role == "reward" or table.has(role)
    ]
    fresh = ~table.repeats(
        [unit, arm, rounds.exact],
        values,
        "the same arm and time, with different outcomes. Keep one, or name whose they are with "
        "--unit.",
    )
    later, time = later_in_round(rounds, unit, arm), rounds.round
    table.leave_out(
        fresh & later,
        "in which an arm played again within one round, as only the first play counts",
    )
    fresh &= ~later
    delay = np.full(len(table), np.nan)
    delay[fresh] = _gaps(arm[fresh], unit[fresh], time[fresh])
    return delay, fresh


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


def _logged_delays(table: Table) -> np.ndarray:
    return table.whole("delay", 1, 10 * limits.STEPS, " If the column holds dates, use --time.")


def _compare_delays(table: Table, delay: np.ndarray, gaps: np.ndarray) -> None:
    """A column of delays may stop at the one by which recovery is complete."""
    if (np.abs(np.minimum(gaps, np.nanmax(delay, initial=1)) - delay) > 0).any():
        name = table.used["delay"]
        table.notes.append(
            f"Delays were taken from column {name!r}, and differ from the gaps between the times. "
            f"Confirm that with --delay '{name}', or rename the column to have them counted from "
            "--time."
        )


def read_log(table: Table, max_delay: int | None) -> CurveLog:
    keep_available(table)
    arm, units = table.labels("arm"), read_units(table)
    unit = units.codes
    if not (table.has("delay") or table.has("time")):
        raise InputError(
            f"{table.name} has no column 'delay' or 'time'. Name one with --delay or "
            f"--time.{table.wide_hint}"
        )
    if table.has("delay") and not table.roles["time"]:
        delay: np.ndarray | None = _logged_delays(table)
    else:
        delay = table.optional("delay", _logged_delays)
    time: np.ndarray | None
    if delay is None:
        time = (rounds := read_rounds(table)).round
        delay, keep = _delays_from_times(table, arm.codes, unit, rounds)
        reason = "for an arm's first play, whose delay is unknown"
    else:
        time, keep = read_calendar(table), np.ones(len(table), bool)
        reason = "with no delay, as a first play has none"
        if time is not None and table.roles["time"] and not table.roles["delay"]:
            _compare_delays(table, delay, _gaps(arm.codes, unit, time))
    table.leave_out(keep & np.isnan(delay), reason)
    steps = _max_delay(table, delay, max_delay)
    step = np.minimum(delay, steps) - 1
    clock = np.zeros(len(table)) if time is None else time.astype(float)
    # Dates that nobody asked for may count other rounds than the delays do.
    counted = not (table.dated and "delay" in table.used and not table.roles["time"])
    people = (
        after_log(units, arm, clock.max() + 1 - clock) if time is not None and counted else None
    )
    usable = keep & ~np.isnan(delay)
    log = assemble(table, arm, step, steps, unit, clock, usable, time is not None, people=people)
    if time is None or not counted:
        return log
    if not unit.any():
        log.current[:] = time.max() + 1 - pd.Series(time).groupby(arm.codes).max().to_numpy()
    plays = pd.Series(1, [unit[keep], time[keep]]).groupby(level=[0, 1]).sum()
    return dataclasses.replace(log, usual=float(plays.mean()))
