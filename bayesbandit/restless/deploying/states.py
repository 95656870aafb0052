"""People's states, which an agent must be told: each is also the outcome of the round before."""

from collections.abc import Mapping, Sequence
from typing import Any, NotRequired, TypedDict

import numpy as np

from bayesbandit.decisions.family import Pairs
from bayesbandit.decisions.protocol import UNKNOWN, Feedback
from bayesbandit.restless.reading.labels import find_state
from bayesbandit.tables.labels import as_text


class StateNotes(TypedDict):
    """These say how an agent reads states and newcomers. Format 1 has only the first two."""

    states: Sequence[str]  # their labels
    covariates: Mapping[str, Any]  # how the log's covariates were standardised
    ends: NotRequired[bool]  # whether people leave at known times
    groups: NotRequired[list[str]]
    quotas: NotRequired[bool]


class ObservedStates:
    """The family's `States`."""

    name, outcome, observed, shared = "state", "next state", True, False

    def read(self, known: Any, notes: StateNotes, pairs: Pairs) -> np.ndarray:
        states, values = tuple(notes["states"]), [value for _, value in pairs]
        found = {each: find_state(as_text(each), states) for each in set(values)}
        return np.fromiter(map(found.__getitem__, values), int, len(values))

    read_outcomes = read

    def of_newcomer(self, known: Any) -> int:
        return UNKNOWN

    def advance(self, known: Any, state: np.ndarray, action: np.ndarray) -> np.ndarray:
        return state

    def feedback(
        self,
        known: Any,
        notes: StateNotes,
        seen: np.ndarray,
        outcome: np.ndarray,
        after: np.ndarray,
    ) -> Feedback:
        return Feedback._make([seen, known.rewards[outcome.astype(int)], outcome.astype(int)])

    def columns(self, notes: StateNotes, rows: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        labels = np.array([*notes["states"], None])
        return {
            "state": labels[rows["state"]],
            "action": rows["action"].astype(int),
            "next_state": labels[np.nan_to_num(rows["outcome"], nan=UNKNOWN).astype(int)],
            "available": rows["available"] > 0,
        }
