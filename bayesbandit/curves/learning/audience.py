"""Reading a table of people: who they are, where they stand, and what they can be given."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayesbandit.core import limits
from bayesbandit.core.errors import InputError, listing
from bayesbandit.curves.learning.crowd import Context, Crowd, Crowds, context_of
from bayesbandit.decisions.roster import (
    Roster,
    note_unused,
    open_current,
    place_arms,
    read_availability,
)
from bayesbandit.results.fit import Fit
from bayesbandit.summaries.people import NONE, People, nobody, people_of
from bayesbandit.tables.covariates import read_covariates
from bayesbandit.tables.labels import known_keys, label_keys
from bayesbandit.tables.table import Table


def open_people(
    logged: Mapping[str, str],
    current: Any,
    roles: list[str],
    reading: dict[str, Any],
    context: Context,
) -> Table | None:
    columns = [each["column"] for each in context.moderation.recipes] if context.moderation else []
    return open_current(
        logged, current, dict.fromkeys([*roles, "unit"]), reading, columns, "moderator"
    )


def _with_traits(table: Table, people: People, unit: np.ndarray, context: Context) -> None:
    if context.moderation is None:
        return
    first = 0
    for recipe in context.moderation.recipes:
        role, width = f"moderator {recipe['column']}", max(len(recipe["levels"] or ()) - 1, 1)
        own, first = people.traits[:, first : first + width], first + width
        if role in table.covariates:
            given = read_covariates(table, [recipe], [role])[0]
            known = ~np.isnan(given[:, 0])
            own[unit[known]] = given[known]
            table.refuse(
                role,
                known & (own[unit] != given).any(1),
                "That person's other rows differ. Give one value.",
            )
        elif not np.isnan(own).all():
            table.notes.append(
                f"{table.name} has no column {recipe['column']!r}, so each person's last value was "
                "used."
            )
    if lacking := int(np.isnan(people.traits).any(1).sum()):
        names = listing(each["column"] for each in context.moderation.recipes)
        table.notes.append(
            f"{lacking:,} people lack a value of {names}, and were given the average."
        )


def read_crowd(
    table: Table,
    crowds: Crowds,
    people: People,
    unit: np.ndarray,
    arm: np.ndarray | None,
    context: Context,
) -> Crowd:
    """`people` are as they were last known, and are amended. `unit` and `arm` are by row."""
    units, arms = people.step.shape
    stepped, yes = table.has(crowds.step), read_availability(table)
    _with_traits(table, people, unit, context)
    if arm is None:
        if stepped and arms > 1:
            raise InputError(
                f"{table.name} gives a {crowds.step}, but not of which arm. Add a column 'arm'."
            )
        table.refuse(
            "unit",
            pd.Index(unit).duplicated(),
            "That person is listed twice. Keep one row, or add a column 'arm'.",
        )
        if not stepped:
            return Crowd(people, np.repeat(yes[:, None], arms, 1))
        arm = 0 * unit
    cell = unit * arms + arm
    if np.bincount(cell).max() > 1:
        table.refuse(
            "arm", pd.Index(cell).duplicated(), "That person has that arm twice. Keep one row."
        )
    available = np.full((units, arms), not (stepped and crowds.complete))
    available.ravel()[cell] = yes
    if stepped:
        people.step[:] = NONE
        people.step.ravel()[cell] = np.nan_to_num(
            table.whole(crowds.step, crowds.first, limits.ROUNDS), nan=NONE
        )
        np.maximum(people.exposure, people.step, out=people.exposure)
    return Crowd(people, available)


def check_crowd(units: int, arms: int) -> None:
    limits.check_size(
        "People × arms", units * arms, limits.PEOPLE_CELLS, "Split the table by person."
    )


def todays_crowd(fit: Fit, table: Table | None, crowds: Crowds) -> tuple[Roster, Crowd] | None:
    """None where there is one stream to decide for. The roster's `at` is by row, if the table has
    arms."""
    logged, arms = people_of(fit.constant_data), fit.arms
    if table is None:
        if logged is None:
            return None
        notes = [
            f"These are the log's {len(logged.names):,} people, each as of the round after the "
            "log's last, whether or not they were still in it. Give today's with --current."
        ]
        roster = Roster(arms, np.ones(len(arms), bool), np.zeros(0, int), None, notes)
        return roster, Crowd(logged, np.ones(logged.step.shape, bool))
    if not table.has("unit"):
        return None
    (unit, names), context = table.identifiers("unit"), context_of(fit)
    arm, newcomers = place_arms(table, arms) if table.has("arm") else (None, [])
    check_crowd(len(names), len(arms) + len(newcomers))
    features = 0 if context.moderation is None else len(context.moderation.baseline)
    people = nobody(len(arms) + len(newcomers), features, names)
    at = np.full(len(names), -1)
    if logged is not None:
        at = known_keys(logged.names).get_indexer(label_keys(names))
        for own, last in zip(people[1:], logged[1:], strict=True):
            own[at >= 0, : last.shape[1]] = last[at[at >= 0]]
    if (strangers := int((at < 0).sum())) and not table.has(crowds.step):
        table.notes.append(
            f"The fit has no history of {strangers:,} of these people, so they are taken to have "
            f"had nothing yet. Give them a column {crowds.step!r} if they have."
        )
    crowd = read_crowd(table, crowds, people, unit, arm, context)
    note_unused(table, fit.settings["columns"].values())
    every, listed = arms + newcomers, None if arm is None else table
    return Roster(
        every, np.ones(len(every), bool), unit[:0] if arm is None else arm, listed, table.notes
    ), crowd


def for_the_average(context: Context) -> list[str]:
    if context.moderation is None:
        return []
    return [
        "This is for the average person. To decide by the moderators, give --current a column "
        "'unit'."
    ]
