"""Months, quarters and weeks as people write them, and the period that a log's dates show."""

import datetime as dt
import re
from collections.abc import Sequence

import numpy as np

from bayesbandit.tables import times

_MONTHS = "jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"
_YEAR, _GAP = r"(?P<year>(19|20|21)\d\d)", r"[ ./_-]?"
_ANY_YEAR = r"'?(?P<year>(19|20|21)?\d\d)"
_NAME = rf"(?P<name>{'|'.join(_MONTHS)})[a-z]*\.?"
_LABELS = [
    re.compile(pattern)
    for pattern in (
        rf"{_YEAR}{_GAP}(?P<unit>[mqhw])(?P<number>\d\d?)",  # 2020-Q1, 2020m1, 2020-W07
        rf"(?P<unit>[qh])(?P<number>\d){_GAP}{_ANY_YEAR}",  # Q1 2020
        rf"(?P<number>\d)(?P<unit>[qh]){_GAP}{_ANY_YEAR}",  # 1Q20
        rf"(?P<unit>w)(eek)? ?(?P<number>\d\d?)[ ./_,-]+{_YEAR}",  # Week 7, 2020
        rf"{_YEAR}[/-](?P<number>\d\d?)",
        rf"(?P<number>\d\d?)[/-]{_YEAR}",
        rf"{_NAME}{_GAP}{_ANY_YEAR}",  # Jan-24
        rf"{_YEAR}{_GAP}{_NAME}",
    )
]
_MONTHS_IN = {"m": 1, "q": 3, "h": 6}
_REGULAR = 4  # distinct dates, below which even gaps may be chance


def _first_day(text: str) -> tuple[dt.datetime, str] | None:
    """Return the first day of the period that a label names, and the period's length."""
    match = next(filter(None, (each.fullmatch(text.casefold()) for each in _LABELS)), None)
    if match is None:
        return None
    parts = match.groupdict()
    year = times.full_year(parts["year"])
    unit = parts.get("unit") or "m"
    number = _MONTHS.index(parts["name"]) + 1 if "name" in parts else int(parts["number"])
    try:
        if unit == "w":
            return dt.datetime.fromisocalendar(year, number, 1), "1w"
        return dt.datetime(year, (number - 1) * _MONTHS_IN[unit] + 1, 1), f"{_MONTHS_IN[unit]}mo"
    except ValueError:
        return None


def _fullness(numbers: Sequence[int]) -> float:
    """Return the share that they fill of an evenly spaced grid, from the least to the greatest."""
    distinct = np.unique(numbers)
    return len(distinct) / (np.ptp(distinct) / (np.gcd.reduce(np.diff(distinct)) or 1) + 1)


def _are_days(labels: Sequence[str], starts: Sequence[dt.datetime]) -> bool:
    """Jan-24 may also be the 24th of January. It is, if that makes as regular a series."""
    if not all(re.fullmatch(rf"{_NAME}{_GAP}\d\d", each.casefold()) for each in labels):
        return False
    months = [12 * each.year + each.month for each in starts]
    for year in (2023, 2024):  # the second has a 29th of February
        try:
            days = [dt.date(year, each.month, each.year % 100).toordinal() for each in starts]
        except ValueError:
            continue
        if _fullness(days) >= _fullness(months):
            return True
    return False


def named_periods(texts: Sequence[str]) -> tuple[dict[str, dt.datetime], str | None]:
    """If most texts name periods of one length, return each one's first day, and that length."""
    if sum(_first_day(text) is not None for text in texts[:20]) <= len(texts[:20]) / 3:
        return {}, None
    periods = {text: each for text in texts if (each := _first_day(text))}
    starts, lengths = zip(*periods.values(), strict=True)
    if len(set(lengths)) > 1 or _are_days(list(periods), starts):
        return {}, None
    return dict(zip(periods, starts, strict=True)), lengths[0]


def _usual_step(numbers: np.ndarray) -> int:
    """Return the gap between most neighbours if all other gaps are its multiples, and else 0."""
    gaps = np.diff(numbers)
    step = int(np.gcd.reduce(gaps))
    return step if (gaps == step).mean() > 0.5 else 0


def period_shown(wall: np.ndarray, days: np.ndarray) -> str | None:
    """Find the period of a log that has rows only once a week, once a month, or the like.

    `wall` is each row's seconds on the local clock, and `days` its day from the first.
    """
    days, first = np.unique(days, return_index=True)
    if len(days) < _REGULAR:
        return None
    if (step := _usual_step(days)) > 1 and not 29 <= step <= 31:
        return times.as_period(step * times.DAY) if step % 7 == 0 else f"{step}d"
    months = times.month_of(wall[first]).astype(int)
    # The first or last working day of a month moves by a few days.
    monthly = np.abs(np.diff(days) - times.MONTH_DAYS * np.diff(months)).max() < 7
    if monthly and (count := _usual_step(months)):
        return f"{count}mo"
    return f"{step}d" if step > 1 else None


def year_codes(values: np.ndarray) -> np.ndarray:
    """Mark the numbers that come after a jump, as 202601 does after 202552.

    Nothing is marked unless each number is a year followed by its quarter, month, week or day.
    """
    seen = np.unique(values[~np.isnan(values)])
    month, day = np.divmod(seen % 10_000, 100)
    six_digits = ((seen >= 100_101) & (seen <= 691_231)).all()
    valid = np.isin(month, range(1, 13)).all() and np.isin(day, range(1, 32)).all()
    if six_digits and valid and len(set(month)) > 1:  # such as 250131 and 250201
        return values // 100 > seen.min() // 100
    quarters, weeks_or_months, days = (10, 1, 4), (100, 0, 53), (1000, 1, 366)
    for base, first, last in (quarters, weeks_or_months, days):
        year, part = np.divmod(seen, base)
        if not np.isin(part, range(first, last + 1)).all() or len(set(year)) < 2:
            continue
        turns = np.flatnonzero(np.diff(year))
        # With a year of two digits, only the turn itself tells them from round numbers.
        short = year.min() >= 10 and year.max() < 100 and base == 100
        turning = np.isin(part[turns], (12, 52, 53)).all() and (part[turns + 1] <= 1).all()
        if (year.min() >= 1900 and year.max() < 2200) or (short and turning):
            return values // base > year.min()
    return np.zeros(len(values), bool)


def signed(gaps: Sequence[str], numbers: Sequence[int]) -> list[int]:
    """Sign the numbers of labels such as "Day -3", by what stands between word and number.

    A hyphen straight after the word, as in day-3, is a minus only beside a 0 that has none.
    """
    zero = any(n == 0 and not gap.endswith("-") for gap, n in zip(gaps, numbers, strict=True))
    minus = [
        gap.endswith("−") or (gap.endswith("-") and (zero or gap[-2:-1] in (" ", "_")))
        for gap in gaps
    ]
    return [
        -number if negative else number for number, negative in zip(numbers, minus, strict=True)
    ]


def wraps_around(values: np.ndarray) -> bool:
    """Tell whether these are like 51, 52, 1, 2: the weeks or months around a New Year."""
    seen = np.unique(values)
    gaps = np.diff(seen)
    ends_a_year = len(seen) > 2 and seen[0] in (0, 1) and seen[-1] in (12, 52, 53) and gaps[-1] == 1
    return bool(ends_a_year and (gaps > 1).sum() == 1 and gaps.max() > seen[-1] / 4)
