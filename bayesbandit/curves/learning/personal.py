"""What `next` and an agent ask of a family in which each of many people has states of their own."""

import abc
import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, NotRequired, TypedDict

import numpy as np

from bayesbandit.core.errors import InputError, check_number
from bayesbandit.decisions.family import Pairs
from bayesbandit.decisions.protocol import Feedback
from bayesbandit.results.fit import Fit
from bayesbandit.summaries.people import People
from bayesbandit.tables.table import Table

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
class PersonalStates(abc.ABC):
    """The `States` of such a family, and how a person's move with time and with a decision.

    A *step* is a whole number that says where a person stands with an arm, or -1 if they have had
    nothing. A learner's *state* is that number within its curves' range. An *option* is an action
    and an arm, in that order. The functions take `known` first.
    """

    name: str
    first: int = 0  # the first step of a curve
    lists_all: bool = False  # whether a table of steps lists every arm that can be chosen
    unfilled: str = ""  # why a slot may stay empty
    state_of: Callable[[Any, np.ndarray], np.ndarray]  # steps [..., arm] -> states
    advance: Callable[[Any, Any, Any], Any]  # states, action -> the next round's states
    # `outlook`, steps [person, arm] -> columns [person, option] to show, with -1 for a blank
    describe: Callable[[Any, np.ndarray, np.ndarray], Columns]
    actions: Callable[[Any], list[str]] = lambda known: []  # each option's, if there is a choice
    idle: Callable[[Any], int] = lambda known: -1  # the arm that sends nothing, if there is one

    outcome, observed, shared = "reward", False, False
    leaves = False  # whether people may leave for good
    marks: ClassVar[tuple[str, ...]]  # the names of the arrays that `marked` gives

    @abc.abstractmethod
    def people_in(self, fit: Fit) -> People | None:
        """Give the log's people, as of the round after its last."""

    @abc.abstractmethod
    def read_steps(self, table: Table) -> np.ndarray:
        """Read a table's column of steps, with -1 for a blank."""

    @abc.abstractmethod
    def moved(self, known: Any, people: People, action: np.ndarray) -> People:
        """Say where people stand in the round after their actions [person, arm]."""

    @abc.abstractmethod
    def marked(self, people: People, round: int) -> Columns:
        """Note where people stand, in arrays [person, ...] that stay true while they rest."""

    @abc.abstractmethod
    def recalled(self, known: Any, marks: Columns, round: int) -> tuple[Any, Any]:
        """Give the steps and exposures, in a later round, of people who have rested since."""

    @abc.abstractmethod
    def logged_steps(self, people: People, shown: Columns) -> np.ndarray:
        """Give the step [person, option] at which each option would be played."""

    @abc.abstractmethod
    def replayed(self, known: Any, played: Any, step: Any) -> tuple[Any, Any]:
        """Give the states and the action [arm] of a logged play, in JAX. `played` marks its arm."""

    @abc.abstractmethod
    def outlook(self, known: Any, mean: Any) -> np.ndarray:
        """Work out what `describe` needs from a learner's posterior mean, which may be None."""

    @abc.abstractmethod
    def batch_columns(self, rows: Mapping[str, np.ndarray]) -> Columns:
        """Give the columns of a log that `fit` reads, from each row's step, outcome and `left`."""

    def planning(self, known: Any) -> int:
        """Count the options that a plan on one draw weighs, if they far outnumber its cells."""
        return 0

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

    def feedback(
        self,
        known: Any,
        notes: RewardNotes,
        seen: np.ndarray,
        outcome: np.ndarray,
        after: np.ndarray,
    ) -> Feedback:
        return Feedback._make([seen, seen * reward_of(notes, outcome), after])
