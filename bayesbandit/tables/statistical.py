"""The files of Stata, SPSS and SAS, with their value labels and dates."""

import io
import re
from typing import Any

import numpy as np
import pandas as pd

from bayesbandit.core.errors import InputError
from bayesbandit.tables.cells import Grid, check_rows, numbered
from bayesbandit.tables.times import DAY, from_months, from_seconds

# How a file begins -> its program, and the function of pyreadstat that reads it.
_MARKS = {
    b"<stata_dta>": ("Stata", "read_dta"),
    **{bytes([v, order, 1]): ("Stata", "read_dta") for v in range(104, 116) for order in (1, 2)},
    b"$FL2": ("SPSS", "read_sav"),
    b"$FL3": ("SPSS", "read_sav"),
    b"HEADER RECORD*******LIB": ("SAS", "read_xport"),
    bytes(12) + b"\xc2\xea\x81\x60": ("SAS", "read_sas7bdat"),
}

# These programs store a date as a number, and only its display format says so. pyreadstat knows
# some spellings of the formats, so the dates are converted here, by each format's family.
_EPOCHS = {"Stata": "1960-01-01", "SAS": "1960-01-01", "SPSS": "1582-10-14"}
_SAS_DAYS = (
    r"DATE|DAY|DOWNAME|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|JUL(DAY|IAN)|MONNAME|MONTH|"
    r"MONYY|YYMON|QTRR?|YEAR|WEEK(DAT[EX]|DAY|[UVW])|YYWEEK[UVW]|WORDDAT[EX]|(B|E|IS|ND)8601DA|"
    r"NLDATE[A-Z]*|[A-Z]{3}DF(DD|DE|DN|DWN|MN|MY|WDX|WKX)|MINGUO|NENGO|HE?B?DATE|PDJUL[GI]"
)
_SAS_SECONDS = (
    r"DATETIME|DATEAMPM|MDYAMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC)|(B|E|IS|ND)8601(D[NTXZ]|LX)|"
    r"NLDATM[A-Z]*|[A-Z]{3}DFDT"
)
_SECONDS_IN_UNIT: dict[str, dict[str, float]] = {
    "Stata": {r"%-?t?d.*": DAY, r"%-?t[cC].*": 0.001},
    "SAS": {rf"(?i)({_SAS_DAYS})\d*\.?\d*": DAY, rf"(?i)({_SAS_SECONDS})\d*\.?\d*": 1},
    "SPSS": {r"([AEJS]?DATE|DATETIME|YMDHMS|MOYR|QYR|WKYR)\d*\.?\d*": 1},
}
# Stata's weeks, years and business days count rounds as they stand.
_STATA_MONTHS = {r"%-?tm.*": 1, r"%-?tq.*": 3, r"%-?th.*": 6}


def _dates(column: pd.Series, program: str, display: str) -> pd.Series:
    """Return the column as dates, if its display format is that of a date."""
    if not pd.api.types.is_numeric_dtype(column):
        return column
    values = column.to_numpy(float)
    epoch = np.datetime64(_EPOCHS[program], "s").astype(float)
    for pattern, seconds in _SECONDS_IN_UNIT[program].items():
        if re.fullmatch(pattern, display):
            return from_seconds(epoch + seconds * values)
    for pattern, months in _STATA_MONTHS.items():
        if re.fullmatch(pattern, display):
            return from_months(12 * 1960 + months * values)
    return column


def _grid(raw: bytes, name: str, program: str, reader: str, encoding: str | None) -> Grid:
    import pyreadstat

    def read(**options: Any) -> Any:
        return getattr(pyreadstat, reader)(
            io.BytesIO(raw), encoding=encoding, disable_datetime_conversion=True, **options
        )

    metadata = read(metadataonly=True)[1]
    faults = {}
    check_rows(metadata.number_rows or 0, name)
    try:
        cells = read()[0]
    except (pyreadstat.ReadstatError, UnicodeError):
        columns = {}
        for header in metadata.column_names:
            try:
                columns[header] = read(usecols=[header])[0][header]
            except (pyreadstat.ReadstatError, UnicodeError) as error:
                faults[header] = f"Its text is not valid ({error}). Name its --encoding."
        if not columns:
            raise
        cells = pd.DataFrame(columns).reindex(columns=metadata.column_names)
    for header, display in metadata.original_variable_types.items():
        if metadata.readstat_variable_types[header] == "float":  # too short for a long id
            cells[header] = cells[header].astype(np.float32)
        cells[header] = _dates(cells[header], program, display or "")
    grid = numbered(cells, name)
    grid.labels |= metadata.variable_value_labels
    grid.faults |= faults
    return grid


def read_statistical(raw: bytes, name: str, encoding: str | None) -> Grid | None:
    """Return None if the file is of no such program."""
    for mark, (program, reader) in _MARKS.items():
        if raw.startswith(mark):
            try:
                return _grid(raw, name, program, reader, encoding)
            except InputError:
                raise
            except Exception as error:  # pyreadstat raises all kinds for a damaged file
                raise InputError(
                    f"Cannot read {name} as a {program} file ({error}). Export it again, or as CSV."
                ) from None
    return None
