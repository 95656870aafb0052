"""From a file's grid to a row for each round, with value labels shown and their codes kept."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesbandit.core.errors import listing
from bayesbandit.tables import wide
from bayesbandit.tables.cells import Grid
from bayesbandit.tables.labels import as_text
from bayesbandit.tables.sources import header_key
from bayesbandit.tables.value_labels import with_labels

CLOCKS = "time", "age", "delay"
_PARTLY_LABELLED = (
    "Only some of its values have labels, so the numbers were used. If a labelled one means "
    "missing, declare it so."
)


class Layout(NamedTuple):
    cells: pd.DataFrame
    codes: pd.DataFrame | None  # the same cells without their value labels, if they have any
    faults: dict[str, str]  # as in `Grid`
    cautions: dict[str, str]
    notes: list[str]


def _blank_rows(cells: pd.DataFrame) -> np.ndarray:
    blank = np.ones(len(cells), bool)
    for position in range(cells.shape[1]):
        column = cells.iloc[:, position][blank]
        blank[blank] = (column.isna() | (column.astype(str).str.strip() == "")).to_numpy(bool)
    return blank


def _spread(headers: list[str], roles: Mapping[str, str | None], wanted: list[str]) -> wide.Spread:
    """Only a table with no column of times can be wide."""
    clocks = {header_key(roles[role] or role) for role in CLOCKS if role in roles}
    if "time" not in roles or clocks & set(map(header_key, headers)):
        return {}
    outcome = "reward" if "reward" in roles else "state"
    return wide.spread_out(headers, wanted, roles.get(outcome) or outcome)


def _by_stem(remarks: dict[str, str], headers: list[str], spread: wide.Spread) -> dict[str, str]:
    """What is said of one round's column holds for the column of all rounds."""
    stems = {headers[at]: stem for stem, rounds in spread.items() for at in rounds.values()}
    return {stems.get(header, header): remark for header, remark in remarks.items()}


def lay_out(grid: Grid, roles: Mapping[str, str | None], wanted: list[str]) -> Layout:
    """`roles` and `wanted` are the columns sought, by which a wide table is recognised."""
    codes = grid.cells[~_blank_rows(grid.cells)]
    headers, notes = [as_text(each) for each in codes.columns], list(grid.notes)
    spread = _spread(headers, roles, wanted) if len(codes) else {}
    cells, partly = with_labels(codes, grid.labels, [[*each.values()] for each in spread.values()])
    faults, cautions = (
        {as_text(header): remark for header, remark in each.items()}
        for each in (grid.faults, grid.cautions)
    )
    cautions |= {headers[at]: _PARTLY_LABELLED for at in partly}
    labelled = any(grid.labels.values())
    if spread:
        time = next((name for role in CLOCKS if (name := roles.get(role))), "time")
        cells = wide.lengthened(cells, spread, time)
        codes = wide.lengthened(codes, spread, time) if labelled else cells
        played = ~wide.blank_rounds(codes, spread)
        cells, codes = cells[played], codes[played]
        faults, cautions = (_by_stem(each, headers, spread) for each in (faults, cautions))
        notes.append(
            f"{grid.name} has a column for each round, and was read as a row for each that is "
            "not blank."
        )
        if unread := wide.unnumbered(cells, headers, wanted):
            notes.append(
                f"The columns {listing(unread, 4)} have no round's number, and were not read. If "
                "they hold a round, number them as the others are."
            )
    return Layout(cells, codes if labelled else None, faults, cautions, notes)
