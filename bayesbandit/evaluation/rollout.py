"""Compiled rollouts: a loop over rounds, mapped over a chunk of replicates.

`stepping.py` plays the same worlds a round at a time, for learners in plain Python.
"""

import collections
import functools
import threading
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from bayesbandit.core import draws
from bayesbandit.core.compiling import compile_loop
from bayesbandit.core.threads import MODELS
from bayesbandit.decisions.family import Family
from bayesbandit.decisions.problem import Instance
from bayesbandit.decisions.protocol import NEVER, Feedback, Observation
from bayesbandit.decisions.registry import Recipe

_KEPT = 48  # compiled rollouts


class Position(NamedTuple):
    """Where a replicate stands between two rounds."""

    state: Array  # [arm]
    totals: dict[str, Array]  # of the measures, and of illegal actions
    last: Array  # [arm]: the round in which it was last chosen


class World:
    """One replicate's side of a round, which is the same for every kind of learner."""

    def __init__(
        self, family: Family, instance: Instance, replicate: Any, seed: Any, availability: Any
    ) -> None:
        self.keys = draws.replicate_keys(seed, replicate)
        self._environment = family.simulator.environment(instance)
        self._known, self._rules = instance.known, family.learners.rules
        self._availability = availability

    def start(self) -> Position:
        arms, state = self._known.arms, self._environment.reset(self.keys.reset)
        first = Observation(jnp.zeros((), int), jnp.ones(arms, bool), state)
        step = jax.eval_shape(self._environment.step, first, jnp.zeros(arms, int), self.keys.step)
        totals = dict.fromkeys([*step.measures, "illegal"], jnp.zeros(()))
        return Position(state, totals, jnp.full(arms, -NEVER, int))

    def observe(self, position: Position, round: Any) -> Observation:
        available = jnp.ones(self._known.arms, bool)
        if self._availability is not None:
            luck = draws.uniform(draws.fold(self.keys.available, round), available.shape)
            available = luck < self._availability
        free = self._rules.free(self._known, round, position.last)
        return Observation(round, available & free, position.state)

    def step(
        self, position: Position, observation: Observation, action: Array
    ) -> tuple[Position, Feedback]:
        round = observation.round
        step = self._environment.step(observation, action, draws.fold(self.keys.step, round))
        legal = self._rules.allow(self._known, observation, action)
        measures = {**step.measures, "illegal": ~legal}
        totals = {name: position.totals[name] + value for name, value in measures.items()}
        last = jnp.where(action > 0, round, position.last)
        return Position(step.state, totals, last), step.feedback


def _play(
    family: Family,
    recipe: Recipe,
    instance: Instance,
    replicate: Array,
    numbers: dict,
    seed: Array,
    availability: Array | None,
    marks: Array,  # the numbers of rounds after which totals are kept
) -> dict[str, Array]:
    """Play one replicate. Give running totals of the measures, and of illegal actions."""
    learner = recipe.build(recipe.brief(*instance), numbers)
    world = World(family, instance, replicate, seed, availability)

    def one_round(round: Array, carry: tuple) -> tuple:
        state, position = carry
        observation = world.observe(position, round)
        state, (action, _) = learner.act(state, observation, draws.fold(world.keys.act, round))
        position, feedback = world.step(position, observation, action)
        return learner.update(state, observation, action, feedback), position

    def block(carry: tuple, span: Array) -> tuple[tuple, dict]:
        state, position = jax.lax.fori_loop(span[0], span[1], one_round, carry)
        return (state, position), position.totals

    start = learner.init(world.keys.init), world.start()
    return jax.lax.scan(block, start, jnp.stack([jnp.append(0, marks[:-1]), marks], 1))[1]


class _Slot:
    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.compiled: Any = None


_slots: collections.OrderedDict[Hashable, _Slot] = collections.OrderedDict()
_slots_lock = threading.Lock()


def compiled(name: Hashable, function: Callable[..., Any], *args: Any) -> Any:
    """Compile it as `jit` would, but have threads that want one function share one compilation."""
    leaves, structure = jax.tree.flatten(args)
    key = name, structure, tuple(jax.typeof(leaf) for leaf in leaves)
    with _slots_lock:
        slot = _slots.setdefault(key, _Slot())
        _slots.move_to_end(key)
        if len(_slots) > _KEPT:
            _slots.popitem(last=False)
    with slot.lock:
        if slot.compiled is None:
            with MODELS:
                lowered = jax.jit(function).lower(*args)
            slot.compiled = compile_loop(lowered)
    return slot.compiled


def _call(name: Hashable, function: Callable[..., Any], *args: Any) -> Any:
    return jax.device_get(compiled(name, function, *args)(*args))


def rollouts(
    family: Family, recipe: Recipe, instances: Instance, replicates: Any, *shared: Any
) -> dict[str, Any]:
    """Give each measure as [replicate, mark]. `shared` are the remaining arguments of `_play`."""
    recipe = recipe.sized(instances.known)
    play = jax.vmap(functools.partial(_play, family, recipe), (0, 0, None, None, None, None))
    with recipe.answerable():
        return _call((family.name, recipe), play, instances, replicates, *shared)


def benchmarks(name: str, benchmark: Callable[..., Array], instances: Instance, marks: Any) -> dict:
    return {"reward": _call(name, jax.vmap(benchmark, (0, None)), instances, marks)}
