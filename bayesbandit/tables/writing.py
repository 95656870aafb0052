"""Tables on their way out: CSV that a spreadsheet cannot misread, and JSON records."""

import re
from typing import Any

import numpy as np
import pandas as pd

from bayesbandit.core.files import PathLike, write_file

_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|sept|oct|nov|dec|march|april|june|july)"
# What a spreadsheet would run as a formula, or turn into a different number or a date.
_AT_RISK = re.compile(
    rf"[=+\-@\t\r].*|[\d\s.,:/%$€£()e+-]*\d[\d\s.,:/%()+-]*|{_MONTH}[ -]?\d+|\d+[ -]?{_MONTH}"
    r"|true|false",
    re.IGNORECASE | re.DOTALL,
)
_HARMLESS = re.compile(r"0|[1-9]\d{0,10}")


def _protect(value: Any) -> Any:
    if isinstance(value, str) and _AT_RISK.fullmatch(value) and not _HARMLESS.fullmatch(value):
        return '="{}"'.format(value.replace('"', '""'))
    return value


def write_csv(frame: pd.DataFrame, path: PathLike) -> None:
    """A label at risk is written as ="007", which spreadsheets show, and we read, as 007."""
    safe = frame.copy()
    for name in frame.select_dtypes(exclude=["number", "bool"]):
        codes, values = pd.factorize(frame[name])
        safe[name] = np.array([*map(_protect, values.tolist()), None], object)[codes]
    text = safe.to_csv(index=False, lineterminator="\n")
    # Without the mark, Excel reads other scripts in the local code page.
    write_file(path, text.encode("utf-8" if text.isascii() else "utf-8-sig"))


def plain(value: Any) -> Any:
    """Python's own types all the way down, with None for NaN: fit for strict JSON."""
    if isinstance(value, pd.DataFrame):
        return value.astype(object).where(value.notna(), None).to_dict("records")
    if isinstance(value, dict):
        return {str(key): plain(each) for key, each in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if isinstance(value, list | tuple):
        return [plain(each) for each in value]
    return None if isinstance(value, float) and not np.isfinite(value) else value
