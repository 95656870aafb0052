"""A simulated problem behind Gymnasium's interface. Only this file imports Gymnasium."""

import functools
from collections.abc import Callable
from typing import Any

import gymnasium
import jax
import numpy as np

from bayesbandit.core.errors import InputError, check_seed
from bayesbandit.core.precision import float64
from bayesbandit.core.threads import MODELS
from bayesbandit.decisions.plain import in_numpy
from bayesbandit.decisions.problem import BaseProblem
from bayesbandit.evaluation.encoding import Encoding, Policy
from bayesbandit.evaluation.stepping import Worlds
from bayesbandit.families import FAMILIES

_LARGEST = float(np.finfo(np.float32).max)  # rewards and covariates have no bounds of their own


class BanditEnv(gymnasium.Env):
    """The episodes that follow `reset(seed=s)` are the replicates of a study with seed s."""

    def __init__(self, family: str, problem: BaseProblem, rounds: int) -> None:
        self._family, self._problem, self._rounds = family, problem, rounds
        self._begin(seed=0, replicate=0)  # an example, for the sizes of the spaces
        [observation] = self._worlds.observations
        size, options = self._observed().size, self._encoding.options(observation).size
        self.observation_space = gymnasium.spaces.Box(-_LARGEST, _LARGEST, (size,), np.float32)
        self.action_space = (
            gymnasium.spaces.Discrete(options)
            if self._encoding.discrete
            else gymnasium.spaces.Box(-1, 1, (options,), np.float32)
        )
        self._size, self._rounds_left = size, 0
        self._episode: tuple[int, int] | None = None  # its seed and replicate

    @float64
    def _begin(self, seed: int, replicate: int) -> None:
        family, chance = FAMILIES[self._family], self._problem.availability
        rng = np.random.default_rng([seed, replicate])
        with MODELS:
            instance = family.simulator.instance(self._problem, self._rounds, rng)
        chunk = jax.tree.map(lambda leaf: np.asarray(leaf)[None], instance)
        availability = chance if chance < 1 else None
        self._worlds = Worlds(family, chunk, np.array([replicate]), seed, availability)
        self.known = in_numpy(instance.known)
        self._encoding = Encoding(self._family, self.known)

    def _observed(self) -> np.ndarray:
        return self._encoding.encode(self._worlds.observations[0])

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        """Draw the next instance, or the first of a new seed."""
        if options:
            raise InputError("reset takes no options. Give the problem's keys to gym_env.")
        seed = None if seed is None else check_seed(seed)
        super().reset(seed=seed)
        if seed is not None:
            self._episode = seed, 0
        elif self._episode is None:
            self._episode = int(self.np_random.integers(2**63)), 0
        else:
            self._episode = self._episode[0], self._episode[1] + 1
        self._begin(*self._episode)
        self._rounds_left = self._rounds
        return self._observed(), {}

    @float64
    def step(self, action: Any) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        """Play a round. The reward is what was observed, less what the action cost."""
        if not self._rounds_left:
            raise gymnasium.error.ResetNeeded("No episode is running. Call reset() first.")
        worlds = self._worlds
        taken, before = (
            self._encoding.decode(action, worlds.observations[0]),
            worlds.totals["reward"],
        )
        [feedback] = worlds.step(taken[None])
        self._encoding.remember(taken, feedback)
        self._rounds_left -= 1
        cost = FAMILIES[self._family].simulator.charge(self.known, taken, feedback.seen)
        reward = float(feedback.reward[feedback.seen].sum() - cost)
        info = {"action": taken, "scored_reward": (worlds.totals["reward"] - before).item()}
        return self._observed(), reward, False, not self._rounds_left, info

    def action_masks(self) -> np.ndarray:
        """Mark the actions, or the arms, that can be chosen in this round."""
        return self._encoding.options(self._worlds.observations[0]).ravel()

    def as_learner(self, policy: Callable[[np.ndarray], Any], name: str = "policy") -> Any:
        """Make a plain Python learner of a function from observations to actions."""
        if not callable(policy):
            raise InputError(
                "Give the policy as a function from an observation to an action, such as "
                "lambda observation: model.predict(observation, deterministic=True)[0]."
            )
        learner: Any = functools.partial(Policy, self._family, self._size, policy)
        learner.__name__ = name  # its label in the results
        return learner
