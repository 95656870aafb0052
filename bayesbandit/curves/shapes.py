"""Monotone shapes, each falling from 1 at the first step to 0 at the last.

Pinning both ends leaves a curve's start and finish to linear parameters, which the data identify
well, and only its bend to the shape. Each shape takes two standard normal coordinates: `pace`,
for when the change comes, and `bend`, for how suddenly.
"""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

# steps, step, pace, bend -> how much has gone by that step, on any scale
Shape = Callable[[int, Array, Array, Array], Array]
_LOG2 = math.log(2)
_LONG_RUN = 4  # windows; further on, the shapes' tails differ in ways that no log shows


def _half_life(steps: int, pace: Array) -> Array:
    """Log-normal, so that it is most likely between one step and the whole window."""
    window = math.log(max(steps - 1, 1))
    return jnp.exp(0.65 * window + (0.35 + 0.2 * window) * pace)


def _flat(steps: int, step: Array, pace: Array, bend: Array) -> Array:
    return 0 * step * pace


def _exponential(steps: int, step: Array, pace: Array, bend: Array) -> Array:
    return -jnp.expm1(-_LOG2 * step / _half_life(steps, pace))


def _logistic(steps: int, step: Array, pace: Array, bend: Array) -> Array:
    return jax.nn.sigmoid(jnp.exp(1.4 + 0.6 * bend) * (step / _half_life(steps, pace) - 1))


def _linear(steps: int, step: Array, pace: Array, bend: Array) -> Array:
    # The corner where it reaches its plateau is rounded, for the sampler's sake.
    return -jax.nn.softplus(12 * (1 - step / (2 * _half_life(steps, pace))))


def _power_law(steps: int, step: Array, pace: Array, bend: Array) -> Array:
    return -jnp.expm1(-_LOG2 * jnp.log1p(step) / jnp.log1p(_half_life(steps, pace)))


def _stretched(step: Array, half_life: Array, power: Array) -> Array:
    exponent = power * jnp.log(jnp.maximum(step, 1) / half_life)
    return jnp.where(step > 0, -jnp.expm1(-_LOG2 * jnp.exp(jnp.minimum(exponent, 20))), 0)


def _weibull(steps: int, step: Array, pace: Array, bend: Array) -> Array:
    return _stretched(step, _half_life(steps, pace), jnp.exp(0.7 + 0.7 * bend))


def _step(steps: int, step: Array, pace: Array, bend: Array) -> Array:
    # A ramp about one step wide, as NUTS cannot sample a jump.
    return jax.nn.sigmoid(6 * (step - (steps - 1) * jax.scipy.special.ndtr(pace)))


SHAPES: dict[str, Shape] = {
    "flat": _flat,
    "exponential": _exponential,
    "logistic": _logistic,
    "linear": _linear,
    "power-law": _power_law,
    "weibull": _weibull,
    "step": _step,
}


def _gone(shape: str | Array, steps: int, step: np.ndarray, pace: Array, bend: Array) -> Array:
    """A shape given by its position in SHAPES is traced, so all compile as one."""
    operands = jnp.asarray(step, float), pace[..., None], bend[..., None]
    if isinstance(shape, str):
        gone = SHAPES[shape](steps, *operands)
    else:
        gone = jax.lax.switch(
            shape, [functools.partial(each, steps) for each in SHAPES.values()], *operands
        )
    return gone - gone[..., :1]


def remaining(shape: str | Array, steps: int, pace: Array, bend: Array) -> Array:
    """[..., step]"""
    gone = _gone(shape, steps, np.arange(steps), pace, bend)
    return 1 - gone / (gone[..., -1:] + 1e-100)


@functools.partial(jax.jit, static_argnames="steps")
def outlook(shape: Array, steps: int, pace: Array, bend: Array) -> tuple[Array, Array]:
    """If the shape went on into the long run: the share of its whole change that is done by the
    last step, and the step by which half is done."""
    grid = np.append(0, np.geomspace(0.2, _LONG_RUN * steps, 64))
    gone = _gone(shape, steps, np.append(grid, steps - 1), pace, bend)
    done = gone / (gone[..., -2:-1] + 1e-100)
    before, after = done[..., :-2], done[..., 1:-1]
    return done[..., -1], ((0.5 - before) / (after - before).clip(1e-100)).clip(0, 1) @ np.diff(
        grid
    )


def free_remaining(drops: Array) -> Array:
    """Any monotone shape, from the log size of each of its drops [..., step - 1]."""
    gone = jnp.cumsum(jax.nn.softmax(drops), -1)
    return 1 - jnp.concatenate([jnp.zeros((*drops.shape[:-1], 1)), gone], -1)


def typical_fall(steps: int) -> np.ndarray:
    """[step]: an exponential with the prior's median half-life, whose ends are 1 apart."""
    fall = 0.5 ** (np.arange(steps) / steps**0.65)
    return fall / (np.ptp(fall) or 1)


def waves(steps: int) -> np.ndarray:
    """[wave, step]: cosines in the root of the step, smaller the quicker they are. With standard
    normal weights they sum to a smooth curve that need not be monotone."""
    order = np.arange(1, min(steps, 9))[:, None]
    return (
        np.cos(np.pi * order * np.sqrt(np.linspace(0, 1, steps))) / np.maximum(order / 2, 1) ** 1.5
    )
