"""Observations and actions as reinforcement-learning libraries want them, in both directions."""

from collections.abc import Callable
from typing import Any

import numpy as np

from bayesbandit.core.errors import InputError
from bayesbandit.decisions.protocol import Feedback, Observation
from bayesbandit.decisions.registry import Rules
from bayesbandit.families import FAMILIES

_DESCRIPTIONS = "costs", "features", "covariates"  # the fields of `known` that tell arms apart


class Encoding:
    """One episode's translation. Training and scoring both use it, so they cannot differ."""

    def __init__(self, family: str, known: Any) -> None:
        self._family, self._known = family, known
        self._last_round = np.zeros((2, known.arms))  # its action and reward
        self.discrete = self._rules.compulsory  # whether a round has exactly one choice

    @property
    def _rules(self) -> Rules:
        return FAMILIES[self._family].learners.rules

    def encode(self, observation: Observation) -> np.ndarray:
        """Give a row for each arm, flattened, and then the share of the rounds that have passed."""
        known = self._known
        state, *more = FAMILIES[self._family].simulator.in_view(known, observation)
        described = [getattr(known, name, None) for name in _DESCRIPTIONS]
        columns = [state, observation.available, *self._last_round, *more]
        rows = np.column_stack(columns + [each for each in described if each is not None])
        return np.append(rows, min(observation.round / known.rounds, 1)).astype(np.float32)

    def remember(self, action: np.ndarray, feedback: Feedback) -> None:
        self._last_round = np.stack([action, np.where(feedback.seen, feedback.reward, 0)])

    def options(self, observation: Observation) -> np.ndarray:
        """Mark what may be chosen, as [action - 1, arm]."""
        return np.asarray(self._rules.options(self._known, observation))

    def decode(self, choice: Any, observation: Observation) -> np.ndarray:
        """Turn any point of the action space into a legal action."""
        decode = self._one_option if self.discrete else self._highest_scores
        return decode(np.asarray(choice), self.options(observation))

    def _one_option(self, choice: np.ndarray, options: np.ndarray) -> np.ndarray:
        """Take that option, or else a new nudge of that type, or of the next type that has one."""
        if (
            choice.size != 1
            or choice.dtype.kind not in "iu"
            or not 0 <= choice.item() < options.size
        ):
            raise InputError(
                f"An action must be one whole number from 0 to {options.size - 1}, not {choice}."
            )
        kinds, arms = options.shape
        kind, first = divmod(choice.item(), arms)
        action = np.zeros(arms, np.int64)
        for arm in np.roll(np.arange(arms), -first):
            if options[:, arm].any():
                action[arm] = 1 + (kind if options[kind, arm] else (kind + 1) % kinds)
                break
        return action

    def _highest_scores(self, scores: np.ndarray, options: np.ndarray) -> np.ndarray:
        """Meet any quotas, then fill the budget with the best scores that are not negative."""
        [free], known = options, self._known
        if scores.shape != free.shape or scores.dtype.kind not in "biuf" or np.isnan(scores).any():
            raise InputError(
                f"An action must be a score for each arm, with shape {free.shape} and no NaN, "
                f"not {np.array2string(scores, threshold=12)}."
            )
        order = np.argsort(-scores.astype(float).clip(-1, 1), kind="stable")
        order, action = order[free[order]], np.zeros(known.arms, np.int64)
        if (quotas := self._rules.quotas(known)) is not None:
            for group, least in enumerate(quotas.least):
                action[order[quotas.group[order] == group][:least]] = 1
        wanted = order[(action[order] == 0) & (scores[order] >= 0)]
        action[wanted[: self._rules.slots(known) - action.sum()]] = 1
        return action


class Policy:
    """A trained policy as a plain Python learner. `size` is that of the observations it knows."""

    def __init__(
        self, family: str, size: int, policy: Callable, known: Any, rng: np.random.Generator
    ) -> None:
        self._encoding, self._size, self._policy = Encoding(family, known), size, policy

    def act(self, observation: Observation) -> np.ndarray:
        encoded = self._encoding.encode(observation)
        if encoded.size != self._size:
            raise InputError(
                f"The policy takes observations of {self._size} numbers, and this problem's have "
                f"{encoded.size}. Give it the problem that gym_env was given."
            )
        choice = self._policy(encoded)
        if (
            isinstance(choice, tuple) and choice[-1] is None
        ):  # as Stable-Baselines3's `predict` gives
            choice = choice[0]
        return self._encoding.decode(choice, observation)

    def update(self, observation: Observation, action: np.ndarray, feedback: Feedback) -> None:
        self._encoding.remember(action, feedback)
