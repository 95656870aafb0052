"""The people that an agent decides for in batches: where they stand, and what they were given."""

import dataclasses
import functools
from typing import Any

import numpy as np
import pandas as pd

from bayesbandit.curves.fitting.moderation import Moderation
from bayesbandit.curves.learning.differences import Differences
from bayesbandit.curves.learning.personal import Columns, PersonalStates
from bayesbandit.curves.learning.present import leavers_in
from bayesbandit.decisions.family import States
from bayesbandit.live.ledger import Rows
from bayesbandit.results.fit import Fit
from bayesbandit.summaries.people import People, nobody
from bayesbandit.tables.labels import known_keys, label_keys

STAYING = np.iinfo(np.int32).max  # in place of the round after which a person left
# The type of each column of a round's decisions. `offset` is what the fit expects of the person.
_COLUMNS = {"unit": "i", "arm": "i", "step": "i", "propensity": "d", "outcome": "d", "offset": "d"}


def _grown(values: np.ndarray, people: int, blank: np.ndarray) -> np.ndarray:
    """Extend an array [person, ...] to more people or arms, with a newcomer's row `blank`."""
    grown = np.repeat(blank, people, 0)
    grown[tuple(map(slice, values.shape))] = values
    return grown


def _joined(parts: list[Rows]) -> Rows:
    return {name: np.concatenate([each[name] for each in parts]) for name in parts[0]}


@dataclasses.dataclass(kw_only=True)
class Register:
    names: np.ndarray  # [person]
    marks: Columns  # where they stand, as the family has `marked` it
    left: np.ndarray  # [person]: the round after which they left, -1 if before any, or STAYING
    personal: np.ndarray  # [person, arm]: the person's own part of the learner's state
    traits: np.ndarray  # [person, feature]
    differences: Differences
    columns: dict[str, str]  # the names that the fit's log had
    rounds: dict[int, Rows] = dataclasses.field(default_factory=dict)  # each one's decisions

    @classmethod
    def of(cls, fit: Fit | None, states: States, arms: int) -> "Register":
        differences = Differences.of(fit) if fit else Differences()
        people, marks, left = nobody(arms, differences.features), {}, np.zeros(0, bool)
        if isinstance(states, PersonalStates):
            if fit and (logged := states.people_in(fit)) is not None:
                people, left = logged, leavers_in(fit, logged)
            marks = states.marked(people, 0)
        return cls(
            names=people.names,
            marks=marks,
            left=np.where(left, -1, STAYING).astype(np.int32),
            personal=np.zeros(people.step.shape, np.int32),
            traits=people.traits.copy(),
            differences=differences,
            columns=fit.settings["columns"] if fit else {},
        )

    @functools.cached_property
    def keys(self) -> pd.Index:
        return known_keys(self.names)

    def look_up(
        self, states: PersonalStates, known: Any, names: pd.Index, round: int
    ) -> tuple[np.ndarray, People, np.ndarray]:
        """Give their places, with -1 for newcomers, and copies of their steps and `personal`."""
        place = self.keys.get_indexer(label_keys(names))
        people = nobody(known.arms, self.traits.shape[1], names)
        personal = np.zeros(people.step.shape, np.int32)
        old, at = (place >= 0, slice(self.personal.shape[1])), place[place >= 0]
        marks = {name: each[at] for name, each in self.marks.items()}
        people.step[old], people.exposure[old] = states.recalled(known, marks, round)
        personal[old], people.traits[place >= 0] = self.personal[at], self.traits[at]
        return place, people, personal

    def have_left(self, place: np.ndarray) -> np.ndarray:
        """Mark those who have left. A newcomer's place is -1."""
        return np.append(self.left, STAYING)[place] != STAYING

    def let_go(self, place: np.ndarray) -> None:
        """Note that these people left after their latest decision, unless that is known already."""
        place = place[~self.have_left(place)]
        self.left[place] = -1
        for round, rows in self.rounds.items() if place.size else ():
            self.left[place[np.isin(place, rows["unit"])]] = round

    def keep(
        self, states: PersonalStates, place: np.ndarray, people: People, personal: Any, round: int
    ) -> np.ndarray:
        """Store where the people stand. Give their places, now that the newcomers have them too."""
        is_new, place, arms = place < 0, place.copy(), people.step.shape[1]
        more_people, more_arms = int(is_new.sum()), arms - self.personal.shape[1]
        place[is_new] = len(self.names) + np.arange(more_people)
        if more_people or more_arms:
            self.keys = self.keys.append(label_keys(people.names[is_new]))
            self.names = np.append(self.names, np.asarray(people.names[is_new], object))
            self.traits = np.pad(self.traits, ((0, more_people), (0, 0)))
            self.personal = np.pad(self.personal, ((0, more_people), (0, more_arms)))
            self.left = np.pad(self.left, (0, more_people), constant_values=STAYING)
            for name, blank in states.marked(nobody(arms, 0, ["a newcomer"]), round).items():
                self.marks[name] = _grown(self.marks[name], len(self.names), blank)
        for name, marks in states.marked(people, round).items():
            self.marks[name][place] = marks
        self.traits[place] = people.traits
        if personal is not None:
            self.personal[place] = personal
        return place

    def log(self, round: int, rows: Rows) -> None:
        before = self.rounds.get(round)
        self.rounds[round] = _joined([before, rows]) if before else rows

    def rows(self) -> Rows:
        sizes = [len(each["unit"]) for each in self.rounds.values()]
        return _joined(list(self.rounds.values())) | {"round": np.repeat(list(self.rounds), sizes)}

    def to_saved(self) -> tuple[dict[str, Any], Rows]:
        """Give JSON and arrays, for the agent's file. An empty array is left out."""
        moderation, novelty = self.differences
        arrays = {
            "names": self.names,
            "traits": self.traits,
            **self.marks,
            "personal": self.personal,
        }
        if (self.left != STAYING).any():
            arrays["left"] = self.left
        if novelty is not None:
            arrays["novelty"] = novelty
        if moderation is not None:
            arrays |= {f"moderator_{k}": getattr(moderation, k) for k in Moderation._fields[1:]}
        if self.rounds:
            arrays |= {f"row_{name}": values for name, values in self.rows().items()}
        header = {
            "columns": self.columns,
            "moderators": moderation and moderation.recipes,
            "rounds": list(self.rounds),
        }
        return header, {name: values for name, values in arrays.items() if values.size}

    @classmethod
    def from_saved(cls, header: dict[str, Any], arrays: Rows, states: States) -> "Register":
        moderation, names = None, arrays.get("names", np.zeros(0)).astype(object)
        if header["moderators"]:
            stored = (arrays[f"moderator_{name}"] for name in Moderation._fields[1:])
            moderation = Moderation(header["moderators"], *stored)
        differences = Differences(moderation, arrays.get("novelty"))
        marked = states.marks if isinstance(states, PersonalStates) else ()
        empty = np.zeros((0, 0), np.int32)
        register = cls(
            names=names,
            marks={name: np.array(arrays.get(name, empty)) for name in marked},
            left=np.array(arrays.get("left", np.full(len(names), STAYING, np.int32))),
            # Format 2 has no `personal`.
            personal=np.array(arrays.get("personal", np.zeros_like(arrays.get("born", empty)))),
            traits=np.array(arrays.get("traits", np.zeros((len(names), differences.features)))),
            differences=differences,
            columns=header["columns"],
        )
        rows = {
            name: arrays.get(f"row_{name}", np.zeros(0, kind)) for name, kind in _COLUMNS.items()
        }
        rows["traits"] = arrays.get(
            "row_traits", np.zeros((len(rows["unit"]), differences.features))
        )
        round_of_row = arrays.get("row_round", np.zeros(0))
        for round in header["rounds"]:
            part = slice(*round_of_row.searchsorted([round, round + 1]))
            register.rounds[round] = {name: np.array(each[part]) for name, each in rows.items()}
        return register
