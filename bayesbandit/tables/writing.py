"""Tables on their way out: CSV that a spreadsheet cannot misread, and JSON records."""

import re
from typing import Any

import numpy as np
import pandas as pd
import pyarrow
import pyarrow.compute

from bayesbandit.core.files import PathLike, write_file

_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|sept|oct|nov|dec|march|april|june|july)"
# What a spreadsheet would run as a formula, or turn into a different number or a date.
_AT_RISK = re.compile(
    rf"[=+\-@\t\r].*|[\d\s.,:/%$€£()e+-]*\d[\d\s.,:/%()+-]*|{_MONTH}[ -]?\d+|\d+[ -]?{_MONTH}"
    r"|true|false",
    re.IGNORECASE | re.DOTALL,
)
_NEEDS_QUOTES = re.compile(r'[",\n\r]')
_HARMLESS = re.compile(r"0|[1-9]\d{0,10}")


def _cell(value: Any) -> str:
    """Write a cell as RFC 4180 says, after escaping a label that is at risk."""
    text = str(value)
    if isinstance(value, str) and _AT_RISK.fullmatch(text) and not _HARMLESS.fullmatch(text):
        text = '="{}"'.format(text.replace('"', '""'))
    return '"{}"'.format(text.replace('"', '""')) if _NEEDS_QUOTES.search(text) else text


def _cells(column: pd.Series) -> pyarrow.Array:
    """Each distinct value is formatted once, since a long table repeats most of them."""
    codes, values = pd.factorize(column)
    if pd.api.types.is_numeric_dtype(column) or column.dtype.kind in "Mm":
        texts = pd.Series(values, dtype=column.dtype).astype(str).tolist()
    else:
        texts = list(map(_cell, values.tolist()))
    return pyarrow.array([*texts, ""], pyarrow.large_string()).take(codes % (len(texts) + 1))


def write_csv(frame: pd.DataFrame, path: PathLike) -> None:
    """A label at risk is written as ="007", which spreadsheets show, and we read, as 007."""
    columns = [_cells(column) for _, column in frame.items()]
    comma = pyarrow.scalar(",", pyarrow.large_string())
    rows = pyarrow.compute.binary_join_element_wise(*columns, comma).to_numpy(zero_copy_only=False)
    text = frame.head(0).to_csv(index=False, lineterminator="\n") + "\n".join([*rows, ""])
    # Without the mark, Excel reads other scripts in the local code page.
    write_file(path, text.encode("utf-8" if text.isascii() else "utf-8-sig"))


def plain(value: Any) -> Any:
    """Convert to Python's own types all the way down, with None for NaN, as strict JSON needs."""
    if isinstance(value, pd.DataFrame):
        return value.astype(object).where(value.notna(), None).to_dict("records")
    if isinstance(value, dict):
        return {str(key): plain(each) for key, each in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if isinstance(value, list | tuple):
        return [plain(each) for each in value]
    return None if isinstance(value, float) and not np.isfinite(value) else value
