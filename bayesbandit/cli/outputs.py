"""Refusing an output whose name promises another format, or that would replace a user's log."""

import re
from collections.abc import Iterable
from pathlib import Path

from bayesbandit.core.errors import InputError
from bayesbandit.tables.sources import header_key
from bayesbandit.tables.table import Table

_FORMATS = {".csv": "CSV", ".nc": "netCDF", ".html": "HTML"}
_OTHERS = {".tsv", ".xls", ".xlsx", ".parquet", ".json", ".jsonl", ".gz", ".pdf", ".png", ".toml"}
_SIMULATED = re.compile(rb"(^|,)(nudge|item|person)-\d+,")


def check_format(suffix: str, *paths: Path | None) -> None:
    for path in paths:
        if path and path.suffix.lower() in {*_FORMATS, *_OTHERS} - {suffix}:
            raise InputError(
                f"{path} would hold {_FORMATS[suffix]}, which its name does not say. "
                f"Call it {path.with_suffix(suffix).name}."
            )


def _header(path: Path, wanted: Iterable[str]) -> set[str]:
    """Empty unless the file is a table with rows."""
    try:
        return set(map(header_key, Table(path.resolve(), {}, hints=wanted).headers))
    except InputError:
        return set()


def spare_log(columns: Iterable[str], *paths: Path | None) -> None:
    """Refuse a file that has every column of the log that was fitted."""
    wanted = set(map(header_key, columns))
    for path in paths:
        if path and wanted <= _header(path, wanted):
            raise InputError(f"{path} holds a log, which would be lost. Write to another name.")


def spare_real_data(*paths: Path | None) -> None:
    """Refuse a table that `simulate` did not write."""
    for path in paths:
        if path and _header(path, ()):
            with open(path, "rb") as file:
                next(file)
                found = {bool(_SIMULATED.search(line)) for line in file}
            if found != {True}:
                raise InputError(
                    f"{path} holds data that were not simulated here. Write to another name."
                )
