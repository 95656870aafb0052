"""Leaving out rows that are no data: units under the header, notes at the foot, and totals."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from bayesbandit.core.errors import listing
from bayesbandit.tables import numbers
from bayesbandit.tables.labels import as_text
from bayesbandit.tables.layout import CLOCKS
from bayesbandit.tables.subtotals import find_subtotals
from bayesbandit.tables.table import Table
from bayesbandit.tables.totals import TOTAL_WORD, Report, find_totals

_FOOT = 20  # rows at the end that may be notes
_SAMPLE = 200  # rows that tell whether a column holds numbers
_REPORT_ROWS = 100_000  # beyond which a file is no report with totals
_BREAKDOWN_LABELS = 30  # beyond which a column does not split a report's lines


def leave_out_margins(table: Table, outcome: str, keep_totals: bool = False) -> None:
    """Drop and report such rows. `outcome` is the role of the column that a report would add up."""
    if not table.has("arm") or len(table) < 4:
        return
    numeric = _numeric_columns(table.cells)
    _leave_out_units_and_notes(table, numeric)
    if keep_totals:
        return
    if len(table) <= _REPORT_ROWS:
        _leave_out_totals(table, outcome, numeric)
    if outcome == "reward":
        _warn_of_total_labels(table, table.used["arm"], table.distinct("arm")[1])


def _number(cell: Any, mark: str) -> float:
    text = as_text(cell)
    value = None if text.isalpha() else numbers.parse(text, mark)
    return np.nan if value is None else value


def _blank(cell: Any) -> bool:
    return bool(pd.isna(cell)) or as_text(cell).casefold() in numbers.BLANK


def _filled(cells: Iterable[Any]) -> int:
    return sum(not _blank(cell) for cell in cells)


def _numeric_columns(cells: pd.DataFrame) -> dict[int, str]:
    """Map the position of each column that is mostly numbers to its decimal mark."""
    marks = {}
    for at in range(cells.shape[1]):
        sample = [as_text(each) for each in cells.iloc[:_SAMPLE, at] if not _blank(each)]
        mark = next(iter(numbers.marks_shown(sample)), "point")
        if sum(not np.isnan(_number(each, mark)) for each in sample) > len(sample) / 2:
            marks[at] = mark
    return marks


def _leave_out_units_and_notes(table: Table, numeric: dict[int, str]) -> None:
    cells, arm = table.cells, table.column("arm")

    def is_data(row: int) -> bool:
        """A row of data has a number, or an arm that other rows have too."""
        if any(not np.isnan(_number(cells.iat[row, at], mark)) for at, mark in numeric.items()):
            return True
        return not _blank(arm.iat[row]) and (arm == arm.iat[row]).sum() != 1

    units = np.zeros(len(cells), bool)
    for row in range(min(3, len(cells) // 3)):
        words_over_numbers = _filled(cells.iat[row, at] for at in numeric)
        if is_data(row) or not (words_over_numbers > 1 or _blank(arm.iat[row])):
            break
        units[row] = True
    notes = np.zeros(len(cells), bool)
    for row in range(len(cells) - 1, max(len(cells) - _FOOT, 1), -1):
        mostly_filled = _filled(cells.iloc[row]) > max(cells.shape[1] / 2, 1)
        if mostly_filled or is_data(row):
            break
        notes[row] = True
    table.leave_out(units, "of units or descriptions under the header")
    table.leave_out(notes, "of notes at the foot")
    table.keep(~(units | notes))


def _readings(column: pd.Series) -> list[np.ndarray]:
    """Read a column as numbers under each decimal mark, with 0 for anything else."""
    if pd.api.types.is_numeric_dtype(column):
        return [np.nan_to_num(column.to_numpy(float, na_value=0), posinf=0, neginf=0)]
    codes, distinct = pd.factorize(column)
    if len(distinct) > _REPORT_ROWS / 5:
        return []
    readings = []
    for mark in ("point", "comma"):
        values = np.array([*(_number(cell, mark) for cell in distinct.tolist()), 0], float)
        readings.append(np.nan_to_num(values, posinf=0, neginf=0)[codes])
    return readings


def _leave_out_totals(table: Table, outcome: str, numeric: dict[int, str]) -> None:
    roles = [role for role in ("arm", "unit", *CLOCKS) if role in table.roles and table.has(role)]
    clock = next((role for role in CLOCKS if role in roles), None)
    amounts = numeric.keys() - set(map(table.position, roles))
    readings = [(at, each) for at in amounts for each in _readings(table.cells.iloc[:, at])]
    if not (readings and table.has(outcome)):
        return
    positions, values = map(np.array, zip(*readings, strict=True))
    arm = table.texts("arm").replace(["--", "-", "–", "—"], "")
    time = table.texts(clock) if clock else pd.Series("", arm.index)
    report = Report(values.T, positions == table.position(outcome), arm, time)
    totals = find_totals(report)
    if clock and outcome == "reward":
        others = set(range(table.cells.shape[1])) - numeric.keys()
        breakdowns = sorted(others - {table.position("arm"), table.position(clock)})
        totals = _with_subtotals(report, table.cells.iloc[:, breakdowns], totals)
        # A rate for all devices is no sum, but it shares its arm and round with theirs.
        shared = pd.DataFrame({"arm": arm, "time": time})[~totals].duplicated(keep=False)
        for header, column in table.cells.iloc[shared.index[shared], breakdowns].items():
            if 2 < column.nunique() <= _BREAKDOWN_LABELS:
                _warn_of_total_labels(table, header, map(as_text, column.dropna().unique()))
    table.leave_out(totals, "of totals or subtotals, which --keep-totals would keep")
    table.keep(~totals)


def _with_subtotals(report: Report, breakdowns: pd.DataFrame, totals: np.ndarray) -> np.ndarray:
    """Add the subtotals among the other rows, under the first reading of the outcome with any."""
    rest = ~totals
    totals = totals.copy()
    for outcome in np.unique(report.values[rest][:, report.is_outcome].T, axis=0):
        totals[rest] = find_subtotals(
            outcome, report.arm[rest], report.time[rest], breakdowns[rest]
        )
        if totals[rest].any():
            break
    return totals


def _warn_of_total_labels(table: Table, header: Any, labels: Iterable[str]) -> None:
    if named := list(filter(TOTAL_WORD.search, labels)):
        table.notes.append(
            f"In column {header!r}, rows of {listing(named, 3)} were not found to be sums of "
            "others, and were fitted. Remove them if they are totals."
        )
