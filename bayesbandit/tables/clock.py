"""Other times in a table, such as when a person leaves, in the rounds of its time column."""

from typing import NamedTuple

import numpy as np

from bayesbandit.tables import times
from bayesbandit.tables.table import Table


class Clock(NamedTuple):
    """Where today's round begins."""

    today: float  # a round's number or, with a period, seconds on the local clock
    period: str | None
    date_order: str | None

    def __str__(self) -> str:
        if self.period is None:
            return f"round {self.today:.0f}"
        moment = np.datetime64(int(self.today), "s")
        return f"the round from {str(moment).removesuffix('T00:00:00')}"


def _months(wall: np.ndarray) -> np.ndarray:
    return wall.astype("int64").astype("datetime64[s]").astype("datetime64[M]")


def clock_of(table: Table, rounds: np.ndarray, today: int) -> Clock:
    """`rounds` are the table's times, and `today` is the last of them or the next."""
    last, ahead = rounds == rounds.max(), int(today - rounds.max())
    if not table.dated:
        return Clock(float(table.numbers("time")[last][0] + ahead), None, None)
    wall, period = table.moments("time")[0][last].min(keepdims=True), table.period or "1d"
    count, unit = times.parse_period(period)
    if unit == "mo":
        start = (_months(wall) + ahead * count).astype("datetime64[s]").astype(float)
    else:
        length = count * times.SECONDS[unit]
        start = (wall if length % times.DAY else wall // times.DAY * times.DAY) + ahead * length
    return Clock(float(start[0]), period, table.date_order)


def rounds_from_today(table: Table, role: str, clock: Clock) -> np.ndarray:
    """NaN where blank."""
    if clock.period is None:
        hint = " The log's times are round numbers, so these must be too."
        return table.whole(role, -(10**8), 10**8, hint) - clock.today
    wall = table.moments(role, clock.date_order, blank=True)[0]
    count, unit = times.parse_period(clock.period)
    if unit != "mo":
        return (wall - clock.today) // (count * times.SECONDS[unit])
    months = _months(np.nan_to_num(wall)) - _months(np.array(clock.today))
    return np.where(np.isnan(wall), np.nan, months.astype(int) // count)
