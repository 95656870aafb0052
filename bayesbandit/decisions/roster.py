"""Today's arms: those of a fit, as amended by the table that `next` is given."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesbandit.core.errors import InputError, listing
from bayesbandit.decisions.protocol import Observation
from bayesbandit.results.fit import Fit
from bayesbandit.tables.headers import header_key
from bayesbandit.tables.labels import known_keys, label_keys, text_key
from bayesbandit.tables.logs import Format
from bayesbandit.tables.numbers import FALSE, TRUE
from bayesbandit.tables.table import Table


class Roster(NamedTuple):
    """The fit's arms, then the newcomers in today's table."""

    arms: list[str]
    available: np.ndarray  # [arm]
    at: np.ndarray  # [row of the table], positions in `arms`
    table: Table | None
    notes: list[str]

    @classmethod
    def of_all(cls, arms: list[str], notes: list[str]) -> "Roster":
        """List arms that are all available, with no table."""
        return cls(arms, np.ones(len(arms), bool), np.zeros(0, int), None, notes)

    def table_with(self, role: str) -> Table | None:
        """Give the table, if one was given and it has that column."""
        return self.table if self.table is not None and self.table.has(role) else None

    def observation(self, states: np.ndarray) -> Observation:
        """Give what a learner would see in its first round."""
        return Observation._make([np.int64(0), self.available, states.astype(int).clip(0)])

    def extend(self, values: np.ndarray, missing: float) -> np.ndarray:
        """Extend a value for each of the fit's arms to today's newcomers."""
        extra = np.full((len(self.arms) - len(values), *values.shape[1:]), missing, values.dtype)
        return np.concatenate([values, extra])


def open_current(
    logged: Mapping[str, str],
    current: Any,
    roles: Mapping[str, str | None],
    format: Format,
    covariates: Sequence[str] = (),
    flag: str = "covariate",
) -> Table | None:
    """Open `--current`. A column has the name in `roles`, the `logged` one, or its role's own."""
    if current is None:
        return None
    table = Table(
        current,
        {"arm": None, "available": None, **roles},
        decimal=format.decimal,
        encoding=format.encoding,
        hints=logged.values(),
    )
    present = {header_key(header) for header in table.headers}
    for role in ("arm", *roles):
        if table.roles[role] is None and role in logged and header_key(logged[role]) in present:
            table.roles[role] = logged[role]
    listed = [name for name in covariates if header_key(name) in present]
    table.covariates = table.name_columns(flag, listed)
    return table


def place_arms(table: Table, arms: list[str]) -> tuple[np.ndarray, list[str]]:
    """Give each row's position among the arms and then the newcomers, and the newcomers' names."""
    codes, names = table.labels("arm")
    at = known_keys(arms).get_indexer(label_keys(names))
    newcomers = [name for name, place in zip(names, at, strict=True) if place < 0]
    at[at < 0] = len(arms) + np.arange(len(newcomers))
    if newcomers:
        table.notes.append(
            f"Not in the fit, so drawn from the population: {listing(newcomers, 5)}."
        )
    return at[codes], newcomers


def note_unused(table: Table, logged: Iterable[str]) -> None:
    """Note the columns that were not used, apart from those that the fit's log had."""
    expected = [*table.roles, *filter(None, table.roles.values()), *logged]
    if unused := [h for h in table.headers if h and header_key(h) not in map(header_key, expected)]:
        roles = [role for role in table.roles if role not in table.covariates]
        table.notes.append(
            f"Columns {listing(unused)} of {table.name} were not used. It may have "
            f"{listing(roles)}."
        )


def read_roster(fit: Fit, table: Table | None, complete: str | None = None) -> Roster:
    """A table that has the column `complete` lists everyone who can be chosen."""
    arms, logged = fit.arms, fit.settings["columns"]
    if table is None:
        return Roster.of_all(arms, [])
    if not table.has("arm"):
        known = dict.fromkeys([logged["arm"], "arm"])
        raise InputError(
            f"{table.name} does not say which arm each row is about. "
            f"Name that column {' or '.join(map(repr, known))}."
        )
    at, newcomers = place_arms(table, arms)
    table.refuse("arm", pd.Index(at).duplicated(), "That arm is listed twice. Keep one row.")
    listed_only = complete is not None and table.has(complete)
    available = np.full(len(arms) + len(newcomers), not listed_only)
    available[at] = read_availability(table)
    idle = fit.settings.get("idle")
    if unlisted := [arms[i] for i in np.setdiff1d(np.arange(len(arms)), at) if arms[i] != idle]:
        fate = "are left out" if listed_only else "can still be chosen"
        table.notes.append(f"Arms that {table.name} does not list {fate}: {listing(unlisted, 5)}.")
    note_unused(table, logged.values())
    return Roster(arms + newcomers, available, at, table, table.notes)


def read_availability(table: Table) -> np.ndarray:
    if not table.has("available"):
        return np.ones(len(table), bool)
    codes, names = table.labels("available")
    yes, no = (np.array([text_key(name) in words for name in names]) for words in (TRUE, FALSE))
    table.refuse("available", ~(yes | no)[codes], "Write yes or no.")
    return yes[codes]
