"""Reading who is present today: where each person stands, and what they can be given."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesbandit.core import limits
from bayesbandit.core.errors import InputError, listing
from bayesbandit.curves.learning.differences import Differences
from bayesbandit.curves.learning.personal import PersonalStates
from bayesbandit.decisions.roster import (
    Roster,
    note_unused,
    open_current,
    place_arms,
    read_availability,
    read_roster,
)
from bayesbandit.results.fit import Fit
from bayesbandit.summaries.people import NONE, People, nobody
from bayesbandit.tables.covariates import read_covariates
from bayesbandit.tables.labels import known_keys, label_keys
from bayesbandit.tables.logs import Format
from bayesbandit.tables.table import Table


class Present(NamedTuple):
    """The people to decide for. A single stream is one person who has no name."""

    people: People
    available: np.ndarray  # [person, arm]
    differences: Differences
    left: np.ndarray  # [person]: whether they have left for good, and so get no decision

    @property
    def is_stream(self) -> bool:
        return self.people.names is None


def open_people(
    logged: Mapping[str, str],
    current: Any,
    states: PersonalStates,
    format: Format,
    differences: Differences,
    more_roles: Sequence[str] = (),
) -> Table | None:
    moderators = [recipe["column"] for recipe in differences.recipes]
    named = dict.fromkeys([states.name, *more_roles, *["left"] * states.leaves, "unit"])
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


def leavers_in(fit: Fit, people: People) -> np.ndarray:
    """Mark those of the log's people who have left for good."""
    if "unit_left" not in fit.constant_data:
        return np.zeros(len(people.names), bool)
    return fit.constant_data["unit_left"].values.astype(bool)


def read_left(table: Table, states: PersonalStates) -> np.ndarray:
    """Mark the rows that say that the person has left. A blank says that they have not."""
    if not (states.leaves and table.has("left")):
        return np.zeros(len(table), bool)
    return table.whole("left", 0, 1, " Yes and no will do too.") == 1


def _amend_shared_steps(
    table: Table, states: PersonalStates, people: People, person: np.ndarray
) -> None:
    """Give a person's one step to all their arms. A blank leaves it as it was."""
    steps = states.read_steps(table)
    given = steps != NONE
    people.step[person[given]] = steps[given, None]
    differs = given & (people.step[person, 0] != steps)
    table.refuse(states.name, differs, "That person's other rows differ. Give one value.")


def amend_people(
    table: Table,
    states: PersonalStates,
    people: People,
    left: np.ndarray,
    person: np.ndarray,
    arm: np.ndarray | None,
    differences: Differences,
) -> Present:
    """Correct the `people`, and who has `left`, by a table. `person` and `arm` are by row."""
    arms = people.step.shape[1]
    has_steps, is_available = table.has(states.name), read_availability(table)
    _read_traits(table, people, person, differences.recipes)
    left = left | (np.bincount(person, read_left(table, states)) > 0)
    if has_steps and states.shared:
        _amend_shared_steps(table, states, people, person)
        has_steps = False
    if arm is None:
        if has_steps and arms > 1:
            raise InputError(
                f"{table.name} gives a {states.name}, but not of which arm. Add a column 'arm'."
            )
        fix = "That person is listed twice. Keep one row, or add a column 'arm'."
        table.refuse("unit", pd.Index(person).duplicated(), fix)
        if not has_steps:
            return Present(people, np.repeat(is_available[:, None], arms, 1), differences, left)
        arm = np.zeros_like(person)
    cell = person * arms + arm
    if np.bincount(cell).max() > 1:
        fix = "That person has that arm twice. Keep one row."
        table.refuse("arm", pd.Index(cell).duplicated(), fix)
    available = np.full(people.step.shape, not (has_steps and states.lists_all))
    available.ravel()[cell] = is_available
    if has_steps:
        people.step[:] = NONE
        people.step.ravel()[cell] = states.read_steps(table)
        np.maximum(people.exposure, people.step, out=people.exposure)
    return Present(people, available, differences, left)


def _one_stream(fit: Fit, table: Table | None, states: PersonalStates) -> tuple[Roster, Present]:
    roster = read_roster(fit, table, states.name if states.lists_all else None)
    steps = roster.extend(fit.constant_data["current"].values, NONE)
    if table is not None and table.has(states.name):
        steps[:] = NONE
        steps[roster.at] = states.read_steps(table)
    if "moderation" in fit.posterior:
        roster.notes.append(
            "This is for the average person. To decide by the moderators, give --current a column "
            "'unit'."
        )
    people = People(None, steps[None], steps[None], np.zeros((1, 0)))
    return roster, Present(people, roster.available[None], Differences(), np.zeros(1, bool))


def _listed_people(
    fit: Fit, arms: list[str], table: Table, states: PersonalStates, differences: Differences
) -> tuple[Roster, Present]:
    person, names = table.identifiers("unit")
    arm, new_arms = place_arms(table, arms) if table.has("arm") else (None, [])
    arms = arms + new_arms
    check_people(len(names), len(arms))
    people, place = nobody(len(arms), differences.features, names), np.full(len(names), -1)
    left = np.zeros(len(names), bool)
    if (logged := states.people_in(fit)) is not None:
        place = known_keys(logged.names).get_indexer(label_keys(names))
        left = (place >= 0) & leavers_in(fit, logged)[place]
        for today, last in zip(people[1:], logged[1:], strict=True):
            today[place >= 0, : last.shape[1]] = last[place[place >= 0]]
    if (strangers := int((place < 0).sum())) and not table.has(states.name):
        table.notes.append(
            f"The fit has no history of {strangers:,} of these people, so they are taken to have "
            f"had nothing yet. Give them a column {states.name!r} if they have."
        )
    present = amend_people(table, states, people, left, person, arm, differences)
    if states.shared and table.has(states.name) and (blank := (people.step[:, 0] == NONE).sum()):
        table.notes.append(
            f"The fit has no history of {blank:,} of the people whose {states.name} is blank, so "
            "they are taken to have had nothing yet."
        )
    note_unused(table, fit.settings["columns"].values())
    roster = Roster.of_all(arms, table.notes)
    return roster if arm is None else roster._replace(at=arm, table=table), present


def read_present(
    fit: Fit,
    current: Any,
    format: Format,
    states: PersonalStates,
    more_roles: Sequence[str] = (),
    more_arms: Sequence[str] = (),
) -> tuple[Roster, Present]:
    """Read `--current`, or take the log's people as the log left them."""
    differences, arms = Differences.of(fit), [*fit.arms, *more_arms]
    table = open_people(fit.settings["columns"], current, states, format, differences, more_roles)
    if table is not None and table.has("unit"):
        return _listed_people(fit, arms, table, states, differences)
    if table is not None or (logged := states.people_in(fit)) is None:
        if states.shared:
            raise InputError(
                f"A {states.name} is a person's, so --current must say who each row is about. "
                "Name that column 'unit'."
            )
        return _one_stream(fit, table, states)
    regardless = (
        "" if "left" in fit.settings["columns"] else ", whether or not they were still in it"
    )
    note = (
        f"These are the log's {len(logged.names):,} people, each as of the round after the "
        f"log's last{regardless}. Give today's with --current."
    )
    everything, left = np.ones(logged.step.shape, bool), leavers_in(fit, logged)
    return Roster.of_all(arms, [note]), Present(logged, everything, differences, left)
