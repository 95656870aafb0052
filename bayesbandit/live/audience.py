"""The people that an agent decides for in batches: where they stand, and what they were given."""

import dataclasses
import functools
from typing import Any

import numpy as np
import pandas as pd

from bayesbandit.curves.fitting.moderation import Moderation
from bayesbandit.curves.learning.crowd import Context, context_of
from bayesbandit.live.ledger import Rows
from bayesbandit.results.fit import Fit
from bayesbandit.summaries.people import NONE, People, nobody, people_of
from bayesbandit.tables.labels import known_keys, label_keys

_NEVER = np.iinfo(np.int32).min
_ROWS = {"unit": "i", "arm": "i", "step": "i", "propensity": "d", "outcome": "d", "offset": "d"}


def _flipped(values: np.ndarray, round: int, blank: int, into: int) -> np.ndarray:
    """Rounds from steps at that round, or steps from rounds."""
    return np.where(values == blank, into, round - values).astype(np.int32)


@dataclasses.dataclass
class Audience:
    names: np.ndarray  # [unit]
    born: np.ndarray  # [unit, arm]: the round of its newest nudge or last play, or _NEVER
    first: np.ndarray
    traits: np.ndarray  # [unit, feature]
    context: Context
    columns: dict[str, str]  # the names that the fit's log had
    # By round: unit, arm, step, propensity, outcome, traits, and what the fit expects of those.
    rounds: dict[int, Rows] = dataclasses.field(default_factory=dict)

    @classmethod
    def of(cls, fit: Fit | None, arms: int) -> "Audience":
        context = context_of(fit) if fit else Context()
        features = 0 if context.moderation is None else len(context.moderation.baseline)
        names, step, exposure, traits = (fit and people_of(fit.constant_data)) or nobody(
            arms, features
        )
        born, first = (_flipped(each, 0, NONE, _NEVER) for each in (step, exposure))
        return cls(
            names, born, first, traits.copy(), context, fit.settings["columns"] if fit else {}
        )

    @functools.cached_property
    def keys(self) -> pd.Index:
        return known_keys(self.names)

    def people(self, names: pd.Index, arms: int, round: int) -> tuple[np.ndarray, People]:
        """Their places, with -1 for newcomers, and a copy of where they stand."""
        at, found = (
            self.keys.get_indexer(label_keys(names)),
            nobody(arms, self.traits.shape[1], names),
        )
        known = at >= 0
        for own, kept in ((found.step, self.born), (found.exposure, self.first)):
            own[known, : kept.shape[1]] = _flipped(kept[at[known]], round, _NEVER, NONE)
        found.traits[known] = self.traits[at[known]]
        return at, found

    def keep(self, at: np.ndarray, people: People, round: int) -> np.ndarray:
        """Their places, once the newcomers have them too."""
        new, at = at < 0, at.copy()
        at[new] = len(self.names) + np.arange(new.sum())
        more = (0, int(new.sum())), (0, people.step.shape[1] - self.born.shape[1])
        if new.any() or more[1][1]:
            self.keys = self.keys.append(label_keys(people.names[new]))
            self.names = np.append(self.names, np.asarray(people.names[new], object))
            self.born, self.first = (
                np.pad(each, more, constant_values=_NEVER) for each in (self.born, self.first)
            )
            self.traits = np.pad(self.traits, (more[0], (0, 0)))
        self.born[at], self.first[at] = (
            _flipped(each, round, NONE, _NEVER) for each in people[1:3]
        )
        self.traits[at] = people.traits
        return at

    def log(self, round: int, rows: Rows) -> None:
        before = self.rounds.get(round)
        self.rounds[round] = _joined([before, rows]) if before else rows

    def rows(self) -> Rows:
        sizes = [len(each["unit"]) for each in self.rounds.values()]
        return _joined(list(self.rounds.values())) | {"round": np.repeat(list(self.rounds), sizes)}

    def split(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """As JSON and arrays, for the agent's file. An empty array is left out."""
        found, novelty = self.context
        arrays = {name: getattr(self, name) for name in ("names", "born", "first", "traits")}
        arrays |= {} if novelty is None else {"novelty": novelty}
        arrays |= {f"moderator_{k}": getattr(found, k) for k in Moderation._fields[1:] if found}
        arrays |= {f"row_{k}": v for k, v in (self.rows() if self.rounds else {}).items()}
        header = {
            "columns": self.columns,
            "moderators": found and found.recipes,
            "rounds": list(self.rounds),
        }
        return header, {name: values for name, values in arrays.items() if values.size}

    @classmethod
    def joined(cls, header: dict[str, Any], arrays: Rows) -> "Audience":
        found, names = None, arrays.get("names", np.zeros(0)).astype(object)
        if header["moderators"]:
            found = Moderation(
                header["moderators"], *(arrays[f"moderator_{k}"] for k in Moderation._fields[1:])
            )
        features = 0 if found is None else len(found.baseline)
        born, first = (
            np.array(arrays.get(k, np.zeros((0, 0), np.int32))) for k in ("born", "first")
        )
        traits = np.array(arrays.get("traits", np.zeros((len(names), features))))
        audience = cls(
            names, born, first, traits, Context(found, arrays.get("novelty")), header["columns"]
        )
        rows = {name: arrays.get(f"row_{name}", np.zeros(0, kind)) for name, kind in _ROWS.items()}
        rows["traits"] = arrays.get("row_traits", np.zeros((len(rows["unit"]), features)))
        logged = arrays.get("row_round", np.zeros(0))
        for round in header["rounds"]:
            part = slice(*logged.searchsorted([round, round + 1]))
            audience.rounds[round] = {name: np.array(each[part]) for name, each in rows.items()}
        return audience


def _joined(parts: list[Rows]) -> Rows:
    return {name: np.concatenate([each[name] for each in parts]) for name in parts[0]}
