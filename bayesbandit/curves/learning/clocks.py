"""Ages and delays, which an agent works out from its own actions, and the rewards at them."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from bayesbandit.core.errors import InputError, check_number, check_whole
from bayesbandit.decisions.family import Notes, Pairs
from bayesbandit.decisions.protocol import RENEW, Feedback


@dataclasses.dataclass(frozen=True)
class Clocks:
    """The `States` of a family of curves. Its notes are those of `pilot.reward_notes`."""

    name: str
    first: int
    last: Callable[[Any], int]  # known
    step: Callable[[Any, np.ndarray, np.ndarray], np.ndarray]  # known, state, action
    outcome, observed = "reward", False

    def read(self, known: Any, notes: Notes, pairs: Pairs) -> np.ndarray:
        steps = (check_whole(f"The {self.name} of {arm!r}", at, self.first) for arm, at in pairs)
        return np.array([min(step, self.last(known)) for step in steps], int)

    def read_outcomes(self, known: Any, notes: Notes, pairs: Pairs) -> np.ndarray:
        rewards = []
        for name, value in pairs:
            number = int(value) if isinstance(value, bool | np.bool_) else value
            rewards.append(check_number(f"The reward of {name!r}", number, -1e100, 1e100))
            if notes["rates"] and not 0 <= rewards[-1] <= 1:
                raise InputError(
                    f"The reward of {name!r} is {value!r}, but the fit's outcome is a rate from 0 "
                    "to 1. Give successes divided by trials."
                )
        return np.array(rewards)

    def of_newcomer(self, known: Any) -> int:
        return self.last(known)

    def advance(self, known: Any, state: np.ndarray, action: np.ndarray) -> np.ndarray:
        return self.step(known, state, action)

    def feedback(
        self, known: Any, notes: Notes, seen: np.ndarray, outcome: np.ndarray, after: np.ndarray
    ) -> Feedback:
        return Feedback._make([seen, seen * (outcome - notes["baseline"]), after])

    def columns(self, notes: Notes, rows: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        step = rows["state"].astype(int) * (rows["action"] != RENEW)
        if notes.get("idle", -1) >= 0:
            step = np.where(rows["arm"] == notes["idle"], np.nan, step)
        return {self.name: step, "reward": rows["outcome"]}
