"""Compiled rollouts: a loop over rounds, mapped over a chunk of replicates."""

import collections
import functools
import threading
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from bayesbandit.core import draws
from bayesbandit.core.compiling import compile_loop
from bayesbandit.core.threads import MODELS
from bayesbandit.decisions.family import Family
from bayesbandit.decisions.problem import Instance
from bayesbandit.decisions.protocol import NEVER, Observation
from bayesbandit.decisions.registry import Recipe

_KEPT = 48  # compiled rollouts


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
    keys, arms = draws.replicate_keys(seed, replicate), instance.known.arms
    learner = recipe.build(recipe.brief(*instance), numbers)
    environment = family.simulator.environment(instance)

    def one_round(round: Array, carry: tuple) -> tuple:
        state, world, totals, last = carry
        available = jnp.ones(arms, bool)
        if availability is not None:
            available = draws.uniform(draws.fold(keys.available, round), (arms,)) < availability
        free = recipe.rules.free(instance.known, round, last)
        observation = Observation(round, available & free, world)
        state, (action, _) = learner.act(state, observation, draws.fold(keys.act, round))
        step = environment.step(observation, action, draws.fold(keys.step, round))
        legal = recipe.rules.allow(instance.known, observation, action)
        measures = {**step.measures, "illegal": ~legal}
        totals = {name: totals[name] + value for name, value in measures.items()}
        state = learner.update(state, observation, action, step.feedback)
        return state, step.state, totals, jnp.where(action > 0, round, last)

    def block(carry: tuple, span: Array) -> tuple[tuple, dict]:
        carry = jax.lax.fori_loop(span[0], span[1], one_round, carry)
        return carry, carry[2]

    world = environment.reset(keys.reset)
    first = Observation(marks[0], jnp.ones(arms, bool), world)
    names = jax.eval_shape(environment.step, first, jnp.zeros(arms, int), keys.step).measures
    totals = dict.fromkeys([*names, "illegal"], jnp.zeros(()))
    start = learner.init(keys.init), world, totals, jnp.full(arms, -NEVER)
    return jax.lax.scan(block, start, jnp.stack([jnp.append(0, marks[:-1]), marks], 1))[1]


class _Slot:
    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.compiled: Any = None


_slots: collections.OrderedDict[Hashable, _Slot] = collections.OrderedDict()
_slots_lock = threading.Lock()


def _call(name: Hashable, function: Callable[..., Any], *args: Any) -> Any:
    """Call it as `jit` would, but have threads that want one function share one compilation."""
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
    return jax.device_get(slot.compiled(*args))


def rollouts(
    family: Family, recipe: Recipe, instances: Instance, replicates: Any, *shared: Any
) -> dict[str, Any]:
    """Give each measure as [replicate, mark]. `shared` are the remaining arguments of `_play`."""
    play = jax.vmap(functools.partial(_play, family, recipe), (0, 0, None, None, None, None))
    with recipe.answerable():
        return _call((family.name, recipe), play, instances, replicates, *shared)


def benchmarks(name: str, benchmark: Callable[..., Array], instances: Instance, marks: Any) -> dict:
    return {"reward": _call(name, jax.vmap(benchmark, (0, None)), instances, marks)}
