"""Replicates that are played a round at a time, for learners that cannot be compiled."""

import functools
import operator
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from bayesbandit.decisions.family import Family
from bayesbandit.decisions.plain import PlainLearner
from bayesbandit.decisions.problem import Instance
from bayesbandit.decisions.protocol import Feedback, Observation
from bayesbandit.decisions.registry import Recipe
from bayesbandit.evaluation.rollout import Position, World, compiled
from bayesbandit.families import FAMILIES


def _start(family: Family, given: tuple) -> tuple[Position, Observation]:
    """`given` has one replicate's instance, number, seed and availability."""
    world = World(family, *given)
    position = world.start()
    return position, world.observe(position, np.int64(0))


def _step(
    family: Family, given: tuple, position: Position, observation: Observation, action: Any
) -> tuple[Position, Observation, Feedback]:
    world = World(family, *given)
    position, feedback = world.step(position, observation, action)
    return position, world.observe(position, observation.round + 1), feedback


class Worlds:
    """A chunk of replicates in step. They meet the same noise as in a compiled rollout."""

    def __init__(
        self, family: Family, instances: Instance, replicates: Any, seed: int, availability: Any
    ) -> None:
        seeds = np.full(len(replicates), seed)
        chances = None if availability is None else np.full(len(replicates), availability)
        self._given = jax.device_put((instances, replicates, seeds, chances))
        self._family = family.name
        self._move_to(*self._compiled(_start)(self._given))
        self._step: Any = None

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the compiled code, so that an environment can be copied or sent to a worker."""
        given, now = jax.device_get((self._given, self._now))
        return vars(self) | {"_given": given, "_now": now, "_step": None}

    def _compiled(self, function: Callable[..., Any], *args: Any) -> Any:
        mapped = jax.vmap(functools.partial(function, FAMILIES[self._family]))
        return compiled((self._family, function), mapped, self._given, *args)

    def _move_to(self, position: Position, observation: Observation) -> None:
        self._now = position, observation
        self.totals = {name: np.asarray(each) for name, each in position.totals.items()}
        self.observations = _by_replicate(observation)

    def step(self, actions: np.ndarray) -> list[Feedback]:
        """Play a round with the actions [replicate, arm], and give each replicate's feedback."""
        self._step = self._step or self._compiled(_step, *self._now, actions)
        position, observation, feedback = self._step(self._given, *self._now, actions)
        self._move_to(position, observation)
        return _by_replicate(feedback)


def _by_replicate(record: Any) -> list[Any]:
    return [record._make(fields) for fields in zip(*map(np.asarray, record), strict=True)]


def plain_rollouts(
    family: Family,
    recipe: Recipe,
    instances: Instance,
    replicates: Any,
    numbers: dict,
    seed: int,
    availability: float | None,
    marks: np.ndarray,
) -> dict[str, Any]:
    """Do for a plain Python learner what `rollouts` does for one in JAX."""
    worlds, told = (
        Worlds(family, instances, replicates, seed, availability),
        recipe.brief(*instances),
    )
    learners, kept = list[PlainLearner](), list[dict[str, np.ndarray]]()
    with recipe.answerable():
        for at, replicate in enumerate(replicates):
            known = jax.tree.map(operator.itemgetter(at), told)
            learners.append(PlainLearner(recipe, known, numbers, seed, replicate))
    for round in range(marks[-1]):
        observations = worlds.observations
        with recipe.answerable():
            actions = [each.act(now) for each, now in zip(learners, observations, strict=True)]
        feedbacks = worlds.step(np.stack(actions))
        if (illegal := worlds.totals["illegal"]).any():
            at = int(illegal.argmax())
            raise recipe.rules.broken(recipe.name, observations[at], actions[at])
        with recipe.answerable():
            for at, learner in enumerate(learners):
                learner.update(observations[at], actions[at], feedbacks[at])
        if round + 1 == marks[len(kept)]:
            kept.append({name: each.copy() for name, each in worlds.totals.items()})
    return {name: np.stack([totals[name] for totals in kept], 1) for name in kept[0]}
