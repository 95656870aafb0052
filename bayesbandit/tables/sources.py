"""From a file, standard input or a data frame to a grid of cells with a header."""

import codecs
import csv
import gzip
import io
import json
import os
import re
import sys
import unicodedata
import zipfile
import zlib
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow.csv

from bayesbandit.core import limits
from bayesbandit.core.errors import InputError
from bayesbandit.core.files import SAVED_MARK, read_file
from bayesbandit.tables.cells import (
    DAMAGED,
    SPLIT,
    Grid,
    check_rows,
    flattened,
    from_arrow,
    numbered,
)
from bayesbandit.tables.r_files import read_r
from bayesbandit.tables.statistical import read_statistical

_HEAD = 50  # rows searched for the header
# Full-width letters and digits become ASCII, and zero-width spaces go.
_PLAIN = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)} | dict.fromkeys([0x200B, 0xFEFF])
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


def tidy(text: object) -> str:
    """Text without stray spaces, or invisible or full-width characters."""
    plain = str(text)
    if not plain.isascii():
        plain = unicodedata.normalize("NFC", plain).translate(_PLAIN)
    return " ".join(plain.split())


def header_key(text: object) -> str:
    """What two spellings of one header have in common."""
    return re.sub(r"[\s_-]+", "_", tidy(text).casefold())


def read_grid(data: Any, wanted: Sequence[str], encoding: str | None) -> Grid:
    """`wanted` names the columns sought, which helps to find the header and the sheet."""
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


def _from_file(path: str, wanted: set[str], encoding: str | None) -> Grid:
    name = "standard input" if path == "-" else path
    what = f"The size of {name} in bytes"
    if path == "-":
        raw = sys.stdin.buffer.read(limits.FILE_BYTES + 1)
    else:
        if os.path.isfile(path):
            limits.check_size(what, os.path.getsize(path), limits.FILE_BYTES, SPLIT)
        raw = read_file(path)
    if raw.startswith(b"\x1f\x8b"):
        raw = _unzip(raw, name)
    limits.check_size(what, len(raw), limits.FILE_BYTES, SPLIT)
    if raw.startswith(SAVED_MARK):
        raise InputError(f"{name} is a saved fit or other netCDF file, not a table. Give the log.")
    if raw.startswith(b"PAR1"):
        return _parquet(raw, name)
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return _workbook(raw, name, wanted)
    if grid := read_statistical(raw, name, encoding) or read_r(raw, name, encoding):
        return grid
    text, notes = decode(raw, name, encoding, strays=True)
    if not text.strip():
        raise InputError(f"{name} is empty. It needs a header and at least one row.")
    if "\0" in text:
        if "\0" in text.partition("\n")[0] or text.count("\0") > text.count("\n"):
            raise InputError(
                f"{name} is not a table. Save it as CSV, Excel, Parquet or JSON Lines."
            )
        text = text.replace("\0", DAMAGED)
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    text = text.rstrip("\x1a")
    check_rows(text.count("\n"), name)
    is_json = re.match(r"\s*(\[\s*)?\{", text)
    grid = _json(text, name) if is_json else _delimited(text, name, wanted)
    grid.notes += notes
    if DAMAGED in text and (b"\0" in raw or DAMAGED.encode() not in raw):
        grid.faults |= _stray_bytes(grid.cells)
    return grid


def _stray_bytes(cells: pd.DataFrame) -> dict[str, str]:
    """The columns that hold a byte which is no text, each with the first such row."""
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
                what = f"The unpacked size of {name} in bytes"
                limits.check_size(what, stream.tell(), limits.FILE_BYTES, SPLIT)
        return gzip.decompress(raw)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{name} is a damaged gzip file ({error}). Export it again.") from None


def decode(
    raw: bytes, name: str, encoding: str | None, strays: bool = False
) -> tuple[str, list[str]]:
    """The text, and a note if its encoding was guessed. With `strays`, a few bytes that are not
    valid in a UTF-8 file are marked as damaged, and not refused."""
    marked = next((codec for mark, codec in _MARKS if raw.startswith(mark)), None)
    head = raw[:2000]
    if not marked and head.count(0) > len(head) / 4:
        marked = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        return raw.decode(encoding or marked or "utf-8").lstrip("\ufeff"), []
    except LookupError:
        raise InputError(f"There is no encoding {encoding!r}. Try utf-8 or cp1252.") from None
    except UnicodeDecodeError as error:
        if encoding or marked not in (None, "utf-8-sig"):
            raise InputError(
                f"{name} is not valid {encoding or marked} at byte {error.start}. "
                "Give its real encoding with --encoding, or export it again."
            ) from None
        loose = raw.decode("utf-8-sig", errors="replace")
        if marked or len(re.findall(r"[^\x00-\x7f]", loose)) > 5 * loose.count(DAMAGED):
            if strays:
                return loose, []
            row = raw.count(b"\n", 0, error.start) + 1
            raise InputError(
                f"{name} is UTF-8 but for a stray byte in row {row}. Retype that row."
            ) from None
    guess = _code_page(raw)
    if guess is None:
        raise InputError(f"Cannot tell the encoding of {name}. If it is text, give --encoding.")
    text = raw.decode(guess)
    word = re.search(r"\w*[^\x00-\x7f]+\w*", text)
    example = f", which gives {word.group()!r}" if word else ""
    return text, [f"{name} is not UTF-8. It was read as {guess}{example}; --encoding changes that."]


def _code_page(raw: bytes) -> str | None:
    import charset_normalizer

    # Western text has isolated accents, on which statistical detection is close to random.
    if not re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]", raw):
        return "cp1252"
    match = charset_normalizer.from_bytes(raw).best()
    return None if match is None else match.encoding


def _parquet(raw: bytes, name: str) -> Grid:
    import pyarrow
    import pyarrow.parquet

    try:
        file = pyarrow.parquet.ParquetFile(io.BytesIO(raw))
        check_rows(file.metadata.num_rows, name)
        return from_arrow(file.read(), name)
    except (pyarrow.ArrowException, OSError) as error:
        raise InputError(f"{name} is a damaged Parquet file ({error}). Export it again.") from None


def _json(text: str, name: str) -> Grid:
    whole = text.lstrip().startswith("[")
    records: dict[int, Any] = {}
    for number, line in enumerate([text] if whole else text.split("\n"), 1):
        if not line.strip():
            continue
        try:
            value = json.loads(line)
        except json.JSONDecodeError as error:
            row = error.lineno if whole else number
            raise InputError(f"Row {row} of {name} is not JSON: {error.msg}. Fix it.") from None
        records.update(enumerate(value, 1) if whole else [(number, value)])
    for number, value in records.items():
        if not isinstance(value, dict):
            raise InputError(f"Row {number} of {name} must be a JSON object. Correct it.")
    cells = pd.DataFrame(list(records.values()), index=list(records), dtype=object)
    return flattened(Grid(cells, name))


def _find_header(rows: Sequence[Sequence[Any]], wanted: set[str]) -> tuple[int, int, int]:
    """The number of wanted names in the likeliest header, its width, and its position."""
    keys = [[header_key(cell) for cell in row if tidy(cell)] for row in rows]
    widths = Counter(len(row) for row in keys if row)
    if not widths:
        return 0, 0, 0
    found = [len(wanted.intersection(row)) for row in keys]
    usual = max(widths, key=lambda width: (widths[width], width))
    at = found.index(max(found)) if max(found) else [len(row) >= usual for row in keys].index(True)
    return found[at], len(keys[at]), at


def _workbook(raw: bytes, name: str, wanted: set[str]) -> Grid:
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        if raw.startswith(b"PK"):
            size = sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(raw)).infolist())
            what = f"The unpacked size of {name} in bytes"
            limits.check_size(what, size, limits.FILE_BYTES, SPLIT)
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
    headers = {title: _find_header(rows[:_HEAD], wanted) for title, rows in sheets.items() if rows}
    if not headers:
        raise InputError(f"{name} is empty. It needs a header and at least one row.")
    title = max(headers, key=lambda each: headers[each][0])
    notes = [f"{name} has several sheets, and only {title!r} was read."] if len(headers) > 1 else []
    rows, at = sheets[title], headers[title][2]
    numbers = range(at + 2, len(rows) + 1)
    return Grid(pd.DataFrame(rows[at + 1 :], numbers, rows[at], dtype=object), name, notes)


def _regular(body: str, delimiter: str, width: int) -> pd.DataFrame | None:
    """The cells of text with no quotation marks, padding or ragged rows, which Arrow reads several
    times as fast."""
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


def _delimited(text: str, name: str, wanted: set[str]) -> Grid:
    lines = text[: 2**20].split("\n")[:_HEAD]

    def split(delimiter: str) -> list[list[str]]:
        return [
            next(csv.reader([line[:100_000]], delimiter=delimiter, skipinitialspace=True), [])
            for line in lines
        ]

    delimiter = max(",;\t|", key=lambda each: _find_header(split(each), wanted)[:2])
    rows = split(delimiter)
    at = _find_header(rows, wanted)[2]
    header = rows[at]
    body = "".join(text.split("\n", at + 1)[at + 1 :])
    if (plain := _regular(body, delimiter, len(header))) is not None:
        rows_at = pd.RangeIndex(at + 2, at + 2 + len(plain))
        return Grid(plain.set_axis(rows_at).set_axis(header, axis=1), name, [], delimiter)
    # A first line one cell wider than the header lets rows end in a delimiter, and no more.
    width = len(header) + 1
    try:
        cells = pd.read_csv(
            io.BytesIO((delimiter * len(header) + "\n" + body).encode()),
            sep=delimiter,
            header=None,
            names=range(width),
            dtype=str,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
        ).iloc[1:]
    except pd.errors.ParserError as error:
        found = re.search(r"(line|row) (\d+)", str(error))
        if found and found[1] == "line":
            raise _too_wide(name, int(found[2]) + at) from None
        where = f" in row {int(found[2]) + at + 1}" if found else ""
        raise InputError(f"{name} has a quotation mark{where} that never closes. Fix it.") from None
    cells.index += at + 1
    extra = cells.pop(width - 1).str.strip() != ""
    if extra.any():
        raise _too_wide(name, int(extra.idxmax()))
    return Grid(cells.set_axis(header, axis=1), name, [], delimiter)


def _too_wide(name: str, row: int) -> InputError:
    return InputError(
        f"Row {row} of {name} has more cells than the header. "
        "Put quotation marks around any value that holds the delimiter."
    )
