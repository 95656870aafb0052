"""Reading a recharging log: the delay at which each item was played."""

import numpy as np
import pandas as pd

from bayesbandit.core import limits
from bayesbandit.core.errors import InputError, check_whole
from bayesbandit.curves.log import CurveLog, assemble, read_units
from bayesbandit.tables.table import Table

_USUAL = 60  # the longest delay fitted unless the user asks for more


def _delays_from_times(
    table: Table, arm: np.ndarray, unit: np.ndarray, time: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The delays, NaN for a first play, and the rows that are no duplicates."""
    values = [
        table.numbers(role)
        for role in ("reward", "trials", "se")
        if role == "reward" or table.has(role)
    ]
    fresh = ~table.repeats(
        [unit, arm, time],
        values,
        "the same arm and round, with different outcomes. Keep one, name whose they are with "
        "--unit, or shorten --period.",
    )
    rows = np.flatnonzero(fresh)[np.argsort(time[fresh], kind="stable")]
    delay = np.full(len(table), np.nan)
    delay[rows] = pd.Series(time[rows]).groupby([unit[rows], arm[rows]]).diff()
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


def read_log(table: Table, max_delay: int | None) -> CurveLog:
    arm, unit = table.labels("arm"), read_units(table)
    if table.roles["delay"] and table.roles["time"]:
        raise InputError("--time derives the delays. Give --delay or --time, not both.")
    if not (table.has("delay") or table.has("time")):
        raise InputError(
            f"{table.name} has no column 'delay' or 'time'. Name one with --delay or --time."
        )
    time = None
    if table.roles["time"] or not table.has("delay"):
        time = table.rounds("time")
        delay, keep = _delays_from_times(table, arm.codes, unit, time)
        reason = "for an arm's first play, whose delay is unknown"
    else:
        delay = table.whole(
            "delay", 1, 10 * limits.STEPS, " If the column holds dates, use --time."
        )
        keep, reason = np.ones(len(table), bool), "with no delay, as a first play has none"
        if table.has("time") and table.is_numeric("time"):
            logged = table.numbers("time")
            time = (
                logged.astype(int)
                if (np.abs(logged) < 10**7).all() and (logged % 1 == 0).all()
                else None
            )
    table.leave_out(keep & np.isnan(delay), reason)
    steps = _max_delay(table, delay, max_delay)
    step = np.minimum(delay, steps) - 1
    log = assemble(table, arm, step, steps, unit, np.zeros(len(table)), keep & ~np.isnan(delay))
    if time is None:
        return log
    if not unit.any():
        log.current[:] = time.max() + 1 - pd.Series(time).groupby(arm.codes).max().to_numpy()
    plays = pd.Series(1, [unit[keep], time[keep]]).groupby(level=[0, 1]).sum()
    return log._replace(usual=float(plays.mean()))
