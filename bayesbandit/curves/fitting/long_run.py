"""Where each drawn curve settles, and by when half of its change is done."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro import handlers

from bayesbandit.core.compiling import compile_loop
from bayesbandit.core.precision import float64
from bayesbandit.core.threads import MODELS
from bayesbandit.curves import shapes
from bayesbandit.curves.shapes import FOREVER
from bayesbandit.models import kernels
from bayesbandit.models.kernels import Kernel

_HALVINGS = 24  # of the range of the log of an age
_LONG_RUN = 64  # times the log's length, for a prior that returns whole curves


class LongRun(NamedTuple):
    """Each field is [..., arm], for curves that are kept within the outcome's bounds."""

    lasting: Any
    half_life: Any


def halfway(curves: Any) -> Any:
    """Find the step at which curves [..., step] are first midway between their ends."""
    xp = curves.__array_namespace__()
    span = curves[..., -1:] - curves[..., :1]
    done = (curves - curves[..., :1]) / xp.where(span != 0, span, 1)
    after = xp.argmax(done >= 0.5, -1, keepdims=True)
    low, high = (xp.take_along_axis(done, at, -1) for at in (xp.maximum(after - 1, 0), after))
    return xp.where(after > 0, after - (high - 0.5) / xp.maximum(high - low, 1e-30), 0)[..., 0]


@functools.partial(jax.jit, static_argnames="kernel")
def _by_bisection(kernel: Kernel, window: Any, bounds: Any, sites: Mapping[str, Array]) -> LongRun:
    def one(own: Mapping[str, Array]) -> LongRun:
        def formula(age: Any) -> Array:
            left = shapes.remaining(kernel, jnp.atleast_1d(age), window, own)[0]
            return jnp.clip(own["lasting"] + (own["start"] - own["lasting"]) * left, *bounds)

        first, last = formula(0.0), formula(FOREVER)

        def bisect(halving: Array, log_age: Array) -> Array:
            passed = (formula(jnp.exp(log_age)) - (first + last) / 2) * (last - first) > 0
            return log_age + jnp.where(passed, -8.0, 8.0) * 0.5**halving

        return LongRun(last, jnp.exp(jax.lax.fori_loop(0, _HALVINGS, bisect, jnp.log(window))))

    return jax.vmap(one)(sites)


@float64
def of_kernel(
    kernel: Kernel, window: float, bounds: tuple[float, float], sites: Mapping[str, np.ndarray]
) -> LongRun:
    """Work from draws [chain, draw, arm, ...] of `start`, `lasting` and the kernel's parameters."""
    names = {"start", "lasting", *shapes.parameters_of(kernel)} - {"window"}
    built_in = getattr(kernel, "__module__", None) == kernels.__name__
    ends = np.array([sites["start"], sites["lasting"]])
    if built_in and "half_life" in names and np.array_equal(ends, ends.clip(*bounds)):
        return LongRun(sites["lasting"], sites["half_life"])
    shape, count = sites["start"].shape, sites["start"].size
    size = 4096 * -(-count // 4096)  # so that few sizes are ever compiled
    flat = {name: np.resize(sites[name], (size, *sites[name].shape[3:])) for name in names}
    arguments = np.float64(window), bounds, flat
    long_run = compile_loop(_by_bisection.lower(kernel, *arguments), light=True)(*arguments)
    return LongRun(*(np.asarray(each)[:count].reshape(shape) for each in long_run))


@float64
def of_whole_prior(
    curves_over: Callable[[int], Array],
    bounds: tuple[float, float],
    sites: Mapping[str, np.ndarray],
    curve: np.ndarray,
) -> LongRun | None:
    """A user's prior is asked for far more steps, at each draw of its sites [chain, draw, ...].
    There is no long run if that changes its `curve`, as it then says nothing of later steps."""
    steps = curve.shape[-1]

    def one(own: Mapping[str, Array]) -> tuple[Array, LongRun]:
        with MODELS, handlers.substitute(data=own):
            long = jnp.clip(curves_over(_LONG_RUN * steps), *bounds)
        return long[:, :steps], LongRun(long[:, -1], halfway(long))

    flat = {name: np.concatenate(each) for name, each in sites.items()}
    try:
        shortened, long_run = jax.device_get(jax.jit(functools.partial(jax.lax.map, one))(flat))
    except Exception:  # such as a site for each step, whose draws no longer fit
        return None
    if not np.allclose(shortened, np.concatenate(curve), atol=1e-6 * np.abs(curve).max()):
        return None
    return LongRun(*(each.reshape(curve.shape[:-1]) for each in long_run))
