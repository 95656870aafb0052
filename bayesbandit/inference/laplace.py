"""A posterior's mode and curvature, as coordinates in which the sampler needs almost no warm-up."""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from scipy import optimize

from bayesbandit.core.precision import float64
from bayesbandit.inference.density import Density, Model

_NUDGE = 1e-4  # the step of the finite differences


class Whitening(NamedTuple):
    """Under Laplace's approximation, mode + root·z has a standard normal z."""

    mode: Any  # [coordinate]
    root: Any  # [coordinate, coordinate]


@functools.partial(jax.jit, static_argnames="model")
def _potential(model: Model, data: Any, x: Array) -> tuple[Array, Array]:
    return jax.value_and_grad(Density(model, data).potential)(x)


@float64
def whitening(model: Model, data: Any) -> Whitening:
    """For a model whose coordinates are standard normal under the prior.

    It only sets the sampler's coordinates, so a rough mode costs time and never accuracy.
    """
    data, size = jax.device_put(data), Density(model, data).size

    def potential(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return jax.device_get(_potential(model, data, x))

    found = optimize.minimize(
        potential, np.zeros(size), jac=True, method="L-BFGS-B", bounds=[(-8, 8)] * size
    )
    slopes = np.array([potential(found.x + _NUDGE * axis)[1] for axis in np.eye(size)])
    hessian = (slopes - potential(found.x)[1]) / _NUDGE
    curvature, axes = np.linalg.eigh((hessian + hessian.T) / 2)
    return Whitening(found.x, axes / np.sqrt(curvature.clip(1)))  # never wider than the prior
