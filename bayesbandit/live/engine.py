"""A learner's compiled steps, and the growing and saving of the arrays that they work on."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bayesbandit.core.protocol import Feedback, Observation
from bayesbandit.core.tally import Tally
from bayesbandit.curves.beliefs import FittedPrior
from bayesbandit.evaluation.registry import Recipe
from bayesbandit.evaluation.rollout import choose, replicate_keys

_GROUPS: dict[str, Any] = {"Tally": Tally, "FittedPrior": FittedPrior}


def _settled(state: Any) -> Any:
    """Without weak types, so that a state compiles the same whether fresh, used or reloaded."""
    return jax.tree.map(
        lambda leaf: leaf if _is_key(leaf) else jnp.array(leaf, jnp.result_type(leaf)), state
    )


def _is_key(leaf: Any) -> bool:
    return hasattr(leaf, "dtype") and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


# An agent draws the keys of the evaluator's first replicate.
@functools.partial(jax.jit, static_argnums=0)
def start(recipe: Recipe, known: Any, numbers: dict, seed: int) -> Any:
    return _settled(recipe.build(known, numbers).init(replicate_keys(seed, 0).init))


@functools.partial(jax.jit, static_argnums=0)
def act(
    recipe: Recipe, known: Any, numbers: dict, seed: int, state: Any, observation: Observation
) -> tuple[Any, Array]:
    return _settled(
        choose(recipe.build(known, numbers), state, observation, replicate_keys(seed, 0))
    )


@functools.partial(jax.jit, static_argnums=0)
def update(
    recipe: Recipe,
    known: Any,
    numbers: dict,
    state: Any,
    observation: Observation,
    action: Array,
    feedback: Feedback,
) -> Any:
    return _settled(recipe.build(known, numbers).update(state, observation, action, feedback))


def widened(known: Any, spare: Mapping[str, Any], arms: int) -> Any:
    """`known` with spare slots up to `arms`."""

    def extend(old: Any, one: Any) -> np.ndarray:
        return np.concatenate([old, np.repeat(one, arms - known.arms, 0)])

    fields = {name: jax.tree.map(extend, getattr(known, name), one) for name, one in spare.items()}
    return dataclasses.replace(known, arms=arms, **fields)


def carried_over(old: Any, fresh: Any) -> Any:
    """A state for more arms: the old values, in the leading corner of a fresh state's arrays."""

    def leaf(before: Array, after: Array) -> Array:
        if before.shape == after.shape:
            return before
        merged = np.array(after)
        merged[tuple(slice(size) for size in before.shape)] = before
        return jnp.asarray(merged)

    return jax.tree.map(leaf, old, fresh)


def state_arrays(state: Any) -> dict[str, np.ndarray]:
    """Named by position: a user's state may have any keys."""
    leaves = jax.tree.leaves(state)
    return {
        f"leaf_{i}": np.asarray(jax.random.key_data(x) if _is_key(x) else x)
        for i, x in enumerate(leaves)
    }


def state_from(arrays: Mapping[str, np.ndarray], template: Any) -> Any:
    leaves, structure = jax.tree.flatten(template)
    values = [arrays[f"leaf_{i}"] for i in range(len(arrays))]
    restored = [
        jax.random.wrap_key_data(jnp.asarray(value))
        if _is_key(like)
        else jnp.asarray(value).reshape(like.shape)
        for value, like in zip(values, leaves, strict=True)
    ]
    return jax.tree.unflatten(structure, restored)


def split_fields(fields: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The fields of a `known` record as JSON, and the arrays that the JSON refers to."""
    header: dict[str, Any] = {}
    arrays: dict[str, np.ndarray] = {}
    for name, value in fields.items():
        if isinstance(value, Tally | FittedPrior):
            header[name] = {"group": type(value).__name__}
            arrays |= {f"{name}_{part}": np.asarray(each) for part, each in value._asdict().items()}
        elif isinstance(value, np.ndarray | Array):
            header[name], arrays[name] = {"group": None}, np.asarray(value)
        else:
            header[name] = value
    return header, arrays


def join_fields(header: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> dict[str, Any]:
    def field(name: str, entry: Any) -> Any:
        if not isinstance(entry, dict):
            return entry
        if entry["group"] is None:
            return arrays[name]
        group = _GROUPS[entry["group"]]
        return group(*(arrays[f"{name}_{part}"] for part in group._fields))

    return {name: field(name, entry) for name, entry in header.items()}
