"""When a learner redoes its expensive step."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

T = TypeVar("T")
Refresh = Array | int | None


def due(round: Array, refresh: Refresh, pace: int = 32, longest: int = 16) -> Array | bool:
    """Say whether it is time: every `refresh` rounds or, for None, ever less often.

    The interval is then 1 for the first 2·pace rounds and doubles whenever the round does, up
    to `longest`, a power of two.
    """
    if isinstance(refresh, int) and refresh == 1:
        return True
    if refresh is None:
        refresh = 1 << (63 - jax.lax.clz(jnp.clip(round // pace, 1, longest).astype(jnp.int64)))
    return round % refresh == 0


def when(condition: Array | bool, compute: Callable[[], T], otherwise: T) -> T:
    """Skip `compute` unless the condition holds.

    Under `vmap` only a condition that all replicates share, such as `due`, saves any work.
    """
    if condition is True:
        return compute()
    return jax.lax.cond(condition, compute, lambda: otherwise)


def unfused(round: Array, compute: Callable[[], Array], shape: tuple[int, ...]) -> Array:
    """Call `compute` in a branch that is always taken.

    Without one, XLA fuses a long formula into a later change of layout, and works it out an entry
    at a time, ten times more slowly.
    """
    return when(round >= 0, compute, jnp.zeros(shape))
