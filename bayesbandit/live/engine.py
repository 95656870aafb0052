"""A learner's compiled steps, and the growing and saving of the arrays that they work on."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bayesbandit.core import draws
from bayesbandit.core.compiling import hasty
from bayesbandit.core.threads import MODELS
from bayesbandit.decisions.protocol import Choice, Feedback, Observation
from bayesbandit.decisions.registry import Contender, Recipe


def _settled(state: Any) -> Any:
    """Without weak types, so that a state compiles the same whether fresh, used or reloaded."""
    return jax.tree.map(
        lambda leaf: leaf if _is_key(leaf) else jnp.array(leaf, jnp.result_type(leaf)), state
    )


def _is_key(leaf: Any) -> bool:
    return hasattr(leaf, "dtype") and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _start(recipe: Recipe, known: Any, numbers: dict, seed: int) -> Any:
    with MODELS:
        return _settled(recipe.build(known, numbers).init(draws.replicate_keys(seed, 0).init))


def _act(
    recipe: Recipe, count: int, known: Any, numbers: dict, seed: int, state: Any, now: Observation
) -> Choice:
    key = draws.fold(draws.replicate_keys(seed, 0).act, now.round)
    with MODELS:
        return _settled(recipe.build(known, numbers, count).act(state, now, key))


def _update(recipe: Recipe, known: Any, numbers: dict, state: Any, *news: Any) -> list[Any]:
    """With None for the arrays that stay as they are, which would otherwise be copied."""
    with MODELS:
        after = recipe.build(known, numbers).update(state, *news)
    pairs = zip(jax.tree.leaves(state), jax.tree.leaves(after), strict=True)
    return [None if new is old else _settled(new) for old, new in pairs]


class Engine:
    """It draws the keys of the evaluator's first replicate."""

    def __init__(self, contender: Contender, known: Any, seed: int) -> None:
        self.recipe, self._seed = contender.recipe, jax.device_put(seed)
        self._given = jax.device_put((known, contender.numbers))

    def start(self) -> Any:
        with self.recipe.answerable():
            return hasty(_start, 1)(self.recipe, *self._given, self._seed)

    def template(self) -> Any:
        """The shapes of a state."""
        return hasty(_start, 1).eval_shape(self.recipe, *self._given, self._seed)

    def act(self, state: Any, now: Observation, candidates: int, seed: int | None = None) -> Choice:
        drawn = self._seed if seed is None else jax.device_put(seed)
        with self.recipe.answerable():
            return hasty(_act, 2)(self.recipe, candidates, *self._given, drawn, state, now)

    def update(self, state: Any, then: Observation, action: Any, feedback: Feedback) -> Any:
        leaves, structure = jax.tree.flatten(state)
        with self.recipe.answerable():
            changed = hasty(_update, 1)(self.recipe, *self._given, state, then, action, feedback)
        pairs = zip(leaves, changed, strict=True)
        return jax.tree.unflatten(structure, [old if new is None else new for old, new in pairs])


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


def in_order(arrays: Mapping[str, np.ndarray]) -> list[np.ndarray]:
    return [arrays[f"leaf_{i}"] for i in range(len(arrays))]


def state_from(arrays: Mapping[str, np.ndarray], template: Any, version: int) -> Any:
    """A record that was `added_in` a later format version stays as the template has it."""

    def later(part: Any) -> bool:
        return getattr(part, "added_in", 1) > version

    def restored(value: np.ndarray, like: Any) -> Array:
        array = jnp.asarray(value)
        return jax.random.wrap_key_data(array) if _is_key(like) else array.reshape(like.shape)

    parts, structure = jax.tree.flatten(template, later)
    saved = [at for at, part in enumerate(parts) if not later(part)]
    for at, value in zip(saved, in_order(arrays), strict=True):
        parts[at] = restored(value, parts[at])
    return jax.tree.unflatten(structure, parts)


def split_fields(fields: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The fields of a `known` record as JSON, and the arrays that the JSON refers to."""
    header: dict[str, Any] = {}
    arrays: dict[str, np.ndarray] = {}
    for name, value in fields.items():
        if isinstance(value, tuple):
            header[name] = {"group": type(value).__name__}
            arrays |= {f"{name}_{part}": np.asarray(each) for part, each in value._asdict().items()}  # type: ignore[attr-defined]
        elif isinstance(value, np.ndarray | Array):
            header[name], arrays[name] = {"group": None}, np.asarray(value)
        else:
            header[name] = value
    return header, arrays


def join_fields(
    header: Mapping[str, Any], arrays: Mapping[str, np.ndarray], groups: Sequence[Any]
) -> dict[str, Any]:
    def field(name: str, entry: Any) -> Any:
        if not isinstance(entry, dict):
            return entry
        if entry["group"] is None:
            return arrays[name]
        group = {each.__name__: each for each in groups}[entry["group"]]
        return group(*(arrays[f"{name}_{part}"] for part in group._fields))

    return {name: field(name, entry) for name, entry in header.items()}
