"""What `next` asks a learner of curves, and the table of options that it answers with."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesbandit.curves.learning.personal import PersonalStates
from bayesbandit.curves.learning.present import Present
from bayesbandit.decisions.family import Review, Today
from bayesbandit.decisions.roster import Roster


class PeopleToday(NamedTuple):
    """What takes the place of `Today` when there are many people to decide for."""

    known: Any
    arms: list[str]
    present: Present
    notes: list[str]
    budget: int | None = None  # of sends, which they all share


def options_table(
    states: PersonalStates,
    known: Any,
    arms: list[str],
    option: np.ndarray,
    columns: Mapping[str, np.ndarray],
) -> pd.DataFrame:
    """Make a row for each `option`. The names are categories, which millions of rows share."""
    table: dict[str, Any] = {"arm": pd.Categorical.from_codes(option % known.arms, pd.Index(arms))}
    if actions := states.actions(known):
        table["action"] = pd.Categorical(actions)[option]
    for name, values in columns.items():
        has_blanks = values.dtype.kind == "i" and values.min(initial=0) < 0
        table[name] = pd.arrays.IntegerArray(values, values < 0) if has_blanks else values
    return pd.DataFrame(table, copy=False)


def with_plain_names(table: pd.DataFrame) -> pd.DataFrame:
    """Turn a table's categories into text."""
    categories = table.select_dtypes("category").items()
    return table.assign(**{str(k): v.cat.categories.take(v.cat.codes) for k, v in categories})


def todays_question(
    states: PersonalStates, known: Any, roster: Roster, present: Present, slots: int
) -> Today | PeopleToday:
    if not present.is_stream:
        return PeopleToday(known, roster.arms, present, roster.notes)
    steps = present.people.step
    columns = {
        name: each[0] for name, each in states.describe(known, known.fitted.mean, steps).items()
    }
    every = np.arange(len(columns[states.name]))
    options = with_plain_names(options_table(states, known, roster.arms, every, columns))

    def review(candidates: pd.DataFrame) -> Review:
        if states.unfilled and candidates["chosen"].sum() < slots:
            return Review([*roster.notes, f"Some slots stay empty: {states.unfilled}"])
        return Review(roster.notes)

    observation = roster.observation(states.state_of(known, steps[0]))
    return Today(known, observation, options, "propensity", review)
