"""Text whose cells are parted by commas, semicolons, tabs or bars."""

import csv
import io
import re

import pandas as pd
import pyarrow.csv

from bayesbandit.core.errors import InputError
from bayesbandit.tables.cells import Grid
from bayesbandit.tables.headers import SEARCHED_ROWS, find_header


def read_delimited(text: str, name: str, wanted: set[str]) -> Grid:
    """Read by the delimiter under which the header has the most `wanted` names, or is widest."""
    lines = text[: 2**20].split("\n")[:SEARCHED_ROWS]
    rows = {each: [_split(line, each) for line in lines] for each in ",;\t|"}
    headers = {each: find_header(rows[each], wanted) for each in rows}
    delimiter = max(headers, key=lambda each: (headers[each].matches, headers[each].width))
    at = headers[delimiter].row
    names = rows[delimiter][at]
    body = "".join(text.split("\n", at + 1)[at + 1 :])
    cells = _with_arrow(body, delimiter, len(names))
    if cells is None:
        cells = _with_pandas(body, delimiter, len(names), name, at)
    numbers = pd.RangeIndex(at + 2, at + 2 + len(cells))
    return Grid(cells.set_axis(numbers).set_axis(names, axis=1), name, delimiter=delimiter)


def _split(line: str, delimiter: str) -> list[str]:
    return next(csv.reader([line[:100_000]], delimiter=delimiter, skipinitialspace=True), [])


def _with_arrow(body: str, delimiter: str, width: int) -> pd.DataFrame | None:
    """Read text with no quotation marks, padding or ragged rows, at which Arrow is several times as
    fast. Return None for any other."""
    # A search for one character is many times as quick as a search for two.
    padded = " " in body and (f"{delimiter} " in body or "\n " in body or body.startswith(" "))
    if padded or '"' in body:
        return None
    names = list(map(str, range(width)))
    try:
        return pyarrow.csv.read_csv(
            pyarrow.BufferReader(body.encode()),
            pyarrow.csv.ReadOptions(column_names=names, use_threads=False),
            pyarrow.csv.ParseOptions(delimiter=delimiter, ignore_empty_lines=False),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pyarrow.large_string())),
        ).to_pandas()
    except pyarrow.ArrowInvalid:
        return None


def _with_pandas(body: str, delimiter: str, width: int, name: str, header_row: int) -> pd.DataFrame:
    # A first line one cell wider than the header lets rows end in a delimiter, and no more.
    try:
        cells = pd.read_csv(
            io.BytesIO((delimiter * width + "\n" + body).encode()),
            sep=delimiter,
            header=None,
            names=range(width + 1),
            dtype=str,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
        ).iloc[1:]
    except pd.errors.ParserError as error:
        # pandas counts lines from 1 if one is too wide, and rows from 0 if a quotation is open.
        place = re.search(r"(line|row) (\d+)", str(error))
        if place and place[1] == "line":
            raise _too_wide(name, int(place[2]) + header_row) from None
        where = f" in row {int(place[2]) + header_row + 1}" if place else ""
        raise InputError(f"{name} has a quotation mark{where} that never closes. Fix it.") from None
    extra = cells.pop(width).str.strip() != ""
    if extra.any():
        raise _too_wide(name, int(extra.idxmax()) + header_row + 1)
    return cells


def _too_wide(name: str, row: int) -> InputError:
    return InputError(
        f"Row {row} of {name} has more cells than the header. "
        "Put quotation marks around any value that holds the delimiter."
    )
