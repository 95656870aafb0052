"""Monotone shapes, each falling from 1 at the first step to 0 at the last.

Pinning both ends leaves a curve's start and finish to linear parameters, which the data identify
well, and only its bend to the shape. Each shape takes two standard normal coordinates: `pace`,
for when the change comes, and `bend`, for how suddenly.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

# step, pace, bend -> how much has gone by that step, on any scale
Shape = Callable[[Array, Array, Array], Array]
_LOG2 = math.log(2)


def _half_life(step: Array, pace: Array) -> Array:
    """Log-normal, so that it is most likely between one step and the whole window."""
    window = math.log(max(step.size - 1, 1))
    return jnp.exp(0.65 * window + (0.35 + 0.2 * window) * pace)


def _flat(step: Array, pace: Array, bend: Array) -> Array:
    return 0 * step * pace


def _exponential(step: Array, pace: Array, bend: Array) -> Array:
    return -jnp.expm1(-_LOG2 * step / _half_life(step, pace))


def _logistic(step: Array, pace: Array, bend: Array) -> Array:
    return jax.nn.sigmoid(jnp.exp(1.4 + 0.6 * bend) * (step / _half_life(step, pace) - 1))


def _linear(step: Array, pace: Array, bend: Array) -> Array:
    # The corner where it reaches its plateau is rounded, for the sampler's sake.
    return -jax.nn.softplus(12 * (1 - step / (2 * _half_life(step, pace))))


def _power_law(step: Array, pace: Array, bend: Array) -> Array:
    return -jnp.expm1(-_LOG2 * jnp.log1p(step) / jnp.log1p(_half_life(step, pace)))


def _stretched(step: Array, half_life: Array, power: Array) -> Array:
    exponent = power * jnp.log(jnp.maximum(step, 1) / half_life)
    return jnp.where(step > 0, -jnp.expm1(-_LOG2 * jnp.exp(jnp.minimum(exponent, 20))), 0)


def _weibull(step: Array, pace: Array, bend: Array) -> Array:
    return _stretched(step, _half_life(step, pace), jnp.exp(0.7 + 0.7 * bend))


def _wide_weibull(step: Array, pace: Array, bend: Array) -> Array:
    """From nearly a step to nearly a line, half done anywhere in the window."""
    half_life = 0.1 + step.size * jax.scipy.special.ndtr(pace - 0.3)
    return _stretched(step, half_life, jnp.exp(0.8 + 1.2 * bend))


def _step(step: Array, pace: Array, bend: Array) -> Array:
    # A ramp about one step wide, as NUTS cannot sample a jump.
    return jax.nn.sigmoid(6 * (step - (step.size - 1) * jax.scipy.special.ndtr(pace)))


SHAPES: dict[str, Shape] = {
    "flat": _flat,
    "exponential": _exponential,
    "logistic": _logistic,
    "linear": _linear,
    "power-law": _power_law,
    "weibull": _weibull,
    "wide-weibull": _wide_weibull,
    "step": _step,
}


def remaining(shape: str | Array, steps: int, pace: Array, bend: Array) -> Array:
    """[..., step]. A shape given by its position in SHAPES is traced, so all compile as one."""
    operands = jnp.arange(steps, dtype=float), pace[..., None], bend[..., None]
    if isinstance(shape, str):
        gone = SHAPES[shape](*operands)
    else:
        gone = jax.lax.switch(shape, list(SHAPES.values()), *operands)
    gone = gone - gone[..., :1]
    return 1 - gone / (gone[..., -1:] + 1e-100)


def free_remaining(drops: Array) -> Array:
    """Any monotone shape, from the log size of each of its drops [..., step - 1]."""
    gone = jnp.cumsum(jax.nn.softmax(drops), -1)
    return 1 - jnp.concatenate([jnp.zeros((*drops.shape[:-1], 1)), gone], -1)
