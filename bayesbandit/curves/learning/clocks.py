"""A family's clock: the age or delay that its curves run along, and that a decision restarts."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, NotRequired, TypedDict

import numpy as np

from bayesbandit.core.errors import InputError, check_number, check_whole
from bayesbandit.decisions.family import Pairs
from bayesbandit.decisions.protocol import RENEW, Feedback

Columns = dict[str, np.ndarray]


class RewardNotes(TypedDict):
    """These say how an agent reads its rewards."""

    baseline: float  # what it subtracts from them
    rates: bool  # whether they lie from 0 to 1
    minimise: NotRequired[bool]  # whether it then negates them
    idle: NotRequired[int]  # the arm that sends nothing, or -1


def reward_of(notes: RewardNotes, outcome: np.ndarray) -> np.ndarray:
    """Turn outcomes into what a learner maximises."""
    return (-1 if notes.get("minimise") else 1) * (outcome - notes["baseline"])


@dataclasses.dataclass(frozen=True, kw_only=True)
class Clock:
    """The `States` of a family of curves.

    A *step* is the number of rounds since the clock restarted, of any size, or -1 if it never ran.
    A learner's *state* is that number within its curves' range. The functions take `known` first.
    An *option* is an action and an arm, in that order.
    """

    name: str
    first: int  # the first step of a curve
    restart: int  # the action that restarts an arm's clock
    lists_all: bool  # whether a table of steps lists every arm that can be chosen
    unfilled: str = ""  # why a slot may stay empty
    state_of: Callable[[Any, np.ndarray], np.ndarray]  # steps [..., arm] -> states
    advance: Callable[[Any, Any, Any], Any]  # states, action -> the next round's states
    # mean curves, steps [person, arm] -> columns [person, option] to show, with -1 for a blank
    describe: Callable[[Any, np.ndarray, np.ndarray], Columns]
    actions: Callable[[Any], list[str]] = lambda known: []  # each option's, if there is a choice
    idle: Callable[[Any], int] = lambda known: -1  # the arm that sends nothing, if there is one
    outcome, observed = "reward", False

    def read(self, known: Any, notes: RewardNotes, pairs: Pairs) -> np.ndarray:
        steps = (check_whole(f"The {self.name} of {arm!r}", at, self.first) for arm, at in pairs)
        return np.array([min(step, known.steps) for step in steps], int)

    def read_outcomes(self, known: Any, notes: RewardNotes, pairs: Pairs) -> np.ndarray:
        rewards = []
        for name, value in pairs:
            number = int(value) if isinstance(value, bool | np.bool_) else value
            rewards.append(check_number(f"The reward of {name!r}", number, -1e100, 1e100))
            if known.outcome == "bernoulli" and rewards[-1] not in (0, 1):
                raise InputError(
                    f"The reward of {name!r} is {value!r}, but the agent's outcome is "
                    '"bernoulli". Give 0 or 1.'
                )
            if notes["rates"] and not 0 <= rewards[-1] <= 1:
                raise InputError(
                    f"The reward of {name!r} is {value!r}, but the outcome is a rate from 0 "
                    "to 1. Give successes divided by trials."
                )
        return np.array(rewards)

    def of_newcomer(self, known: Any) -> int:
        return int(known.steps)

    def feedback(
        self,
        known: Any,
        notes: RewardNotes,
        seen: np.ndarray,
        outcome: np.ndarray,
        after: np.ndarray,
    ) -> Feedback:
        return Feedback._make([seen, seen * reward_of(notes, outcome), after])

    def columns(self, notes: RewardNotes, rows: Mapping[str, np.ndarray]) -> Columns:
        step = rows["state"].astype(int) * (rows["action"] != RENEW)
        if notes.get("idle", -1) >= 0:
            step = np.where(rows["arm"] == notes["idle"], np.nan, step)
        return {self.name: step, "reward": rows["outcome"]}
