"""A column of times as rounds: from numbers, labels such as "week 3", or dates."""

import datetime as dt
import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesbandit.core.errors import InputError
from bayesbandit.tables import numbers, periods, times
from bayesbandit.tables.table import Table, repeated

LABEL = re.compile(r"(?P<word>[^\W\d]\D*?)(?P<gap>[\s_.#−-]*)(?P<number>\d{1,8})")  # Week 3
ORDINAL = re.compile(r"(?P<gap>)(?P<number>\d{1,8})(st|nd|rd|th|\.)?\s*(?P<word>[^\W\d]+)")
_SERIALS = 20_000, 80_000  # the days since 1900 of a spreadsheet's dates
SERIAL_OF_1970 = 25_569


class Rounds(NamedTuple):
    """A table's rounds hold each row's time, both counted and as it was written."""

    round: np.ndarray  # [row], from 0
    exact: np.ndarray  # [row], the number or the wall-clock time
    step: float | None  # a round's length among numbers; None for dates


def _from_labels(table: Table, role: str) -> np.ndarray | None:
    """Read the numbers of labels such as "week 3", if all have the same word."""
    codes, texts = table.distinct(role)
    parts = [LABEL.fullmatch(text) or ORDINAL.fullmatch(text) for text in texts]
    words = {each["word"].casefold() for each in parts if each}
    if len(words) != 1 or periods.named_periods(texts)[0]:
        return None
    if any(times.parse(each, "dmy") for each in texts if re.search(r"\d{4}", each)):
        return None
    others = np.array([bool(text) and not each for each, text in zip(parts, texts, strict=True)])
    if others.any() and (table.coded(role) or others[codes].mean() > 0.5):
        return None
    like = next(each[0] for each in parts if each)
    table.refuse(role, others[codes], f"Write it like {like!r}, with its own round's number.")
    matches = list(filter(None, parts))
    values = np.full(len(texts), np.nan)
    values[[each is not None for each in parts]] = periods.signed(
        [each["gap"] for each in matches], [int(each["number"]) for each in matches]
    )
    return values[codes]


def _from_serials(values: np.ndarray) -> np.ndarray | None:
    """Return the seconds since 1970, if all the numbers could be a spreadsheet's dates."""
    seen = values[~np.isnan(values)]
    if not (seen.size and _SERIALS[0] < seen.min() and seen.max() < _SERIALS[1]):
        return None
    return (values - SERIAL_OF_1970) * times.DAY


def _are_months_apart(table: Table, values: np.ndarray) -> bool:
    """Tell whether these are a spreadsheet's dates a month or more apart, which no step counts."""
    if (wall := _from_serials(values[~np.isnan(values)])) is None:
        return False
    period = table.period or periods.period_shown(wall, (wall // times.DAY).astype(int))
    return str(period).endswith("mo")


def as_numbers(table: Table, role: str, today: float = np.nan) -> np.ndarray | None:
    """Read times as numbers, or return None if they are dates. `today` is a time of the log that
    they are compared with."""
    if not table.is_numeric(role):
        labelled = _from_labels(table, role)
        if labelled is not None or not table.coded(role):
            return labelled
    values = table.numbers(role)
    table.refuse(
        role,
        periods.year_codes(np.append(values, today))[:-1],
        "That looks like a year and its quarter, month, week or day, and such numbers jump at New "
        "Year or a month's end. Write dates such as 2026-01-05, or labels such as 2026-W02.",
    )
    seen = values[~np.isnan(values)]
    eight_digits = seen.size and seen.min() >= 19_000_101 and seen.max() <= 21_991_231
    # Numbers that are compared with a log's numbered rounds stay numbers, however they are spaced.
    monthly = np.isnan(today) and _are_months_apart(table, values)
    return None if eight_digits or monthly else values


def _step(table: Table, role: str, values: np.ndarray, counted: bool) -> float:
    """Find a round's length, where the times are numbers."""
    name, period = table.used[role], table.period
    if period is not None:
        count, unit = times.parse_period(period)
        if not unit:
            return count
        if _from_serials(values) is not None:
            table.notes.append(f"Column {name!r} was read as a spreadsheet's dates, in days.")
            return count * times.SECONDS[unit] / times.DAY
        table.notes.append(
            f"--period {period} was not used: column {name!r} holds numbers, not dates. For those, "
            "give a plain number."
        )
    table.refuse(
        role,
        np.floor(values) < values,
        "That is no whole round. Give a round's length as a plain number, such as --period 1.",
    )
    stride = int(np.gcd.reduce((values - values.min()).astype(np.int64)))
    if not counted or stride <= 1:
        return 1
    table.notes.append(
        f"The times in column {name!r} go in steps of {stride:,}, so that was taken as one round. "
        f"Confirm it with --period {stride}, or count the rounds between them too with --period 1."
    )
    return stride


def _settle_period(table: Table, role: str, wall: np.ndarray, days: np.ndarray | None) -> None:
    """Where no period was given, a round is as long as the labels say, such as 2026-Q1, or as the
    gap between evenly spaced `days`."""
    named = periods.named_periods(table.distinct(role)[1])[1]
    shown = None if days is None else periods.period_shown(wall, days)
    table.period = shown or named
    if shown and shown != named:
        count, unit = times.in_units(shown)
        every = f"a {unit}" if count == 1 else f"every {count:g} {unit}s"
        table.note(
            f"Column {table.used[role]!r} has one date {every}, so that was taken as one round. "
            f"Confirm it with --period {shown}, or count the days between them with --period 1d."
        )


def _dated(table: Table, role: str, counted: bool) -> Rounds:
    count, unit = times.parse_period(table.period or "1d")
    if not unit:
        raise InputError(
            f"Column {table.used[role]!r} holds dates, so the period needs a unit, as in --period "
            f"{int(np.ceil(count))}d."
        )
    if table.is_numeric(role):
        serials = _from_serials(table.numbers(role)) is not None
        form = "a spreadsheet's dates" if serials else "dates, YYYYMMDD"
        table.notes.append(f"Column {table.used[role]!r} was read as {form}.")
    wall, offset = moments(table, role)
    if table.period is None:
        _settle_period(table, role, wall, times.rounds_of(wall, offset, "1d") if counted else None)
    period = table.period or "1d"
    rounds = times.rounds_of(wall, offset, period)
    table.dated = True
    if counted and (stride := int(np.gcd.reduce(rounds))) > 1:
        count, unit = times.parse_period(period)
        table.notes.append(
            f"All times in column {table.used[role]!r} are a multiple of {stride:,} rounds apart, "
            "so ages, delays and plans count the rounds between them too. If that gap is one "
            f"round, give --period {stride * int(count)}{unit}."
        )
    return Rounds(rounds, wall, None)


def read_rounds(table: Table, role: str = "time", counted: bool = True) -> Rounds:
    """Read a column of times. `counted` says that ages, delays or moves will be counted in them."""
    if (values := as_numbers(table, role)) is None:
        return _dated(table, role, counted)
    table.refuse(role, np.isnan(values), "Fill in the time, or remove the row.")
    if table.period is None or times.parse_period(table.period)[1]:
        fix = "That is too large. If it counts seconds, --period 86400 makes rounds of a day."
        table.refuse(role, np.abs(values) > 10**8, fix)
    if counted and periods.wraps_around(values):
        table.doubt(
            f"The times in column {table.used[role]!r} look like the weeks or months on both sides "
            "of a New Year, and were read with the lowest first.",
            "If they are, write them with their year, as in 2026-W01 or 2026-01.",
        )
    step = table.step = _step(table, role, values, counted)
    table.refuse(
        role,
        (values - values.min()) / step > 2 * 10**8,
        "That is too many rounds after the first. Lengthen --period.",
    )
    start = 0 if (values % 1).any() else values.min()
    return Rounds(times.bins(values, step, step / 2, start), values, step)


def gaps_within(rounds: Rounds, group: np.ndarray) -> np.ndarray:
    """Return the gaps between the distinct times of each group, in the units of `rounds.exact`."""
    exact = pd.Series(rounds.exact, dtype=float).sort_values()
    gaps = exact.groupby(group[exact.index]).diff().to_numpy()
    return gaps[gaps > 0]


def later_in_round(rounds: Rounds, *keys: np.ndarray) -> np.ndarray:
    """Mark the rows that follow another with the same keys in their round."""
    order = np.argsort(rounds.exact, kind="stable")
    later = np.zeros(len(order), bool)
    later[order] = repeated([each[order] for each in (*keys, rounds.round)])
    return later


def _date_order(
    table: Table, role: str, codes: np.ndarray, texts: list[str], order: str | None
) -> str:
    """Settle whether the day or the month comes first, unless an `order` is known."""
    orders, example = times.orders_possible(texts)
    if order := order or table.date_order:
        orders = {order}
    if len(orders) == 1:
        table.date_order = min(orders)
    if len(orders) != 1 and example:
        problem = (
            "That is ambiguous: the day or the month could come first."
            if orders
            else "The column mixes day-first and month-first dates. Correct it."
        )
        table.refuse(
            role,
            np.array([text == example for text in texts])[codes],
            f"{problem} Name the order with --date-order dmy or --date-order mdy.",
        )
    return min(orders, default="dmy")


def moments(
    table: Table, role: str, order: str | None = None, blank: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """Read dates as wall-clock times and offsets from UTC. With `blank`, a missing one is NaN.

    An order of day and month that one column shows holds for the others.
    """
    if table.is_numeric(role) and (wall := _from_serials(table.numbers(role))) is not None:
        table.refuse(role, np.isnan(wall) & (not blank), "Fill in the time, or remove the row.")
        return wall, np.zeros(len(wall))
    codes, texts = table.distinct(role)
    order = _date_order(table, role, codes, texts, order)
    starts = periods.named_periods(texts)[0]
    parsed = [starts.get(text) or times.parse(text, order) for text in texts]
    unread = np.array([moment is None for moment in parsed])
    missing = blank & np.array([text.casefold() in numbers.MISSING for text in texts])
    table.refuse(
        role,
        (unread & ~missing)[codes],
        "That is not a date, or its year is unclear. Write it as 2026-03-31.",
    )
    wall, offset = times.wall_clocks([moment or dt.datetime(1970, 1, 1) for moment in parsed])
    return np.where(unread, np.nan, wall)[codes], offset[codes]
