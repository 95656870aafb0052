"""Choosing the best or the top k, with ties broken at random."""

import jax
import jax.numpy as jnp
from jax import Array

from bayesbandit.core import draws

_LAST = -(2**63)
_PAIRWISE = 16  # up to this many arms, comparing all pairs beats sorting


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


def best(scores: Array, allowed: Array, key: Array) -> Array:
    """The flat position of the highest allowed score."""
    priority = _priority(scores, allowed, key).ravel()
    return jnp.where(priority == priority.max(), jnp.arange(priority.size), 0).max()


def top_k(scores: Array, allowed: Array, budget: Array | int, key: Array) -> Array:
    """A mask of the `budget` highest allowed scores, or of all allowed if there are fewer."""
    priority = _priority(scores, allowed, key)
    arms = priority.size
    if arms <= _PAIRWISE:
        return allowed & ((priority[:, None] > priority).sum(0) < budget)
    cut = jnp.sort(priority)[jnp.clip(arms - budget, 0, arms - 1)]
    return allowed & (priority >= cut) & (budget > 0)
