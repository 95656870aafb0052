"""Kernels: the share of a curve's change that is still to come at each age.

A kernel is a plain function of `age`, an array of rounds from 0, and of one arm's parameters. It is
1 at age 0 and tends to 0. A parameter's default value is its prior: a 90% range, or a NumPyro
distribution. The prior of `half_life` follows the length of the log, so it needs none. A kernel may
also ask for `window`, the last age of the curve.

To add a built-in kernel, write it here and add a line to the table in a family's `shapes.py`.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

Kernel = Callable[..., Array]
_LOG2 = math.log(2)
_LARGEST = 40  # exponent: the kernel is 0 from there on, and a larger one could overflow
_STRETCHES = 24  # of the window, each with a drop of its own in `monotone`


def exponential(age: Array, half_life: Array) -> Array:
    """The same share goes in every round."""
    return jnp.exp(-_LOG2 * age / half_life)


def logistic(age: Array, half_life: Array, steepness: Any = (1, 25)) -> Array:
    """A plateau is followed by a drop, which at a high steepness is a cliff."""
    exponent = jnp.minimum(steepness * (age / half_life - 1), _LARGEST)
    odds_gone = (jnp.exp(exponent) - jnp.exp(-steepness)) / -jnp.expm1(-steepness)
    return 1 / (1 + odds_gone)


def power_law(age: Array, half_life: Array) -> Array:
    """The fall is quick at first, and has a long tail."""
    return jnp.exp(-_LOG2 * jnp.log1p(age) / jnp.log1p(half_life))


def linear(age: Array, half_life: Array) -> Array:
    """A straight line ends after two half-lives. Its corner is rounded, for the sampler."""
    return jax.nn.softplus(12 * (1 - age / (2 * half_life))) / jax.nn.softplus(12.0)


def weibull(age: Array, half_life: Array, power: Any = (0.6, 6)) -> Array:
    """The rate of decay rises with age if the power is above 1, and otherwise falls."""
    exponent = power * jnp.log(jnp.where(age > 0, age, 1) / half_life)
    return jnp.where(age > 0, jnp.exp(-_LOG2 * jnp.exp(jnp.minimum(exponent, _LARGEST))), 1)


def step(age: Array, half_life: Array) -> Array:
    """The drop takes a tenth of the half-life, as NUTS cannot sample the place of a true jump."""
    return logistic(age, half_life, steepness=40.0)


def monotone(age: Array, window: Array, drops: Any = ((0.14, 7.2),) * _STRETCHES) -> Array:
    """Each stretch of the window has a drop of its own relative size, which allows any fall."""
    passed = (_STRETCHES * age[:, None] / window - np.arange(_STRETCHES)).clip(0, 1)
    return 1 - passed @ drops / drops.sum()


def straight(age: Array, window: Array) -> Array:
    """A straight line spans the window. With a large misfit added, it is the `smooth` shape."""
    return 1 - jnp.minimum(age / window, 1)
