"""Rows that are no data: units under the header, notes at the foot, totals and subtotals."""

import re
from typing import Any

import numpy as np
import pandas as pd

from bayesbandit.tables import numbers
from bayesbandit.tables.labels import as_text
from bayesbandit.tables.table import Table

_EDGE, _SAMPLE = 20, 200  # rows at either end that may be notes; rows that tell a column's kind
_SUMMED = 100_000  # rows, beyond which a file is no report with totals
_TOTAL = re.compile(
    r"\b(sub|grand ?)?tota(l|ls|le|al|is|les)\b|\bsum(me|a|ma)?\b|gesamt|"
    r"итог|всего|合计|总计|合計|총계|toplam|razem",
    re.IGNORECASE,
)


def _number(cell: Any, mark: str) -> float:
    text = as_text(cell)
    value = None if text.isalpha() else numbers.parse(text, mark)
    return np.nan if value is None else value


def _blank(cell: Any) -> bool:
    return bool(pd.isna(cell)) or as_text(cell).casefold() in numbers.MISSING - {"none"}


def _numeric_columns(cells: pd.DataFrame) -> dict[int, str]:
    """Their positions, and decimal marks."""
    found = {}
    for at in range(cells.shape[1]):
        sample = [as_text(each) for each in cells.iloc[:_SAMPLE, at] if not _blank(each)]
        mark = next(iter(numbers.marks_shown(sample)), "point")
        if sum(not np.isnan(_number(each, mark)) for each in sample) > len(sample) / 2:
            found[at] = mark
    return found


def _edges(table: Table, numeric: dict[int, str]) -> tuple[np.ndarray, np.ndarray]:
    """The rows of units, and of notes. Neither has a number, nor an arm that has other rows."""
    cells, arm = table.cells, table.column("arm")
    units, notes = np.zeros((2, len(cells)), bool)

    def wordy(at: int) -> bool:
        counted = any(
            not np.isnan(_number(cells.iat[at, each], mark)) for each, mark in numeric.items()
        )
        return not counted and (_blank(arm.iat[at]) or (arm == arm.iat[at]).sum() == 1)

    for at in range(min(3, len(cells) // 3)):
        words = sum(not _blank(cells.iat[at, each]) for each in numeric)
        if not (wordy(at) and (words > 1 or _blank(arm.iat[at]))):
            break
        units[at] = True
    for at in range(len(cells) - 1, max(len(cells) - _EDGE, 1), -1):
        if sum(not _blank(each) for each in cells.iloc[at]) > max(
            cells.shape[1] / 2, 1
        ) or not wordy(at):
            break
        notes[at] = True
    return units, notes


def _equal(values: np.ndarray, sums: np.ndarray) -> np.ndarray:
    """[row, column]. Amounts that were rounded need not add up exactly."""
    slack = np.where((values % 1).any(0), 1e-4, 1e-12) * np.abs(values)
    return (np.abs(values - sums) <= slack) & (values != 0)


def _totals(values: np.ndarray, outcome: np.ndarray, arm: pd.Series, time: pd.Series) -> np.ndarray:
    """From the columns [row, column] that may add up, and the rows' labels, with "" for a blank. A
    row with ordinary labels must add up in an `outcome` column: half of the trials are often one
    arm's by design."""

    def total(values: np.ndarray, by: Any) -> np.ndarray:
        return pd.DataFrame(values).groupby(np.asarray(by)).transform("sum").to_numpy()

    def having(labels: pd.Series, pattern: re.Pattern) -> np.ndarray:
        return labels.isin([each for each in labels.unique() if pattern.search(each)]).to_numpy()

    dated, named = having(time, re.compile(r"\d")), having(arm, _TOTAL)
    timeless = (~dated & dated.any()) | having(time, _TOTAL)
    marked, ones = (arm == "").to_numpy() | timeless, np.ones((len(arm), 1))
    hinted, rows = (marked | named)[:, None], total(ones, arm)
    weight = np.log1p(np.abs(values)) * (hinted | outcome)  # a large sum is no coincidence

    # A label is a subtotal if on each of its days it is all the others together.
    rest = total(values * ~marked[:, None], time) - values
    agrees = total(_equal(values, rest) | ((values == 0) & (rest == 0)), arm) > 0.9 * rows
    daily = (agrees & (total(weight * (hinted | (total(ones, time) > 2)), arm) > 10)).any(1)

    odd = marked | daily | (rows[:, 0] <= 1 + named)
    run, plain, matches = np.cumsum(odd), ~odd[:, None], np.zeros(values.shape, bool)
    for by in (0 * run, run - odd, run, time, arm):
        matches |= _equal(values, total(values * plain, by)) & (hinted | (total(plain, by) > 1))
    sure = (matches * weight).sum(1) > np.select([marked, named], [0, 1], 5)
    return daily | (odd & sure) | (timeless & (named | having(time, _TOTAL)))


def _readings(column: pd.Series) -> list[np.ndarray]:
    """As numbers, under either decimal mark, with 0 for anything else."""
    if pd.api.types.is_numeric_dtype(column):
        return [np.nan_to_num(column.to_numpy(float, na_value=0), posinf=0, neginf=0)]
    codes, distinct = pd.factorize(column)
    if len(distinct) > _SUMMED / 5:
        return []
    both = (
        [*(_number(each, mark) for each in distinct.tolist()), 0] for mark in ("point", "comma")
    )
    return [np.nan_to_num(np.array(each, float), posinf=0, neginf=0)[codes] for each in both]


def leave_out_margins(table: Table, outcome: str) -> None:
    """`outcome` is the role of the column that a report would add up."""
    if not table.has("arm") or len(table) < 4:
        return
    numeric = _numeric_columns(table.cells)
    units, notes = _edges(table, numeric)
    table.leave_out(units, "of units or descriptions under the header")
    table.leave_out(notes, "of notes at the foot")
    if (units | notes).any():
        table.cells = table.cells[~(units | notes)]
    if len(table) > _SUMMED:
        return
    keys = [role for role in ("time", "age", "delay") if role in table.roles and table.has(role)]
    labelled = {
        table.position(role)
        for role in ("arm", "unit", *keys)
        if role in table.roles and table.has(role)
    }
    columns = [
        (at, each)
        for at in numeric.keys() - labelled
        for each in _readings(table.cells.iloc[:, at])
    ]
    if not (columns and table.has(outcome)):
        return
    at, values = map(np.array, zip(*columns, strict=True))
    arm = table.texts("arm").replace(["--", "-", "–", "—"], "")
    time = table.texts(keys[0]) if keys else arm.str[:0]
    totals = _totals(values.T, at == table.position(outcome), arm, time)
    table.leave_out(totals, "of totals or subtotals")
    table.cells = table.cells[~totals]
