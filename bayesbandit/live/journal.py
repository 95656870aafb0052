"""A plain Python learner in an agent. Its state is the list of the calls that were made to it.

Its object may hold anything, so it cannot be copied or saved without a pickle. Making the same
calls to a new object restores it: after loading, and after a call that was refused.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from bayesbandit.core.errors import warn
from bayesbandit.decisions.choice import Picked
from bayesbandit.decisions.plain import PlainLearner
from bayesbandit.decisions.protocol import Choice, Feedback, Observation
from bayesbandit.decisions.registry import Contender


class Call(NamedTuple):
    observation: Observation
    action: np.ndarray
    feedback: Feedback | None  # None in a call of `act`


class Journal(NamedTuple):
    """The first `length` calls. Any later ones in the shared list were refused."""

    calls: list[Call]
    length: int

    def followed_by(self, call: Call) -> "Journal":
        self.calls[self.length :] = [call]
        return Journal(self.calls, self.length + 1)

    def to_saved(self) -> dict[str, np.ndarray]:
        """Give a row of each array to each call or, for the feedback, to each of `update`."""
        calls = self.calls[: self.length]
        rows: dict[str, list[Any]] = {}
        for observation, action, feedback in calls:
            fields = observation._asdict() | {"action": action, "is_update": feedback is not None}
            for name, value in (fields | (feedback._asdict() if feedback else {})).items():
                rows.setdefault(name, []).append(value)
        return {name: np.array(values) for name, values in rows.items()}

    @classmethod
    def from_saved(cls, arrays: Mapping[str, np.ndarray]) -> "Journal":
        def records(kind: Any) -> Any:
            columns = [arrays.get(name, ()) for name in kind._fields]
            return map(kind._make, zip(*columns, strict=True))

        feedbacks = records(Feedback)
        calls = [
            Call(now, arrays["action"][at], next(feedbacks) if arrays["is_update"][at] else None)
            for at, now in enumerate(records(Observation))
        ]
        return cls(calls, len(calls))


class PlainEngine:
    """It serves an agent as `Engine` does, with a `Journal` for the learner's state."""

    def __init__(self, contender: Contender, known: Any, seed: int) -> None:
        self._recipe, self._given = contender.recipe, (known, contender.numbers, seed)
        self._learner: PlainLearner
        self._follows: Journal | None = None  # the calls that `_learner` has had, if all ended well

    def start(self) -> Journal:
        return self.restore(Journal([], 0))

    def restore(self, journal: Journal) -> Journal:
        """Make a new object, and repeat the journal's calls to it."""
        self._follows, differing = None, []
        with self._recipe.answerable():
            self._learner = PlainLearner(self._recipe, *self._given, replicate=0)
            for observation, action, feedback in journal.calls[: journal.length]:
                if feedback is not None:
                    self._learner.update(observation, action, feedback)
                elif (self._learner.act(observation) != action).any():
                    differing.append(observation.round)
        if differing:
            warn(
                f"The learner {self._recipe.name!r} was restored by replaying its history, and "
                f"chose otherwise in round {differing[0]}. It has had all its feedback, but may "
                "not go on as it would have. Take all its randomness from `rng`, and keep all "
                "that it learns in `self`."
            )
        self._follows = journal
        return journal

    def _learner_after(self, journal: Journal) -> PlainLearner:
        if self._follows is not journal:
            self.restore(journal)
        self._follows = None
        return self._learner

    def act(self, state: Journal, now: Observation, candidates: int) -> Choice:
        """It makes one candidate, whatever is asked, so its chances cannot be known."""
        with self._recipe.answerable():
            action = self._learner_after(state).act(now)
        self._follows = state.followed_by(Call(now, action, None))
        return Choice(self._follows, Picked._make([action, np.full((2, len(action)), np.nan)]))

    def update(self, state: Journal, then: Observation, action: Any, feedback: Feedback) -> Journal:
        with self._recipe.answerable():
            self._learner_after(state).update(then, action, feedback)
        self._follows = state.followed_by(Call(then, action, feedback))
        return self._follows
