"""The people that an agent decides for in batches: where they stand, and what they were given."""

import dataclasses
import functools
from typing import Any

import numpy as np
import pandas as pd

from bayesbandit.curves.fitting.moderation import Moderation
from bayesbandit.curves.learning.differences import Differences
from bayesbandit.live.ledger import Rows
from bayesbandit.results.fit import Fit
from bayesbandit.summaries.people import NONE, People, nobody, people_of
from bayesbandit.tables.labels import known_keys, label_keys

_NEVER = np.iinfo(np.int32).min
# The type of each column of a round's decisions. `offset` is what the fit expects of the person.
_COLUMNS = {"unit": "i", "arm": "i", "step": "i", "propensity": "d", "outcome": "d", "offset": "d"}
_BY_ARM = {"born": _NEVER, "first": _NEVER, "personal": 0}  # with a newcomer's value


def _as_rounds(steps: np.ndarray, round: int) -> np.ndarray:
    return np.where(steps == NONE, _NEVER, round - steps).astype(np.int32)


def _as_steps(rounds: np.ndarray, round: int) -> np.ndarray:
    return np.where(rounds == _NEVER, NONE, round - rounds).astype(np.int32)


def _joined(parts: list[Rows]) -> Rows:
    return {name: np.concatenate([each[name] for each in parts]) for name in parts[0]}


@dataclasses.dataclass(kw_only=True)
class Register:
    names: np.ndarray  # [person]
    born: np.ndarray  # [person, arm]: the round in which the arm's clock last restarted
    first: np.ndarray  # [person, arm]: the round in which it first did
    personal: np.ndarray  # [person, arm]: the person's own part of the learner's state
    traits: np.ndarray  # [person, feature]
    differences: Differences
    columns: dict[str, str]  # the names that the fit's log had
    rounds: dict[int, Rows] = dataclasses.field(default_factory=dict)  # each one's decisions

    @classmethod
    def of(cls, fit: Fit | None, arms: int) -> "Register":
        differences = Differences.of(fit) if fit else Differences()
        people = (fit and people_of(fit.constant_data)) or nobody(arms, differences.features)
        return cls(
            names=people.names,
            born=_as_rounds(people.step, 0),
            first=_as_rounds(people.exposure, 0),
            personal=np.zeros(people.step.shape, np.int32),
            traits=people.traits.copy(),
            differences=differences,
            columns=fit.settings["columns"] if fit else {},
        )

    @functools.cached_property
    def keys(self) -> pd.Index:
        return known_keys(self.names)

    def look_up(
        self, names: pd.Index, arms: int, round: int
    ) -> tuple[np.ndarray, People, np.ndarray]:
        """Give their places, with -1 for newcomers, and copies of their steps and `personal`."""
        place = self.keys.get_indexer(label_keys(names))
        people = nobody(arms, self.traits.shape[1], names)
        personal = np.zeros(people.step.shape, np.int32)
        old, at = (place >= 0, slice(self.born.shape[1])), place[place >= 0]
        people.step[old] = _as_steps(self.born[at], round)
        people.exposure[old] = _as_steps(self.first[at], round)
        personal[old], people.traits[place >= 0] = self.personal[at], self.traits[at]
        return place, people, personal

    def keep(self, place: np.ndarray, people: People, personal: Any, round: int) -> np.ndarray:
        """Store where the people stand. Give their places, now that the newcomers have them too."""
        is_new, place = place < 0, place.copy()
        more_people = int(is_new.sum())
        more_arms = people.step.shape[1] - self.born.shape[1]
        place[is_new] = len(self.names) + np.arange(more_people)
        if more_people or more_arms:
            self.keys = self.keys.append(label_keys(people.names[is_new]))
            self.names = np.append(self.names, np.asarray(people.names[is_new], object))
            self.traits = np.pad(self.traits, ((0, more_people), (0, 0)))
            for name, blank in _BY_ARM.items():
                widths = (0, more_people), (0, more_arms)
                setattr(self, name, np.pad(getattr(self, name), widths, constant_values=blank))
        self.born[place] = _as_rounds(people.step, round)
        self.first[place] = _as_rounds(people.exposure, round)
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
        arrays = {name: getattr(self, name) for name in ("names", "traits", *_BY_ARM)}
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
    def from_saved(cls, header: dict[str, Any], arrays: Rows) -> "Register":
        moderation, names = None, arrays.get("names", np.zeros(0)).astype(object)
        if header["moderators"]:
            stored = (arrays[f"moderator_{name}"] for name in Moderation._fields[1:])
            moderation = Moderation(header["moderators"], *stored)
        differences = Differences(moderation, arrays.get("novelty"))
        # Format 2 has no `personal`.
        empty = np.zeros_like(arrays.get("born", np.zeros((0, 0), np.int32)))
        register = cls(
            names=names,
            born=np.array(arrays.get("born", empty)),
            first=np.array(arrays.get("first", empty)),
            personal=np.array(arrays.get("personal", empty)),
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
