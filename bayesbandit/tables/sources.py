"""From a file, standard input or a data frame to a grid of cells with a header."""

import gzip
import io
import json
import os
import re
import sys
import zipfile
import zlib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayesbandit.core import limits
from bayesbandit.core.errors import InputError
from bayesbandit.core.files import SAVED_MARK, read_file
from bayesbandit.tables.cells import SPLIT, Grid, check_rows, flattened, from_arrow, numbered
from bayesbandit.tables.delimited import read_delimited
from bayesbandit.tables.encodings import DAMAGED, decode
from bayesbandit.tables.headers import find_header, header_key
from bayesbandit.tables.r_files import read_r
from bayesbandit.tables.statistical import read_statistical

# How each kind of file begins.
_GZIP, _PARQUET, _XLSX, _XLS = b"\x1f\x8b", b"PAR1", b"PK\x03\x04", b"\xd0\xcf\x11\xe0"


def read_grid(data: Any, wanted: Sequence[str], encoding: str | None) -> Grid:
    """Read a path or a frame. `wanted` names the columns sought, which helps to find the header and
    the sheet."""
    if isinstance(data, str | os.PathLike):
        return _from_file(os.fspath(data), {header_key(name) for name in wanted}, encoding)
    if isinstance(data, pd.DataFrame):
        named = [name for name in data.index.names if name and name not in data.columns]
        frame = data.reset_index(level=named) if named else data
    elif type(data).__module__.startswith("polars"):
        frame = data.collect() if hasattr(data, "collect") else data
        return from_arrow(frame.to_arrow(), "the data")
    elif isinstance(data, Mapping | list):
        frame = _from_python(data)
    else:
        raise InputError(f"Give a path or a pandas or Polars frame, not {type(data).__name__}.")
    return numbered(frame, "the data")


def _from_python(data: Mapping | list) -> pd.DataFrame:
    """pandas would make floats of whole numbers beside a None, which rounds long ids."""

    def exact(column: Any) -> Any:
        gaps = isinstance(column, list | tuple) and any(each is None for each in column)
        return np.fromiter(column, object) if gaps else column

    try:
        if isinstance(data, list):
            return pd.DataFrame(data, dtype=object)
        return pd.DataFrame({header: exact(column) for header, column in data.items()})
    except ValueError as error:
        raise InputError(f"The data do not form a table: {error}.") from None


def _check_bytes(size: int, name: str, kind: str = "size") -> None:
    limits.check_size(f"The {kind} of {name} in bytes", size, limits.FILE_BYTES, SPLIT)


def _empty(name: str) -> InputError:
    return InputError(f"{name} is empty. It needs a header and at least one row.")


def _from_file(path: str, wanted: set[str], encoding: str | None) -> Grid:
    """Choose a reader by the file's first bytes."""
    name = "standard input" if path == "-" else path
    if path == "-":
        raw = sys.stdin.buffer.read(limits.FILE_BYTES + 1)
    else:
        if os.path.isfile(path):
            _check_bytes(os.path.getsize(path), name)
        raw = read_file(path)
    if raw.startswith(_GZIP):
        raw = _unzip(raw, name)
    _check_bytes(len(raw), name)
    if raw.startswith(SAVED_MARK):
        raise InputError(f"{name} is a saved fit or other netCDF file, not a table. Give the log.")
    if raw.startswith(_PARQUET):
        return _parquet(raw, name)
    if raw.startswith((_XLSX, _XLS)):
        return _workbook(raw, name, wanted)
    grid = read_statistical(raw, name, encoding) or read_r(raw, name, encoding)
    return grid or _text(raw, name, wanted, encoding)


def _text(raw: bytes, name: str, wanted: set[str], encoding: str | None) -> Grid:
    text, notes = decode(raw, name, encoding, strays=True)
    if not text.strip():
        raise _empty(name)
    if "\0" in text:
        if "\0" in text.partition("\n")[0] or text.count("\0") > text.count("\n"):
            raise InputError(
                f"{name} is not a table. Save it as CSV, Excel, Parquet or JSON Lines."
            )
        text = text.replace("\0", DAMAGED)
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    text = text.rstrip("\x1a")  # DOS's mark for the end of a file
    check_rows(text.count("\n"), name)
    is_json = re.match(r"\s*(\[\s*)?\{", text)
    grid = _json(text, name) if is_json else read_delimited(text, name, wanted)
    grid.notes += notes
    if DAMAGED in text and (b"\0" in raw or DAMAGED.encode() not in raw):
        grid.faults |= _stray_bytes(grid.cells)
    return grid


def _stray_bytes(cells: pd.DataFrame) -> dict[str, str]:
    """Find the columns that hold a byte which is no text, each with the first such row."""
    faults = {}
    for header, column in cells.items():
        if (damaged := column.astype(str).str.contains(DAMAGED, na=False)).any():
            faults[str(header)] = (
                f"It has a stray byte in row {damaged.idxmax()}. Retype that cell, or give the "
                "file's real encoding with --encoding."
            )
    return faults


def _unzip(raw: bytes, name: str) -> bytes:
    try:
        with gzip.open(io.BytesIO(raw)) as stream:
            # Measured in blocks first, so that an oversized file is refused, not held.
            while stream.read(2**24):
                _check_bytes(stream.tell(), name, "unpacked size")
        return gzip.decompress(raw)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{name} is a damaged gzip file ({error}). Export it again.") from None


def _parquet(raw: bytes, name: str) -> Grid:
    import pyarrow.parquet

    try:
        file = pyarrow.parquet.ParquetFile(io.BytesIO(raw))
        check_rows(file.metadata.num_rows, name)
        return from_arrow(file.read(), name)
    except (pyarrow.ArrowException, OSError) as error:
        raise InputError(f"{name} is a damaged Parquet file ({error}). Export it again.") from None


def _json(text: str, name: str) -> Grid:
    is_array = text.lstrip().startswith("[")
    records: dict[int, Any] = {}
    for number, line in enumerate([text] if is_array else text.split("\n"), 1):
        if not line.strip():
            continue
        try:
            value = json.loads(line)
        except json.JSONDecodeError as error:
            row = error.lineno if is_array else number
            raise InputError(f"Row {row} of {name} is not JSON: {error.msg}. Fix it.") from None
        records.update(enumerate(value, 1) if is_array else [(number, value)])
    for number, value in records.items():
        if not isinstance(value, dict):
            raise InputError(f"Row {number} of {name} must be a JSON object. Correct it.")
    cells = pd.DataFrame(list(records.values()), index=list(records), dtype=object)
    return flattened(Grid(cells, name))


def _workbook(raw: bytes, name: str, wanted: set[str]) -> Grid:
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        if raw.startswith(_XLSX):
            size = sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(raw)).infolist())
            _check_bytes(size, name, "unpacked size")
        book = CalamineWorkbook.from_filelike(io.BytesIO(raw))
        sheets = {
            title: book.get_sheet_by_name(title).to_python(skip_empty_area=False)
            for title in book.sheet_names
        }
    except (CalamineError, zipfile.BadZipFile) as error:
        raise InputError(
            f"Cannot read {name} as a workbook ({error}). Delete any stray cell far from the "
            "table, and save it again."
        ) from None
    headers = {title: find_header(rows, wanted) for title, rows in sheets.items() if rows}
    if not headers:
        raise _empty(name)
    title = max(headers, key=lambda each: headers[each].matches)
    notes = [f"{name} has several sheets, and only {title!r} was read."] if len(headers) > 1 else []
    rows, at = sheets[title], headers[title].row
    numbers = range(at + 2, len(rows) + 1)
    return Grid(pd.DataFrame(rows[at + 1 :], numbers, rows[at], dtype=object), name, notes)
