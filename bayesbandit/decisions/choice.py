"""Choosing the best or the top k, with ties broken at random."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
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
    """Give distinct integers in the order of the scores.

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
    """Drop the tie-breaker from a priority."""
    return priority >> 24


def best_of_each(scores: Array, key: Array) -> Array:
    """Give the position of the highest score in each row."""
    return _priority(scores, jnp.ones(scores.shape, bool), key).argmax(-1)


class Quotas(NamedTuple):
    """The fewest arms to choose from each group."""

    group: Any  # [arm]: a position in `least`, or -1
    least: Any  # [group]: arms to choose

    def counts(self, arms: Any) -> Any:
        """Count the marked arms in each group."""
        return ((self.group == np.arange(len(self.least))[:, None]) & arms).sum(1)

    def owed(self, allowed: Any) -> Array:
        return jnp.minimum(self.least, self.counts(allowed))


def reserved(scores: Array, allowed: Array, quotas: Quotas, key: Array) -> Picked:
    """Pick the highest allowed scores of each group, as many as its quota."""
    priority, groups = _priority(scores, allowed, key), len(quotas.least)
    group = jnp.where(allowed & (quotas.group >= 0), quotas.group, groups)
    counts, owed = quotas.counts(allowed), quotas.owed(allowed)
    last = jnp.cumsum(counts) - counts + owed - 1
    cut = jnp.append(priority[jnp.lexsort((~priority, group))[last]], 0)[group]
    served = jnp.append(owed > 0, False)[group]
    chosen, tied = served & (priority >= cut), served & (_level(priority) == _level(cut))
    share = jnp.append(quotas.counts(chosen & tied) / quotas.counts(tied).clip(1), 0)[group]
    return Picked(chosen.astype(int), jnp.where(tied, share, chosen)[None])


def _cut(priority: Array, allowed: Array, budget: Array | int) -> tuple[Array, Array]:
    """Give the chosen arms, and the lowest priority among them."""
    arms = priority.size
    if isinstance(budget, int) and budget == 1:
        return allowed & (priority == priority.max()), priority.max()
    if arms <= _PAIRWISE:
        chosen = allowed & ((priority[:, None] > priority).sum(0) < budget)
        return chosen, jnp.where(chosen, priority, -1 - _LAST).min()
    cut = jnp.sort(priority)[jnp.clip(arms - budget, 0, arms - 1)]
    return allowed & (priority >= cut) & (budget > 0), cut


def top_k(
    scores: Array, allowed: Array, budget: Array | int, key: Array, quotas: Quotas | None = None
) -> Picked:
    """Pick the `budget` highest allowed scores, or all if there are fewer, with quotas first."""
    priority = _priority(scores, allowed, key)
    if quotas is None:
        chosen, cut = _cut(priority, allowed, budget)
        tied = allowed & (_level(priority) == _level(cut))
        chances = jnp.where(tied, (chosen & tied).sum() / tied.sum().clip(1), chosen)
        return Picked(chosen.astype(int), chances[None])
    first = reserved(scores, allowed, quotas, draws.fold(key, 0))
    rest, spare = allowed & (first.action == 0), budget - first.action.sum()
    chosen, cut = _cut(jnp.where(rest, priority, _LAST), rest, spare)
    tied = allowed & (_level(priority) == _level(cut))
    above = allowed & (priority >= cut) & (spare > 0)
    later = jnp.where(tied, (chosen & tied).sum() / (rest & tied).sum().clip(1), above)
    return Picked(first.action + chosen, first.chances + (1 - first.chances) * later)
