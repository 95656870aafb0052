"""A NumPyro model as a density over one flat, unconstrained vector."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro import handlers
from numpyro.distributions import biject_to
from numpyro.infer.util import constrain_fn, potential_energy

from bayesbandit.core.compiling import compile_loop
from bayesbandit.core.errors import InputError
from bayesbandit.core.precision import float64
from bayesbandit.core.threads import MODELS
from bayesbandit.core.usercode import describe_failure

# Takes the data, a pytree of arrays. It must be hashable, as it keys the compilation cache.
Model = Callable[[Any], None]
BATCH = 125  # points in one call of compiled code


def latent_sites(trace: Mapping[str, Any]) -> dict[str, Any]:
    """Pick the sites of a trace that are sampled and not observed."""
    return {
        x: site for x, site in trace.items() if site["type"] == "sample" and not site["is_observed"]
    }


def _prior_draw(model: Model, data: Any, key: Array) -> dict[str, Array]:
    point = {}
    with MODELS:
        sites = handlers.trace(handlers.seed(model, key)).get_trace(data)
    for name, site in latent_sites(sites).items():
        if site["fn"].support.is_discrete:
            raise InputError(
                f"The prior's site {name!r} is discrete, which NUTS cannot sample. "
                "Use a continuous stand-in, such as a steep sigmoid for a step."
            )
        point[name] = biject_to(site["fn"].support).inv(site["value"])
    return point


_remembered_draw = jax.jit(_prior_draw, static_argnums=0)  # so that a model is traced only once


class Density:
    """A density binds a model to its data. A `passing` model holds traced values, and is never
    cached."""

    def __init__(self, model: Model, data: Any, passing: bool = False) -> None:
        self.model, self.data = model, data
        key = jax.eval_shape(jax.random.key, 0)
        if passing:
            shapes = jax.eval_shape(functools.partial(_prior_draw, model), data, key)
        else:
            shapes = _remembered_draw.eval_shape(model, data, key)
        self.shapes = {name: value.shape for name, value in shapes.items()}
        self.edges = np.cumsum([0, *(value.size for value in shapes.values())])
        self.size = int(self.edges[-1])

    def most_shared(self, count: int) -> np.ndarray:
        """Give the first so many coordinates, from the smallest site up. In a hierarchical model
        those are the population's parameters, whose posteriors are the most correlated."""
        sizes = np.diff(self.edges)
        return np.argsort(np.repeat(sizes, sizes), kind="stable")[:count]

    def _unpack(self, x: Array) -> dict[str, Array]:
        spans = zip(self.shapes.items(), self.edges, self.edges[1:], strict=False)
        return {name: x[start:stop].reshape(shape) for (name, shape), start, stop in spans}

    def potential(self, x: Array) -> Array:
        with MODELS:
            return potential_energy(self.model, (self.data,), {}, self._unpack(x))

    def sites(self, x: Array) -> dict[str, Array]:
        """Give the sampled and the deterministic sites, on their own scales."""
        point = self._unpack(x)
        with MODELS:
            return constrain_fn(self.model, (self.data,), {}, point, return_deterministic=True)

    def potential_and_sites(self, x: Array) -> tuple[Array, dict[str, Array]]:
        """Give both from one pass through the model."""
        with MODELS, handlers.trace() as trace:
            potential = self.potential(x)
        return potential, {
            name: site["value"]
            for name, site in trace.items()
            if name in self.shapes or site["type"] == "deterministic"
        }

    def draw(self, key: Array) -> Array:
        """Draw a point from the prior."""
        point = _prior_draw(self.model, self.data, key)
        return jnp.concatenate([point[name].ravel() for name in self.shapes])

    def frame(self, key: Array) -> tuple[Array, Array]:
        """Give a centre and a spread of each coordinate under the prior, whatever its units."""
        flat = jax.vmap(self.draw)(jax.random.split(key, 32))
        low, centre, high = jnp.sort(flat, 0)[jnp.array([5, 16, 26])]
        return centre, jnp.maximum(high - low, 1e-9) / 2


@functools.partial(jax.jit, static_argnames="model")
def _evaluate(model: Model, data: Any, points: Array) -> tuple[Array, dict[str, Array]]:
    return jax.vmap(Density(model, data).potential_and_sites)(points)


@float64
def evaluate(model: Model, data: Any, points: np.ndarray) -> tuple[np.ndarray, dict]:
    """Give the potential and the sites at points [..., coordinate]."""
    data, flat = jax.device_put(data), points.reshape(-1, points.shape[-1])
    batches = np.resize(flat, (-(-len(flat) // BATCH), BATCH, flat.shape[1]))
    compiled = compile_loop(_evaluate.lower(model, data, batches[0]), light=True)

    def joined(*parts: np.ndarray) -> np.ndarray:
        return np.concatenate(parts)[: len(flat)].reshape(points.shape[:-1] + parts[0].shape[1:])

    return jax.tree.map(joined, *(jax.device_get(compiled(data, each)) for each in batches))


@functools.partial(jax.jit, static_argnames="model")
def _prior_batch(model: Model, data: Any, seed: Array, batch: Array) -> Array:
    keys = jax.random.split(jax.random.fold_in(jax.random.key(seed), batch), BATCH)
    return jax.vmap(Density(model, data).draw)(keys)


@float64
def prior_points(model: Model, data: Any, seed: int, count: int) -> np.ndarray:
    """Draw points [draw, coordinate] from the prior."""
    compiled = compile_loop(_prior_batch.lower(model, data, seed, 0), light=True)
    batches = [compiled(data, seed, batch) for batch in range(-(-count // BATCH))]
    return np.concatenate(batches)[:count]


def try_prior(draw: Callable[[], Any], shape: tuple[int, ...], axes: str) -> np.ndarray:
    """Draw once from a user's prior, so that its mistakes surface before anything compiles."""
    try:
        with MODELS, handlers.trace() as sites:
            value = np.asarray(handlers.seed(draw, 0)(), float)
        with MODELS:
            jax.eval_shape(lambda key: handlers.seed(draw, key)(), jax.random.key(0))
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"The prior failed. Fix this: {describe_failure(error)}") from error
    if value.shape != shape:
        raise InputError(f"The prior must return [{axes}], here {shape}, not {value.shape}.")
    if not any(site["type"] == "sample" for site in sites.values()):
        raise InputError("The prior samples nothing. Give it a numpyro.sample statement.")
    if not np.isfinite(value).all():
        raise InputError("The prior returned a value that is not finite. Check its arithmetic.")
    return value
