"""A user's learner in plain Python, behind a wall that only NumPy copies and numbers cross."""

from typing import Any

import jax
import numpy as np

from bayesbandit.core.errors import InputError
from bayesbandit.decisions.protocol import Feedback, Observation
from bayesbandit.decisions.registry import Recipe
from bayesbandit.decisions.settings import Settings

_LEARNERS_STREAM = 1  # keeps its generator apart from the one that draws the instance


def _copy(value: Any) -> Any:
    array = np.array(value)
    return array if array.ndim else array.item()


def in_numpy(record: Any) -> Any:
    """Copy a record, with NumPy arrays for its arrays and Python numbers for its scalars."""
    return jax.tree.map(_copy, record)


class PlainLearner:
    """One replicate's object of the user's class."""

    def __init__(
        self, recipe: Recipe, known: Any, numbers: Settings, seed: int, replicate: int
    ) -> None:
        rng = np.random.default_rng([seed, replicate, _LEARNERS_STREAM])
        self._name, self._arms = recipe.name, known.arms
        self._own: Any = recipe.entry.build(in_numpy(known), rng, **dict(recipe.fixed), **numbers)
        for method in ("act(observation)", "update(observation, action, feedback)"):
            if not callable(getattr(self._own, method.partition("(")[0], None)):
                raise InputError(f"The learner {self._name!r} has no method {method}. Add it.")

    def act(self, observation: Observation) -> np.ndarray:
        """Give its action as one integer an arm. The caller checks that it is legal."""
        returned = self._own.act(Observation._make(map(_copy, observation)))
        try:
            action = np.asarray(returned)
        except ValueError:  # a ragged list
            action = np.asarray(None)
        if action.dtype.kind not in "biuf" or action.shape != (self._arms,):
            what = f"shape {action.shape}" if action.size > 12 else repr(returned)
            raise self._misshapen(observation, what)
        if (
            action.dtype.kind == "f"
            and not (np.isfinite(action) & (action == action.round())).all()
        ):
            raise self._misshapen(observation, "numbers that are not whole")
        return action.astype(np.int64)

    def update(self, observation: Observation, action: np.ndarray, feedback: Feedback) -> None:
        then, news = (
            Observation._make(map(_copy, observation)),
            Feedback._make(map(_copy, feedback)),
        )
        self._own.update(then, np.array(action), news)

    def _misshapen(self, observation: Observation, what: Any) -> InputError:
        return InputError(
            f"In round {observation.round}, `act` of the learner {self._name!r} returned {what}. "
            f"An action must have one entry an arm, shape ({self._arms},), each a whole number. "
            "Start from np.zeros(known.arms, int), and set the entries of the chosen arms."
        )
