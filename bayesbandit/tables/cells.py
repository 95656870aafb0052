"""A table's cells as its file or frame holds them, before any column has a role."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import pandas as pd
import pyarrow

from bayesbandit.core import limits

SPLIT = "Split the file, or aggregate its rows."
NESTED = "It holds lists or other objects. Give it one value in each row."

ValueLabels = Mapping[Any, str]  # from a code to its label


@dataclasses.dataclass
class Grid:
    """A grid holds a table's cells, with what its reader noticed.

    A fault in one column matters only if that column is used, so it is kept under its header.
    """

    cells: pd.DataFrame  # indexed by row number, as a spreadsheet shows it
    name: str
    notes: list[str] = dataclasses.field(default_factory=list)
    delimiter: str = ""
    labels: dict[str, ValueLabels] = dataclasses.field(default_factory=dict)
    faults: dict[str, str] = dataclasses.field(default_factory=dict)  # why a column is unreadable
    cautions: dict[str, str] = dataclasses.field(default_factory=dict)  # what was assumed of one
    codes: pd.DataFrame | None = None  # the cells as stored, once `cells` shows value labels


def check_rows(rows: int, name: str) -> None:
    limits.check_size(f"The number of rows in {name}", rows, limits.ROWS, SPLIT)


def numbered(frame: pd.DataFrame, name: str) -> Grid:
    """Make the grid of a frame, whose rows count from 1."""
    check_rows(len(frame), name)
    return flattened(Grid(frame.set_axis(pd.RangeIndex(1, len(frame) + 1)), name))


def flattened(grid: Grid) -> Grid:
    """Decode columns of bytes, and blank those that hold more than one value in a cell."""
    cells = grid.cells.copy(deep=False)
    for at, (header, column) in enumerate(grid.cells.items()):
        if isinstance(column.dtype, pd.ArrowDtype):
            nested = pyarrow.types.is_nested(column.dtype.pyarrow_dtype)
        elif column.dtype == object:
            kinds = {type(cell): cell for cell in column.array}
            nested = any(map(pd.api.types.is_list_like, kinds.values()))
            if bytes in kinds and not nested:
                cells.isetitem(at, column.map(_decoded))
        else:
            continue
        if nested:
            cells.isetitem(at, pd.Series(None, column.index, object))
            grid.faults[str(header)] = NESTED
    return dataclasses.replace(grid, cells=cells)


def _decoded(cell: Any) -> Any:
    """Bytes that are no text, such as a binary id, keep apart by their escapes."""
    return cell.decode(errors="backslashreplace") if isinstance(cell, bytes) else cell


def from_arrow(table: pyarrow.Table, name: str) -> Grid:
    columns, faults = [], {}
    for header, column in zip(table.column_names, table.columns, strict=True):
        try:
            columns.append(_series(column))
        except (pyarrow.ArrowException, ValueError, OverflowError, KeyError) as error:
            columns.append(pd.Series(None, range(len(column)), object))
            faults[header] = f"Its values cannot be converted ({error}). Export them as text."
    frame = pd.DataFrame(dict(enumerate(columns)), copy=False).set_axis(table.column_names, axis=1)
    grid = numbered(frame, name)
    grid.faults |= faults
    return grid


def _series(column: pyarrow.ChunkedArray) -> pd.Series:
    # Arrow would give whole numbers with nulls as floats, which round an id of over 15 digits.
    if pyarrow.types.is_integer(column.type) and column.null_count:
        exact = pd.UInt64Dtype() if column.type == pyarrow.uint64() else pd.Int64Dtype()
        return column.to_pandas(types_mapper=lambda _: exact)
    return column.to_pandas()
