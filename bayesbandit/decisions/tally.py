"""Counts and sums of rewards by arm and step: all that most learners need of the past."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from bayesbandit.decisions.forgetting import REMEMBERED, scaled

_SHORT = 32  # steps, up to which comparing with each one is quicker than indexing


class Tally(NamedTuple):
    count: Array  # type: ignore[assignment]  # [arm, step]; hides tuple.count
    total: Array  # [arm, step]

    @property
    def mean(self) -> Array:
        """The mean reward, which is 0 where nothing was seen."""
        return self.total / jnp.where(self.count > 0, self.count, 1)

    @property
    def tried(self) -> Array:
        """Whether something was seen, and is not yet forgotten."""
        return self.count >= REMEMBERED

    def faded(self, share: Any) -> "Tally":
        return scaled(self, share)

    def __add__(self, other: "Tally") -> "Tally":  # type: ignore[override]
        return Tally(self.count + other.count, self.total + other.total)


def tally_of(steps: int, seen: Array, step: Array, reward: Array) -> Tally:
    """Tally one round, in which each arm that was `seen` had a reward at its step."""
    hit = seen[:, None] & (step[:, None] == jnp.arange(steps))
    return Tally(1.0 * hit, jnp.where(hit, reward[:, None], 0))


def start_tally(pilot: Tally | None, arms: int, steps: int) -> Tally:
    return Tally(jnp.zeros((arms, steps)), jnp.zeros((arms, steps))) if pilot is None else pilot


def pick(table: Array, step: Array) -> Array:
    """Give table[arm, step[arm]], or 0 where the step is out of range."""
    steps = table.shape[1]
    if steps <= _SHORT:
        return jnp.where(step[:, None] == jnp.arange(steps), table, 0).sum(1)
    picked = jnp.take_along_axis(table, step.clip(0, steps - 1)[:, None], 1)[:, 0]
    return jnp.where((step >= 0) & (step < steps), picked, 0)
