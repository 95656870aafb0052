"""Other times in a table, such as when a person leaves, in the rounds of its time column."""

from typing import NamedTuple

import numpy as np

from bayesbandit.core.errors import InputError
from bayesbandit.tables import times
from bayesbandit.tables.rounds import Rounds, as_numbers, moments
from bayesbandit.tables.table import Table


class Clock(NamedTuple):
    """Where today's round begins."""

    today: float  # a round's number or, with a period, seconds on the local clock
    period: str | None
    date_order: str | None
    step: float = 1.0  # a round's length among numbers

    def __str__(self) -> str:
        if self.period is None:
            return f"round {self.today:.10g}"
        moment = np.datetime64(int(self.today), "s")
        return f"the round from {str(moment).removesuffix('T00:00:00')}"


def clock_of(table: Table, rounds: Rounds, today: int) -> Clock:
    """`today` is the last of the table's rounds, or the next."""
    last = rounds.round.max()
    wall, ahead = rounds.exact[rounds.round == last].min(keepdims=True), int(today - last)
    if rounds.step is not None:
        return Clock(float(wall[0] + ahead * rounds.step), None, None, rounds.step)
    period = table.period or "1d"
    count, unit = times.parse_period(period)
    if unit == "mo":
        start = (
            (times.month_of(wall) + np.timedelta64(ahead * int(count), "M"))
            .astype("datetime64[s]")
            .astype(float)
        )
    else:
        length = count * times.SECONDS[unit]
        start = (wall if length % times.DAY else wall // times.DAY * times.DAY) + ahead * length
    return Clock(float(start[0]), period, table.date_order)


def rounds_from_today(table: Table, role: str, clock: Clock) -> np.ndarray:
    """NaN where blank."""
    if clock.period is None:
        if (values := as_numbers(table, role, clock.today)) is None:
            raise InputError(
                f"The log's times are round numbers, so column {table.used[role]!r} must hold "
                "those too. Convert it."
            )
        return np.floor((values - clock.today) / clock.step + 0.25).clip(-(10**8), 10**8)
    wall = moments(table, role, clock.date_order, blank=True)[0]
    count, unit = times.parse_period(clock.period)
    if unit != "mo":
        return (wall - clock.today) // (count * times.SECONDS[unit])
    months = times.month_of(np.nan_to_num(wall)) - times.month_of(np.array(clock.today))
    return np.where(np.isnan(wall), np.nan, months.astype(int) // count)
