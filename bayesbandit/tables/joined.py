"""A pilot with an agent's history appended: what the agent must know of the pilot to write such a
history, and how to read the columns that only one of the two parts has."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayesbandit.tables.calendars import calendar_of
from bayesbandit.tables.headers import header_key
from bayesbandit.tables.labels import as_text
from bayesbandit.tables.rounds import Rounds
from bayesbandit.tables.table import Table
from bayesbandit.tables.writing import plain

ONE_STREAM = "one stream"  # the unit of a part that has no people, beside a part that has


def _as_json(label: Any) -> Any:
    return label if isinstance(plain(label), int | float | str | None) else as_text(label)


def note_layout(
    table: Table,
    rounds: Rounds | None,
    steps: np.ndarray | None = None,
    ahead: int = 1,
    labels: Mapping[str, list[list[Any]]] | None = None,
) -> None:
    """Note how the log is written. `labels` has pairs of an agent's label and the log's, by role.
    `calendar_of` explains the rest."""
    named = [role for role in ("arm", "unit", "state", "next_state") if role in table.used]
    units = table.column("unit").unique() if "unit" in named else []
    table.layout = plain(
        {
            "headers": sorted({header_key(header) for header in table.headers}),
            "calendar": rounds and calendar_of(table, rounds, steps, ahead)._asdict(),
            "labels": {
                role: [[own, _as_json(theirs)] for own, theirs in pairs]
                for role, pairs in (labels or {}).items()
            },
            "whole": [role for role in named if pd.api.types.is_integer_dtype(table.column(role))],
            "stream": str(units[0]) if len(units) == 1 else ONE_STREAM,
        }
    )


def _blank(cells: pd.Series) -> np.ndarray:
    return (cells.isna() | cells.isin(["", "NA"])).to_numpy(bool)


def agents_rows(table: Table) -> np.ndarray:
    """Mark the rows that have an agent's own count of rounds, which its pilot's rows lack."""
    named = {header_key(name or role) for role, name in table.roles.items()}
    is_history = "propensity" in map(header_key, table.cells.columns)  # which every history has
    for name in ("agent_round", "round"):
        if is_history and name in table.headers and name not in named:
            return ~_blank(table.cells.iloc[:, table.headers.index(name)])
    return np.zeros(len(table), bool)


def _place(table: Table, role: str) -> int | None:
    """Find a column that no flag named."""
    found = role in table.roles and table.roles[role] is None and table.has(role)
    return table.headers.index(role) if found and role in table.headers else None


def only_the_agent_has(table: Table, role: str) -> bool:
    """Tell whether the table has both parts, and the pilot's lacks a column that no flag named."""
    agents, at = agents_rows(table), _place(table, role)
    if at is None or agents.all() or not agents.any():
        return False
    return bool(_blank(table.cells.iloc[:, at])[~agents].all())


def _fill(table: Table, at: int, rows: np.ndarray, values: Any) -> None:
    table.cells = table.cells.copy(deep=False)
    filled = table.cells.iloc[:, at].astype(object).mask(rows, values).infer_objects()
    table.cells.isetitem(at, filled.array)


def _carry_covariates(table: Table, agents: np.ndarray) -> None:
    """A covariate that never changed for anyone in the pilot is taken to stay as it was."""
    if "unit" not in table.roles or not table.has("unit"):
        return
    unit = table.labels("unit", blank=True).codes
    for role in (*table.moderators, *table.covariates):
        cells = table.column(role)
        blank = _blank(cells)
        by_unit = cells.mask(blank).groupby(unit)
        if blank[agents].all() and by_unit.nunique().max() == 1:
            _fill(table, table.position(role), agents, by_unit.transform("first").to_numpy())
            table.note(
                f"The agent's rows lack {table.used[role]!r}, so each person kept the value that "
                "they had throughout the pilot."
            )


def reconcile(table: Table) -> None:
    """Fill in or set aside the columns that only one part has, so that both parts are fitted."""
    agents = agents_rows(table)
    if agents.all() or not agents.any():
        return

    def set_aside(role: str, consequence: str) -> None:
        table.headers[table.headers.index(role)] = ""
        table.note(f"Column {role!r} was not used, as only the agent's rows have it. {consequence}")

    if only_the_agent_has(table, "propensity"):
        set_aside("propensity", "To weigh the choices by their chances, fill in the pilot's too.")
    if only_the_agent_has(table, "time"):
        set_aside("time", "To allow for drift, fill in the pilot's too.")
    if only_the_agent_has(table, "delay"):
        set_aside("delay", "All delays were counted from the times.")
    if only_the_agent_has(table, "left"):
        if np.nansum(table.numbers("left")):
            table.note("Only the agent's rows have 'left', so nobody was taken to leave the pilot.")
        else:
            del table.used["left"]
            set_aside("left", "Nobody left in those.")
    if only_the_agent_has(table, "available"):
        _fill(table, table.position("available"), ~agents, True)
    if only_the_agent_has(table, "unit"):
        _fill(table, table.position("unit"), ~agents, ONE_STREAM)
        table.note("Only the agent's rows have a 'unit', so the pilot's were taken as one more.")
    _carry_covariates(table, agents)
