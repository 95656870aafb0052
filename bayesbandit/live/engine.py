"""A learner's compiled steps, as an agent and `next` call them."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bayesbandit.core import draws
from bayesbandit.core.compiling import jit_step
from bayesbandit.core.threads import MODELS
from bayesbandit.decisions.propensity import Candidates
from bayesbandit.decisions.protocol import Choice, Feedback, Observation
from bayesbandit.decisions.registry import Contender, Recipe
from bayesbandit.live.journal import PlainEngine


def is_key(leaf: Any) -> bool:
    return hasattr(leaf, "dtype") and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def settled(state: Any) -> Any:
    """Drop weak types, so that a state compiles the same whether fresh, used or reloaded."""
    return jax.tree.map(
        lambda leaf: leaf if is_key(leaf) else jnp.array(leaf, jnp.result_type(leaf)), state
    )


def round_key(seed: Any, round: Any) -> Array:
    """Give the key with which the evaluator's first replicate acts in that round."""
    return draws.fold(draws.replicate_keys(seed, 0).act, round)


def _start(recipe: Recipe, known: Any, numbers: dict, seed: int) -> Any:
    with MODELS:
        return settled(recipe.build(known, numbers).init(draws.replicate_keys(seed, 0).init))


def _act(
    recipe: Recipe, count: int, known: Any, numbers: dict, seed: int, state: Any, now: Observation
) -> Choice:
    with MODELS:
        learner = recipe.build(known, numbers, Candidates(count))
        return settled(learner.act(state, now, round_key(seed, now.round)))


def _update(recipe: Recipe, known: Any, numbers: dict, state: Any, *news: Any) -> list[Any]:
    """Give the new arrays, with None for those that stay as they are and need no copy."""
    with MODELS:
        after = recipe.build(known, numbers).update(state, *news)
    pairs = zip(jax.tree.leaves(state), jax.tree.leaves(after), strict=True)
    return [None if new is old else settled(new) for old, new in pairs]


class Engine:
    def __init__(self, contender: Contender, known: Any, seed: int) -> None:
        self.recipe, self._seed = contender.recipe.sized(known), jax.device_put(seed)
        self._given = jax.device_put((known, contender.numbers))

    def start(self) -> Any:
        with self.recipe.answerable():
            return jit_step(_start, 1)(self.recipe, *self._given, self._seed)

    def template(self) -> Any:
        """Give the shapes of a state, without computing one."""
        return jit_step(_start, 1).eval_shape(self.recipe, *self._given, self._seed)

    def act(self, state: Any, now: Observation, candidates: int, seed: int | None = None) -> Choice:
        on_device = self._seed if seed is None else jax.device_put(seed)
        with self.recipe.answerable():
            return jit_step(_act, 2)(self.recipe, candidates, *self._given, on_device, state, now)

    def update(self, state: Any, then: Observation, action: Any, feedback: Feedback) -> Any:
        leaves, structure = jax.tree.flatten(state)
        with self.recipe.answerable():
            changed = jit_step(_update, 1)(self.recipe, *self._given, state, then, action, feedback)
        pairs = zip(leaves, changed, strict=True)
        return jax.tree.unflatten(structure, [old if new is None else new for old, new in pairs])


def engine_for(contender: Contender, known: Any, seed: int) -> Engine | PlainEngine:
    return (PlainEngine if contender.recipe.plain else Engine)(contender, known, seed)


def carried_over(old: Any, fresh: Any) -> Any:
    """Make a state for more arms, with the old values in the leading corner of a fresh one."""

    def leaf(before: Array, after: Array) -> Array:
        if before.shape == after.shape:
            return before
        merged = np.array(after)
        merged[tuple(slice(size) for size in before.shape)] = before
        return jnp.asarray(merged)

    return jax.tree.map(leaf, old, fresh)
