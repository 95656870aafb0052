"""Other times in a table, such as when a person leaves, in the rounds of its time column."""

from typing import NamedTuple

import numpy as np

from bayesbandit.core.errors import InputError
from bayesbandit.tables import times
from bayesbandit.tables.rounds import Rounds, as_numbers, moments
from bayesbandit.tables.table import Table


class Clock(NamedTuple):
    """A clock says where today's round begins, and how long a round is."""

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
    """Set a clock to `today`, which is the last of the table's rounds or the next."""
    last = rounds.round.max()
    latest = rounds.exact[rounds.round == last].min()
    ahead = int(today - last)
    if rounds.step is not None:
        return Clock(float(latest + ahead * rounds.step), None, None, rounds.step)
    period = table.period or "1d"
    count, unit = times.parse_period(period)
    if unit == "mo":
        month = times.month_of(latest) + np.timedelta64(ahead * int(count), "M")
        start = month.astype("datetime64[s]").astype(float)
    else:
        length = count * times.SECONDS[unit]
        midnight = latest // times.DAY * times.DAY
        start = (latest if length % times.DAY else midnight) + ahead * length
    return Clock(float(start), period, table.date_order)


def rounds_from_today(table: Table, role: str, clock: Clock) -> np.ndarray:
    """Count the rounds from today until each time in a column, with NaN where it is blank."""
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
