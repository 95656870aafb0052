"""Refusing an output that cannot be written, is misnamed, or would replace a user's log."""

import re
from collections.abc import Collection, Iterable
from pathlib import Path

from bayesbandit.core.errors import InputError
from bayesbandit.core.files import PathLike, check_outputs

_FORMATS = {".csv": "CSV", ".nc": "netCDF", ".html": "HTML"}
_OTHERS = {".tsv", ".xls", ".xlsx", ".parquet", ".json", ".jsonl", ".gz", ".pdf", ".png", ".toml"}
_SIMULATED = re.compile(rb"(^|,)(nudge|item|person)-\d+,")


def check(*outputs: tuple[Path | None, str], inputs: Iterable[PathLike | None] = ()) -> None:
    """Check each output before any work is done. Each comes with the suffix of its format."""
    read = ["/dev/stdin" if each == "-" else each for each in inputs]
    check_outputs([path for path, _ in outputs], read)
    for path, suffix in outputs:
        if path and path.suffix.lower() in {*_FORMATS, *_OTHERS} - {suffix}:
            raise InputError(
                f"{path} would hold {_FORMATS[suffix]}, which its name does not say. "
                f"Call it {path.with_suffix(suffix).name}."
            )


def _is_table(path: Path, columns: Collection[str] = ()) -> bool:
    """Tell whether a file is a table with rows, and has all these columns."""
    from bayesbandit.tables.headers import header_key
    from bayesbandit.tables.table import Table

    try:
        headers = Table(path.resolve(), {}, hints=columns).headers
    except InputError:
        return False
    return set(map(header_key, columns)) <= set(map(header_key, headers))


def spare_log(columns: Collection[str], *paths: Path | None) -> None:
    """Refuse a file that has every column of the log that was fitted."""
    for path in paths:
        if path and _is_table(path, columns):
            raise InputError(f"{path} holds a log, which would be lost. Write to another name.")


def spare_real_data(*paths: Path | None) -> None:
    """Refuse a table that `simulate` did not write."""
    for path in paths:
        if path and _is_table(path):
            with open(path, "rb") as file:
                next(file)
                simulated = {bool(_SIMULATED.search(line)) for line in file}
            if simulated != {True}:
                raise InputError(
                    f"{path} holds data that were not simulated here. Write to another name."
                )
