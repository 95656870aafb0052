"""Reading who is present today: where each person stands, and what they can be given."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesbandit.core import limits
from bayesbandit.core.errors import InputError, listing
from bayesbandit.curves.learning.clocks import Clock
from bayesbandit.curves.learning.differences import Differences
from bayesbandit.decisions.roster import (
    Roster,
    note_unused,
    open_current,
    place_arms,
    read_availability,
    read_roster,
)
from bayesbandit.results.fit import Fit
from bayesbandit.summaries.people import NONE, People, nobody, people_of
from bayesbandit.tables.covariates import read_covariates
from bayesbandit.tables.labels import known_keys, label_keys
from bayesbandit.tables.logs import Format
from bayesbandit.tables.table import Table


class Present(NamedTuple):
    """The people to decide for. A single stream is one person who has no name."""

    people: People
    available: np.ndarray  # [person, arm]
    differences: Differences

    @property
    def is_stream(self) -> bool:
        return self.people.names is None


def open_people(
    logged: Mapping[str, str],
    current: Any,
    roles: Sequence[str],
    format: Format,
    differences: Differences,
) -> Table | None:
    moderators = [recipe["column"] for recipe in differences.recipes]
    named = dict.fromkeys([*roles, "unit"])
    return open_current(logged, current, named, format, moderators, "moderator")


def check_people(people: int, arms: int) -> None:
    fix = "Split the table by person."
    limits.check_size("People × arms", people * arms, limits.PEOPLE_CELLS, fix)


def _read_traits(table: Table, people: People, person: np.ndarray, recipes: list) -> None:
    first = 0
    for recipe in recipes:
        role, width = f"moderator {recipe['column']}", max(len(recipe["levels"] or ()) - 1, 1)
        traits = people.traits[:, first : first + width]
        first += width
        if role in table.covariates:
            given = read_covariates(table, [recipe], [role])[0]
            filled = ~np.isnan(given[:, 0])
            traits[person[filled]] = given[filled]
            differs = filled & (traits[person] != given).any(1)
            table.refuse(role, differs, "That person's other rows differ. Give one value.")
        elif not np.isnan(traits).all():
            table.notes.append(
                f"{table.name} has no column {recipe['column']!r}, so each person's last value was "
                "used."
            )
    if lacking := int(np.isnan(people.traits).any(1).sum()):
        names = listing(recipe["column"] for recipe in recipes)
        table.notes.append(
            f"{lacking:,} people lack a value of {names}, and were given the average."
        )


def amend_people(
    table: Table,
    clock: Clock,
    people: People,
    person: np.ndarray,
    arm: np.ndarray | None,
    differences: Differences,
) -> Present:
    """Correct the `people`, as they were last known, by a table. `person` and `arm` are by row."""
    arms = people.step.shape[1]
    has_steps, is_available = table.has(clock.name), read_availability(table)
    _read_traits(table, people, person, differences.recipes)
    if arm is None:
        if has_steps and arms > 1:
            raise InputError(
                f"{table.name} gives a {clock.name}, but not of which arm. Add a column 'arm'."
            )
        fix = "That person is listed twice. Keep one row, or add a column 'arm'."
        table.refuse("unit", pd.Index(person).duplicated(), fix)
        if not has_steps:
            return Present(people, np.repeat(is_available[:, None], arms, 1), differences)
        arm = np.zeros_like(person)
    cell = person * arms + arm
    if np.bincount(cell).max() > 1:
        fix = "That person has that arm twice. Keep one row."
        table.refuse("arm", pd.Index(cell).duplicated(), fix)
    available = np.full(people.step.shape, not (has_steps and clock.lists_all))
    available.ravel()[cell] = is_available
    if has_steps:
        people.step[:] = NONE
        people.step.ravel()[cell] = _read_steps(table, clock)
        np.maximum(people.exposure, people.step, out=people.exposure)
    return Present(people, available, differences)


def _read_steps(table: Table, clock: Clock) -> np.ndarray:
    return np.nan_to_num(table.whole(clock.name, clock.first, limits.ROUNDS), nan=NONE)


def _one_stream(fit: Fit, table: Table | None, clock: Clock) -> tuple[Roster, Present]:
    roster = read_roster(fit, table, clock.name if clock.lists_all else None)
    steps = roster.extend(fit.constant_data["current"].values, NONE)
    if table is not None and table.has(clock.name):
        steps[:] = NONE
        steps[roster.at] = _read_steps(table, clock)
    if "moderation" in fit.posterior:
        roster.notes.append(
            "This is for the average person. To decide by the moderators, give --current a column "
            "'unit'."
        )
    people = People(None, steps[None], steps[None], np.zeros((1, 0)))
    return roster, Present(people, roster.available[None], Differences())


def _listed_people(
    fit: Fit, table: Table, clock: Clock, differences: Differences
) -> tuple[Roster, Present]:
    person, names = table.identifiers("unit")
    arm, new_arms = place_arms(table, fit.arms) if table.has("arm") else (None, [])
    arms = fit.arms + new_arms
    check_people(len(names), len(arms))
    people, place = nobody(len(arms), differences.features, names), np.full(len(names), -1)
    if (logged := people_of(fit.constant_data)) is not None:
        place = known_keys(logged.names).get_indexer(label_keys(names))
        for today, last in zip(people[1:], logged[1:], strict=True):
            today[place >= 0, : last.shape[1]] = last[place[place >= 0]]
    if (strangers := int((place < 0).sum())) and not table.has(clock.name):
        table.notes.append(
            f"The fit has no history of {strangers:,} of these people, so they are taken to have "
            f"had nothing yet. Give them a column {clock.name!r} if they have."
        )
    present = amend_people(table, clock, people, person, arm, differences)
    note_unused(table, fit.settings["columns"].values())
    roster = Roster.of_all(arms, table.notes)
    return roster if arm is None else roster._replace(at=arm, table=table), present


def read_present(
    fit: Fit, current: Any, format: Format, clock: Clock, more_roles: Sequence[str] = ()
) -> tuple[Roster, Present]:
    """Read `--current`, or take the log's people as the log left them."""
    differences, roles = Differences.of(fit), [clock.name, *more_roles]
    table = open_people(fit.settings["columns"], current, roles, format, differences)
    if table is not None and table.has("unit"):
        return _listed_people(fit, table, clock, differences)
    if table is not None or (logged := people_of(fit.constant_data)) is None:
        return _one_stream(fit, table, clock)
    note = (
        f"These are the log's {len(logged.names):,} people, each as of the round after the "
        "log's last, whether or not they were still in it. Give today's with --current."
    )
    everything = np.ones(logged.step.shape, bool)
    return Roster.of_all(fit.arms, [note]), Present(logged, everything, differences)
