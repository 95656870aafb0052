"""A posterior's mode and curvature, as coordinates in which the sampler needs almost no warm-up."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array
from scipy import optimize

from bayesbandit.core.compiling import compile_loop
from bayesbandit.core.precision import float64
from bayesbandit.inference.density import Density, Model
from bayesbandit.inference.normal import Gaussian

_STEP = 1e-5  # the step of the finite differences
_OVERFLOWED = 1e10  # stands for the potential there, as the search would end at a NaN


@functools.partial(jax.jit, static_argnames="model")
def _potential(model: Model, data: Any, x: Array) -> tuple[Array, Array]:
    return jax.value_and_grad(Density(model, data).potential)(x)


def curvature(
    gradient: Callable[[np.ndarray], Any], x: np.ndarray, used: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Give the gradient at x, and the eigenvalues and axes of the Hessian in the `used` entries."""
    here, hessian = np.asarray(gradient(x)), np.zeros((len(x), len(x)))
    stepped = [gradient(x + _STEP * axis) for axis in np.eye(len(x))[used]]
    hessian[used] = (np.array(stepped) - here) / _STEP
    values, axes = np.linalg.eigh((hessian + hessian.T) / 2)
    return here, values, axes


@float64
def laplace_approximation(model: Model, data: Any) -> Gaussian:
    """Make Laplace's approximation, for a model whose coordinates are of order 1.

    It only sets the sampler's coordinates, so a rough mode costs time and never accuracy.
    """
    data, size = jax.device_put(data), Density(model, data).size

    compiled = compile_loop(_potential.lower(model, data, np.zeros(size)), light=True)

    def potential(x: np.ndarray) -> tuple[float, np.ndarray]:
        value, slope = jax.device_get(compiled(data, x))
        if np.isfinite(value) and np.isfinite(slope).all():
            return value, slope
        return _OVERFLOWED, np.zeros(size)

    options = {"maxcor": 30, "ftol": 1e-12, "gtol": 1e-3, "maxiter": 2_000}
    mode = optimize.minimize(
        potential, np.zeros(size), jac=True, method="L-BFGS-B", options=options
    ).x
    _, values, axes = curvature(lambda x: potential(x)[1], mode, np.ones(size, bool))
    return Gaussian(mode, np.ones(size), axes.T, np.abs(values).clip(1e-4) ** -0.5)
