"""From a file's grid to a row for each round, with value labels shown and their codes kept."""

import dataclasses
from collections.abc import Mapping

import numpy as np
import pandas as pd

from bayesbandit.core.errors import listing
from bayesbandit.tables import wide
from bayesbandit.tables.cells import Grid
from bayesbandit.tables.headers import header_key
from bayesbandit.tables.labels import as_text
from bayesbandit.tables.value_labels import with_labels

CLOCKS = "time", "age", "delay"
_PARTLY_LABELLED = (
    "Only some of its values have labels, so the numbers were used. If a labelled one means "
    "missing, declare it so."
)


def _blank_rows(cells: pd.DataFrame) -> np.ndarray:
    blank = np.ones(len(cells), bool)
    for position in range(cells.shape[1]):
        column = cells.iloc[:, position][blank]
        blank[blank] = (column.isna() | (column.astype(str).str.strip() == "")).to_numpy(bool)
    return blank


def _wide_columns(
    headers: list[str], roles: Mapping[str, str | None], wanted: list[str]
) -> wide.Stems:
    """Only a table with no column of times can be wide."""
    clocks = {header_key(roles[role] or role) for role in CLOCKS if role in roles}
    if "time" not in roles or clocks & set(map(header_key, headers)):
        return {}
    outcome = "reward" if "reward" in roles else "state"
    return wide.wanted_stems(headers, wanted, roles.get(outcome) or outcome)


def _to_long(grid: Grid, by_stem: wide.Stems, time: str, wanted: list[str]) -> Grid:
    headers = [as_text(each) for each in grid.cells.columns]
    cells = wide.to_long(grid.cells, by_stem, time)
    codes = cells if grid.codes is None else wide.to_long(grid.codes, by_stem, time)
    played = ~wide.blank_rounds(codes, by_stem)
    notes = [
        f"{grid.name} has a column for each round, and was read as a row for each that is "
        "not blank."
    ]
    if unread := wide.unnumbered(cells, headers, wanted):
        notes.append(
            f"The columns {listing(unread, 4)} have no round's number, and were not read. If "
            "they hold a round, number them as the others are."
        )
    # What is said of one round's column holds for the column of all rounds.
    stem_of = {headers[at]: stem for stem, columns in by_stem.items() for at in columns.values()}
    return dataclasses.replace(
        grid,
        cells=cells[played],
        codes=None if grid.codes is None else codes[played],
        notes=grid.notes + notes,
        faults={stem_of.get(header, header): text for header, text in grid.faults.items()},
        cautions={stem_of.get(header, header): text for header, text in grid.cautions.items()},
    )


def lay_out(grid: Grid, roles: Mapping[str, str | None], wanted: list[str]) -> Grid:
    """Drop blank rows, show value labels, and make a wide table long.

    `roles` and `wanted` are the columns sought, by which a wide table is recognised.
    """
    codes = grid.cells[~_blank_rows(grid.cells)]
    headers = [as_text(each) for each in codes.columns]
    by_stem = _wide_columns(headers, roles, wanted) if len(codes) else {}
    variables = [list(columns.values()) for columns in by_stem.values()]
    cells, partly_labelled = with_labels(codes, grid.labels, variables)
    cautions = {as_text(header): text for header, text in grid.cautions.items()}
    grid = dataclasses.replace(
        grid,
        cells=cells,
        codes=codes if any(grid.labels.values()) else None,
        faults={as_text(header): text for header, text in grid.faults.items()},
        cautions=cautions | {headers[at]: _PARTLY_LABELLED for at in partly_labelled},
    )
    time = next((name for role in CLOCKS if (name := roles.get(role))), "time")
    return _to_long(grid, by_stem, time, wanted) if by_stem else grid
