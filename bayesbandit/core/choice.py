"""Choosing the best or the top k, with ties broken at random."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from bayesbandit.core import draws

_LAST = -(2**63)
_PAIRWISE = 16  # up to this many arms, comparing all pairs beats sorting


class Picked(NamedTuple):
    """A built-in learner's action, which stands in `Choice` where a user's learner has an array."""

    action: Array  # [arm]
    chances: Array  # [action - 1, arm]: of each option, before the ties were broken


def either(condition: Array, one: Picked, other: Picked) -> Picked:
    return Picked(*(jnp.where(condition, a, b) for a, b in zip(one, other, strict=True)))


def _priority(scores: Array, allowed: Array, key: Array) -> Array:
    """Distinct integers in the order of the scores.

    The last 24 bits of each float give way to a random bijection of the position, so scores that
    agree to 8 digits tie, and rounding error never decides.
    """
    raw = jax.lax.bitcast_convert_type(jnp.abs(scores).astype(jnp.float64), jnp.int64)
    size = (raw + 2**23) >> 24
    word = draws.bits(key, ()).astype(jnp.int64)
    mask = 2**24 - 1
    tie = jnp.arange(scores.size, dtype=jnp.int64).reshape(scores.shape)
    for shift, odd in ((0, 0x9E3779), (20, 0x85EBCB), (40, 0xC2B2AF)):
        tie = ((tie + (word >> shift)) * odd) & mask
        tie ^= tie >> 12
    return jnp.where(allowed, (jnp.where(scores < 0, -size, size) << 24) | tie, _LAST)


def _level(priority: Array) -> Array:
    return priority >> 24


def best(scores: Array, allowed: Array, key: Array) -> tuple[Array, Array]:
    """For scores [arm, option]: the flat position of the highest allowed, and each arm's chance."""
    priority = _priority(scores, allowed, key)
    tied = (allowed & (_level(priority) == _level(priority.max()))).sum(1)
    position = jnp.where(priority.ravel() == priority.max(), jnp.arange(priority.size), 0).max()
    return position, tied / tied.sum().clip(1)


def top_k(scores: Array, allowed: Array, budget: Array | int, key: Array) -> Picked:
    """The `budget` highest allowed scores, or all allowed if there are fewer."""
    priority = _priority(scores, allowed, key)
    arms = priority.size
    if arms <= _PAIRWISE:
        chosen = allowed & ((priority[:, None] > priority).sum(0) < budget)
        cut = jnp.where(chosen, priority, -1 - _LAST).min()
    else:
        cut = jnp.sort(priority)[jnp.clip(arms - budget, 0, arms - 1)]
        chosen = allowed & (priority >= cut) & (budget > 0)
    tied = allowed & (_level(priority) == _level(cut))
    chances = jnp.where(tied, (chosen & tied).sum() / tied.sum().clip(1), chosen)
    return Picked(chosen.astype(int), chances[None])
