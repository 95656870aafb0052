"""The files of Stata, SPSS, SAS and R, with their value labels."""

import bz2
import io
import lzma
import warnings
from typing import Any, NamedTuple

import pandas as pd

from bayesbandit.core import limits
from bayesbandit.core.errors import InputError, listing

# How a file begins -> its program, and the function of pyreadstat that reads it.
_MARKS = {
    b"<stata_dta>": ("Stata", "read_dta"),
    **{bytes([v, order, 1]): ("Stata", "read_dta") for v in range(104, 116) for order in (1, 2)},
    b"$FL2": ("SPSS", "read_sav"),
    b"$FL3": ("SPSS", "read_sav"),
    b"HEADER RECORD*******LIB": ("SAS transport", "read_xport"),
    bytes(12) + b"\xc2\xea\x81\x60": ("SAS", "read_sas7bdat"),
}
_R = b"X\n\0\0\0", b"RDX2\n", b"RDX3\n"


class Labelled(NamedTuple):
    cells: pd.DataFrame
    codes: dict[str, pd.Series]  # the numbers behind each column that shows labels
    notes: list[str]


def _labelled(raw: bytes, reader: str) -> Labelled:
    import pyreadstat

    cells, about = getattr(pyreadstat, reader)(io.BytesIO(raw))
    codes, partly = {}, []
    for name, labels in about.variable_value_labels.items():
        known = cells[name].dropna().isin(list(labels))
        if known.all():
            codes[name], cells[name] = cells[name], cells[name].map(labels)
        elif known.any():
            partly.append(name)
    note = (
        f"Only some values of {listing(partly)} have labels, so the numbers were used. If a "
        "labelled one means missing, declare it so."
    )
    return Labelled(cells, codes, [note] * bool(partly))


def _from_r(raw: bytes, name: str) -> Labelled:
    import rdata

    def dated(unit: str) -> Any:
        return lambda values, about: pd.to_datetime(pd.Series(values, dtype=float), unit=unit).array

    kinds = {**rdata.conversion.DEFAULT_CLASS_MAP, "Date": dated("D"), "POSIXct": dated("s")}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of classes that it reads as plain vectors or frames
        parsed = rdata.parser.parse_data(raw, extension=".rda" if raw[:1] == b"R" else ".rds")
        found = rdata.conversion.convert(parsed, kinds)
    objects = found if isinstance(found, dict) else {"": found}
    frames = {key: each for key, each in objects.items() if isinstance(each, pd.DataFrame)}
    if len(frames) != 1:
        raise InputError(f"{name} holds {len(frames)} data frames. Save one, with saveRDS.")
    return Labelled(frames.popitem()[1].rename(columns=str), {}, [])


def _unpacked(raw: bytes) -> bytes:
    """R may also pack with bzip2 or xz."""
    if raw.startswith((b"BZh91AY", b"\xfd7zXZ\0")):
        packing: Any = bz2 if raw[:1] == b"B" else lzma
        return packing.open(io.BytesIO(raw)).read(limits.FILE_BYTES)
    return raw


def read_statistical(raw: bytes, name: str) -> Labelled | None:
    """None if the file is of no such program."""
    program, reader = next(
        (each for mark, each in _MARKS.items() if raw.startswith(mark)), ("R", "")
    )
    try:
        if reader:
            return _labelled(raw, reader)
        return _from_r(plain, name) if (plain := _unpacked(raw)).startswith(_R) else None
    except InputError:
        raise
    except Exception as error:  # these readers raise all kinds for a damaged file
        raise InputError(
            f"Cannot read {name} as a {program} file ({error}). Export it again, or as CSV."
        ) from None
