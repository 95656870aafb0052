"""A whole column as numbers, under the decimal mark that the table shows."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayesbandit.tables import numbers
from bayesbandit.tables.labels import as_text

if TYPE_CHECKING:
    from bayesbandit.tables.table import Table

_PLAIN = r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?"


def read_numbers(table: "Table", role: str, whole: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """The values, and the cells that hold neither a number nor a mark for a missing one."""
    column = table.column(role)
    if pd.api.types.is_numeric_dtype(column):
        return column.to_numpy(float, na_value=np.nan), np.zeros(len(column), bool)
    repetitive = len(column) > 20_000 and column.head(20_000).nunique() < 2_000
    if isinstance(column.dtype, pd.StringDtype) and table.delimiter != ";":
        at, each = (
            pd.factorize(column, use_na_sentinel=False) if repetitive else (slice(None), column)
        )
        if table.decimal != "comma" and (each.str.fullmatch(_PLAIN) | (each == "")).all():
            values = pd.Series(each).replace("", None).to_numpy(float, na_value=np.nan)
            return values[at], np.zeros(len(column), bool)
    codes, distinct = pd.factorize(column)
    cells = [v if isinstance(v, int | float) else as_text(v) for v in distinct.tolist()] + [""]
    texts = [cell for cell in cells if isinstance(cell, str)]
    if whole and not table.decimal:  # that also settles the columns that are read later
        table.decimal = numbers.mark_of_counts(texts)
    mark = table.decimal or _decimal_mark(table, role, codes, cells, texts)
    parsed = [
        cell
        if not isinstance(cell, str)
        else np.nan
        if cell.casefold() in numbers.MISSING
        else numbers.parse(cell, mark)
        for cell in cells
    ]
    values = np.array(parsed, float)
    percent = np.array(["%" in str(cell) for cell in cells]) & ~np.isnan(values)
    if percent.any():
        mixed = ~percent & (np.abs(values) > 1)
        table.refuse(role, mixed[codes], "Others there are percentages. Give it a % sign too.")
    return values[codes], np.array([value is None for value in parsed])[codes]


def _decimal_mark(
    table: "Table", role: str, codes: np.ndarray, cells: list, texts: list[str]
) -> str:
    shown = numbers.marks_shown(texts)
    if len(shown) == 2:
        table.refuse(
            role,
            np.array([cell == shown["comma"] for cell in cells])[codes],
            f"That has a decimal comma, but {shown['point']!r} has a point. Use one of them.",
        )
    torn = np.array([isinstance(cell, str) and numbers.two_readings(cell) for cell in cells])
    if not shown and torn.any():
        sample = table.cells.head(2_000).to_numpy().ravel()
        shown = numbers.marks_shown(cell for cell in sample if isinstance(cell, str))
        if len(shown) != 1:
            if table.delimiter != ";" and not any("," in text for text in texts):
                return "point"
            table.refuse(
                role,
                torn[codes],
                "That is ambiguous: the mark could separate thousands or decimals. "
                "Name the decimal mark with --decimal point or --decimal comma.",
            )
    return next(iter(shown), "point")
