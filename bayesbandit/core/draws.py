"""Random draws for the inside of a rollout.

A key here is one 64-bit integer, hashed with SplitMix64 (Steele, Lea and Flood 2014). On a CPU
`jax.random` is a loop that cannot fuse with its neighbours, and it would cost more than the rest
of a round. All of this needs float64 mode, for 64-bit integers.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

_GOLDEN = 0x9E3779B97F4A7C15
Shape = tuple[int, ...]


def _mix(x: Array) -> Array:
    x = (x ^ (x >> 30)) * jnp.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> 27)) * jnp.uint64(0x94D049BB133111EB)
    return x ^ (x >> 31)


def root(seed: Array | int) -> Array:
    """Make the key of an integer seed."""
    return _mix(jnp.asarray(seed).astype(jnp.uint64) + jnp.uint64(_GOLDEN))


def fold(key: Array, number: Array | int) -> Array:
    """Derive an independent key for each number."""
    return _mix(key ^ _mix(~jnp.asarray(number).astype(jnp.uint64)))


class Keys(NamedTuple):
    """A replicate has one key for each use. None depends on the learner, so all learners meet the
    same noise."""

    init: Array
    act: Array
    reset: Array
    step: Array
    available: Array


def replicate_keys(seed: Array | int, replicate: Array | int) -> Keys:
    key = fold(root(seed), replicate)
    return Keys(*(fold(key, stream) for stream in range(len(Keys._fields))))


def jax_key(key: Array) -> Array:
    """Convert a key for `jax.random`, as users' learners and NumPyro need it."""
    words = (key >> jnp.array([32, 0], jnp.uint64)).astype(jnp.uint32)
    return jax.random.wrap_key_data(words, impl="threefry2x32")


def bits(key: Array, shape: Shape) -> Array:
    counter = jnp.arange(1, math.prod(shape) + 1, dtype=jnp.uint64).reshape(shape)
    return _mix(key + counter * jnp.uint64(_GOLDEN))


def _unit(word: Array) -> Array:
    """Turn the low 23 bits into a float32 strictly inside (0, 1)."""
    return ((word & 0x7FFFFF).astype(jnp.int32).astype(jnp.float32) + 0.5) / 2**23


def _gaussian(word: Array) -> Array:
    return math.sqrt(2) * jax.lax.erf_inv(2 * _unit(word) - 1)


def uniform(key: Array, shape: Shape = ()) -> Array:
    return ((bits(key, shape) >> 12).astype(jnp.int64) + 0.5) / 2**52


def normal(key: Array, shape: Shape = ()) -> Array:
    """Draw standard normals, to single precision, which vectorises. The tails end at 5.3."""
    return _gaussian(bits(key, shape)).astype(float)


def categorical(key: Array, weights: Array, shape: Shape = ()) -> Array:
    """Draw an index into the last axis, with chance in proportion to the weights."""
    size = weights.shape[-1]
    # A product is quicker than XLA's cumulative sum, for the short axes that this is used on.
    edges = weights @ jnp.triu(jnp.ones((size, size), weights.dtype))
    point = uniform(key, shape + weights.shape[:-1]).astype(edges.dtype) * edges[..., -1]
    return (edges[..., :-1] < point[..., None]).sum(-1)


def gamma(key: Array, alpha: Array) -> Array:
    """Draw from gamma distributions with a rate of 1, in single precision.

    The sampler and its letters are Marsaglia and Tsang's (2000). Its rejection loop is cut to two
    tries. The second is reached in under 5% of draws and taken untested, which moves the
    distribution by less than 0.003 in total variation.
    """
    alpha = alpha.astype(jnp.float32)
    first_try = bits(key, alpha.shape)
    second_try = bits(fold(key, 0), alpha.shape)
    small = alpha < 1  # then Gamma(α) is drawn as Gamma(α + 1) · U^(1/α)
    d = jnp.where(small, alpha + 1, alpha) - 1 / 3
    c = jax.lax.rsqrt(9 * d)
    z = _gaussian(first_try)
    v = jnp.maximum(1 + c * z, 1e-6) ** 3
    accept = jnp.log(_unit(first_try >> 32)) < z * z / 2 + d * (1 - v + jnp.log(v))
    boost = jnp.where(small, jnp.exp(jnp.log(_unit(second_try >> 32)) / alpha), 1)
    return d * jnp.where(accept, v, jnp.abs(1 + c * _gaussian(second_try)) ** 3) * boost + 1e-37


def dirichlet(key: Array, alpha: Array) -> Array:
    """Draw Dirichlet vectors along the last axis, to single precision."""
    gammas = gamma(key, alpha.reshape(-1, alpha.shape[-1]).T)  # the long axis last, to vectorise
    return (gammas / gammas.sum(0)).T.astype(float).reshape(alpha.shape)


def normalised(weights: Array) -> Array:
    """Scale the last axis to sum to 1. XLA reduces a very short axis slowly, so that is added up by
    hand."""
    if weights.shape[-1] > 4:
        return weights / weights.sum(-1, keepdims=True)
    return weights / sum(weights[..., i : i + 1] for i in range(weights.shape[-1]))
