"""Going on from a log's last round, with times of the kind that it has."""

import datetime as dt
import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.tseries.api import guess_datetime_format

from bayesbandit.tables import periods, times
from bayesbandit.tables.labels import as_text
from bayesbandit.tables.rounds import LABEL, ORDINAL, SERIAL_OF_1970, Rounds
from bayesbandit.tables.table import Table

_NAMED = {"1w": "%G-W%V", "1mo": "%Y-%m", "3mo": "%Y-Q{quarter}", "6mo": "%Y-H{half}"}


class Calendar(NamedTuple):
    """A calendar writes the times of the rounds after a log. A fit saves it as JSON."""

    last: float  # the log's last round: a number, or seconds on the local clock
    period: float | str  # a round's length: a number, or such as "1w" for dates
    kind: str  # "number", "label", "timestamp", "date", "text", "digits" or "serial"
    form: str = ""  # a label's word, a text's format, or a timestamp's zone
    ahead: int = 1  # the rounds from that one to the first that is yet to be decided

    def written(self, rounds: np.ndarray) -> Any:
        """Give the time of each round, where 0 is the first that follows the log."""
        distinct, at = np.unique(rounds.astype(int) + self.ahead, return_inverse=True)
        if isinstance(self.period, str):
            return self._dates(distinct, self.period)[at]
        values = self.last + distinct * self.period
        values = values if (values % 1).any() else values.astype(int)
        return (np.char.add(self.form, values.astype(str)) if self.kind == "label" else values)[at]

    def _dates(self, later: np.ndarray, period: str) -> pd.Index:
        count, unit = times.parse_period(period)
        last, zone = (
            pd.Timestamp(round(self.last), unit="s"),
            self.kind == "timestamp" and self.form,
        )
        if zone and unit in ("s", "min", "h"):  # these follow real time, and days the local clock
            last, zone = last.tz_localize(zone, True, "shift_forward"), False
        step = {"months": int(count)} if unit == "mo" else {"seconds": count * times.SECONDS[unit]}
        dates = pd.DatetimeIndex(
            [last + pd.DateOffset(**{k: v * n for k, v in step.items()}) for n in later.tolist()]
        )
        if zone:
            return dates.tz_localize(zone, np.ones(len(dates), bool), "shift_forward")
        if self.kind == "serial":
            return (dates - pd.Timestamp(0)) / pd.Timedelta(days=1) + SERIAL_OF_1970
        if self.kind in ("timestamp", "date"):
            return dates if self.kind == "timestamp" else pd.Index(dates.date)
        texts = [
            each.strftime(self.form).format(quarter=each.quarter, half=(each.quarter + 1) // 2)
            for each in dates
        ]
        return pd.Index(texts, dtype=str).astype(int if self.kind == "digits" else str)


def _format_of(table: Table, text: str) -> str:
    """Find a date's format, or else give that of ISO 8601."""
    if named := periods.named_periods(table.distinct("time")[1])[1]:
        return _NAMED[named]
    order = table.date_order or "dmy"
    if (moment := times.parse(text, order)) is None:
        return "%Y-%m-%d"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # that the text has the other order
        guess = guess_datetime_format(text, dayfirst=order == "dmy" and not text[:4].isdigit())
    zone, probe = moment.strftime("%z"), moment.replace(month=11, day=10)
    standard = f"%Y-%m-%d %H:%M:%S{zone}" if zone or ":" in text else "%Y-%m-%d"
    guess = (guess or standard).replace("%z", zone).replace("%Z", zone)
    return guess if times.parse(probe.strftime(guess), order) == probe else standard


def _kind_of_date(table: Table, cell: Any) -> tuple[str, str]:
    if isinstance(cell, dt.datetime):
        return "timestamp", str(getattr(cell.tzinfo, "key", None) or cell.strftime("%z"))
    if isinstance(cell, dt.date):
        return "date", ""
    if not table.is_numeric("time"):
        return "text", _format_of(table, as_text(cell))
    return ("digits", "%Y%m%d") if np.nanmin(table.numbers("time")) > 10**7 else ("serial", "")


def calendar_of(table: Table, rounds: Rounds, steps: np.ndarray | None, ahead: int) -> Calendar:
    """Note a table's last time. If it gives its own ages or delays as `steps`, and those do not
    count the rounds between its evenly spaced times, then that spacing is one round."""
    latest = np.flatnonzero(rounds.round == rounds.round.max())
    row = latest[rounds.exact[latest].argmin()]
    last, cell = float(rounds.exact[row]), table.column("time").iloc[row]
    stride = max(int(np.gcd.reduce(rounds.round)), 1)
    spaced = steps is not None and not table.period
    if steps is not None and stride > 1:
        spaced = spaced and bool((np.nan_to_num(steps) % stride).any())
    if rounds.step is None:
        shown = periods.period_shown(rounds.exact, rounds.round) if spaced else None
        return Calendar(last, shown or table.period or "1d", *_kind_of_date(table, cell), ahead)
    step = float(rounds.step * (stride if spaced else 1))
    label = LABEL.fullmatch(as_text(cell)) or ORDINAL.fullmatch(as_text(cell))
    if label is None or table.is_numeric("time"):
        return Calendar(last, step, "number", "", ahead)
    gap = label["gap"] if label.re is LABEL and last >= 0 else " "
    return Calendar(last, step, "label", label["word"] + gap, ahead)
