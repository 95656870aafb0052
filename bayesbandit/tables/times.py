"""Dates and times as people write them, and the rounds that they fall in.

Throughout this package, `wall` is wall-clock time: the seconds since 1970 on the local clock.
"""

import datetime as dt
import re
import warnings
from collections.abc import Sequence

import numpy as np
import pandas as pd
from dateutil import parser

from bayesbandit.core.errors import InputError

DAY = 86_400
MONTH_DAYS = 30.44  # on average
SECONDS = {"s": 1, "min": 60, "h": 3_600, "d": DAY, "w": 7 * DAY}
_DAY_AND_MONTH = re.compile(r"(?:[^\W\d]+,? )?(\d{1,2})([/.-]) ?(\d{1,2})\2 ?(\d{4}|\d{2})(?!\d)")
_DATE = r"\d{4}-\d\d-\d\d|\d\d?[/.]\d\d?[/.]\d{4}"
_SPAN = re.compile(rf"({_DATE}) ?(?:[-–/]|to) ?(?:{_DATE})")  # a week, which its first day names
_HOURS = {"EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7}
_HOURS |= {"WET": 0, "WEST": 1, "BST": 1, "CET": 1, "CEST": 2, "EET": 2, "EEST": 3}
_ZONES = {name: 3_600 * hours for name, hours in _HOURS.items()}
_EPOCH = dt.datetime(1970, 1, 1)


def orders_possible(texts: Sequence[str]) -> tuple[set[str], str | None]:
    """Return which of "dmy" and "mdy" fit every date, and a date that they read differently."""
    orders, example = {"dmy", "mdy"}, None
    for text in texts:
        if match := _DAY_AND_MONTH.match(text):
            first, second = int(match[1]), int(match[3])
            if first > 12:
                orders.discard("mdy")
            if second > 12:
                orders.discard("dmy")
            if first != second:
                example = example or text
    return orders, example


def full_year(digits: str) -> int:
    """Two digits are read as POSIX reads them, from 1969 to 2068."""
    return int(digits) + (0 if len(digits) == 4 else 2000 if int(digits) < 69 else 1900)


def from_seconds(seconds: np.ndarray) -> pd.Series:
    """Make dates from the seconds since 1970. What is missing or infinite is no date."""
    known = np.abs(seconds) < 1e12
    moments = np.round(1000 * np.where(known, seconds, 0)).astype(np.int64).astype("datetime64[ms]")
    return pd.Series(moments).where(known)


def from_months(months: np.ndarray, seconds: np.ndarray | float = 0) -> pd.Series:
    """Make dates from the months since the year 0 and the seconds since the month began."""
    known = np.abs(months) < 1e6
    first = (np.where(known, months, 0).astype(np.int64) - 12 * 1970).astype("datetime64[M]")
    since_1970 = first.astype("datetime64[s]").astype(float) + seconds
    return from_seconds(np.where(known, since_1970, np.nan))


def parse(text: str, order: str) -> dt.datetime | None:
    """Return the moment that a text names, or None."""
    if re.fullmatch(r"\d{4}-\d{2}", text):
        text += "-01"
    if span := _SPAN.fullmatch(text):
        text = span[1]
    if re.fullmatch(r"[^\W\d]+ \d\d? ?[-–] ?\d\d?", text):  # Jan 6-12 has no year
        return None
    try:
        return dt.datetime.fromisoformat(text)
    except ValueError:
        pass
    if match := _DAY_AND_MONTH.match(text):
        day, month = (match[1], match[3]) if order == "dmy" else (match[3], match[1])
        if int(month) > 12:
            return None
        text = f"{full_year(match[4])}-{month:0>2}-{day:0>2}{text[match.end() :]}"
    # dateutil reads "GMT+1" as POSIX does, with the sign reversed.
    text = re.sub(r"\b(GMT|UTC) ?(?=[+-]\d)", "", text)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error")  # an unknown zone
            one, other = (
                parser.parse(text, default=dt.datetime(year, month, 1), tzinfos=_ZONES)
                for year, month in ((2000, 1), (2004, 3))
            )
        one.utcoffset()  # fails if a second date was taken for an offset
        return one if one == other else None  # else the default supplied the year or the month
    except (ValueError, OverflowError, Warning):
        return None


def wall_clocks(moments: Sequence[dt.datetime]) -> tuple[np.ndarray, np.ndarray]:
    """Return wall-clock times, and their zones' offsets from UTC, which are 0 if unknown."""
    wall = [(each.replace(tzinfo=None) - _EPOCH).total_seconds() for each in moments]
    offset = [(each.utcoffset() or dt.timedelta()).total_seconds() for each in moments]
    return np.array(wall), np.array(offset)


def parse_period(period: str | float) -> tuple[float, str]:
    """Split a period such as 12h into its count and its unit. A plain number has the unit ""."""
    text = str(period).strip().lower()
    if re.fullmatch(r"\d{0,12}\.?\d{1,12}", text) and float(text):
        return float(text), ""
    match = re.fullmatch(r"([1-9]\d{0,5})? ?(s|min|h|d|w|mo)", text)
    if not match:
        raise InputError(
            f"--period {period} is not a length. Write 30min, 12h, 1d, 1w or 1mo, or a plain "
            "number if the times are numbers."
        )
    return int(match[1] or 1), match[2]


def as_period(seconds: float) -> str:
    """Write the period nearest to a length of time."""
    months = seconds / (MONTH_DAYS * DAY)
    if months > 0.95 and abs(months - round(months)) < 0.06 * months and seconds % SECONDS["w"]:
        return f"{round(months)}mo"
    unit = "d" if seconds > 0.75 * DAY else "h" if seconds > 2_700 else "min"
    count = max(round(seconds / SECONDS[unit]), 1)
    return f"{count // 7}w" if unit == "d" and count % 7 == 0 else f"{count}{unit}"


def in_units(period: str) -> tuple[float, str]:
    """Express a period as a number of the unit that a reader would count it in."""
    count, unit = parse_period(period)
    if unit == "mo":
        return {3: (1, "quarter"), 12: (1, "year")}.get(int(count), (count, "month"))
    seconds = count * SECONDS[unit]
    if seconds % SECONDS["w"] == 0:
        return seconds / SECONDS["w"], "week"
    return (seconds / DAY, "day") if seconds >= DAY / 6 else (seconds / SECONDS["h"], "hour")


def month_of(wall: np.ndarray) -> np.ndarray:
    return wall.astype("int64").astype("datetime64[s]").astype("datetime64[M]")


def rounds_of(wall: np.ndarray, offset: np.ndarray, period: str) -> np.ndarray:
    """Count rounds from the first. Days follow the local calendar, and shorter periods real
    time."""
    count, unit = parse_period(period)
    if unit == "mo":
        months = month_of(wall).astype(int)
        return (months - months.min()) // int(count)
    length = count * SECONDS[unit]
    if length % DAY:
        return bins(wall - offset, length, length / 6, start=-offset[wall.argmin()])
    days = bins(wall, DAY, DAY / 6, start=0)
    return bins(days, length // DAY, length / DAY / 2, start=0)


def bins(times: np.ndarray, length: float, spread: float, start: float) -> np.ndarray:
    """Cut times into rounds of a `length`, which begin at `start`.

    If all times fall within `spread` of one point of the round, they are cut opposite that point.
    Jitter or daylight saving then moves none across a boundary.
    """
    phases = np.unique(times % length)
    gaps = np.diff(phases, append=phases[0] + length)
    if length - gaps.max() <= spread:
        start = phases[gaps.argmax()] + gaps.max() / 2
    rounds = np.floor((times - start) / length + 1e-9).astype(np.int64)
    return rounds - rounds.min()
