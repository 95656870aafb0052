"""Counts and sums of rewards by arm and step: all that most learners need of the past."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from bayesbandit.decisions.forgetting import REMEMBERED, scaled


class Tally(NamedTuple):
    count: Array  # type: ignore[assignment]  # [arm, step]; hides tuple.count
    total: Array  # [arm, step]

    @property
    def mean(self) -> Array:
        """0 where nothing was seen."""
        return self.total / jnp.where(self.count > 0, self.count, 1)

    @property
    def tried(self) -> Array:
        """Where something was seen, and is not yet forgotten."""
        return self.count >= REMEMBERED

    def faded(self, share: Any) -> "Tally":
        return scaled(self, share)

    def add(self, seen: Array, step: Array, reward: Array) -> "Tally":
        hit = seen[:, None] & (step[:, None] == jnp.arange(self.count.shape[1]))
        return Tally(self.count + hit, self.total + jnp.where(hit, reward[:, None], 0))


def start_tally(pilot: Tally | None, arms: int, steps: int) -> Tally:
    return Tally(jnp.zeros((arms, steps)), jnp.zeros((arms, steps))) if pilot is None else pilot


def pick(table: Array, step: Array) -> Array:
    """table[arm, step[arm]], or 0 where the step is out of range."""
    return jnp.where(step[:, None] == jnp.arange(table.shape[1]), table, 0).sum(1)
