"""Random draws for the inside of a rollout.

They take ordinary JAX keys, but hash them with SplitMix64 (Steele, Lea and Flood 2014). On a CPU
`jax.random` is a loop that cannot fuse with its neighbours, and it would cost more than the rest
of a round. All of this needs float64 mode, for 64-bit integers.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array

_GOLDEN = 0x9E3779B97F4A7C15
Shape = tuple[int, ...]


def _mix(x: Array) -> Array:
    x = (x ^ (x >> 30)) * jnp.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> 27)) * jnp.uint64(0x94D049BB133111EB)
    return x ^ (x >> 31)


def _seed(key: Array) -> Array:
    words = jax.random.key_data(key).astype(jnp.uint64)
    return (words[0] << 32) | words[1]


def _key(seed: Array) -> Array:
    words = (seed >> jnp.array([32, 0], jnp.uint64)).astype(jnp.uint32)
    return jax.random.wrap_key_data(words, impl="threefry2x32")


def root(seed: Array | int) -> Array:
    """The key of an integer seed."""
    return _key(_mix(jnp.asarray(seed).astype(jnp.uint64) + jnp.uint64(_GOLDEN)))


def fold(key: Array, number: Array | int) -> Array:
    """An independent key for each number."""
    salt = _mix(~jnp.asarray(number).astype(jnp.uint64))
    return _key(_mix(_seed(key) ^ salt))


def bits(key: Array, shape: Shape) -> Array:
    counter = jnp.arange(1, math.prod(shape) + 1, dtype=jnp.uint64).reshape(shape)
    return _mix(_seed(key) + counter * jnp.uint64(_GOLDEN))


def _unit(word: Array) -> Array:
    """The low 23 bits as a float32 strictly inside (0, 1)."""
    return ((word & 0x7FFFFF).astype(jnp.int32).astype(jnp.float32) + 0.5) / 2**23


def _gaussian(word: Array) -> Array:
    return math.sqrt(2) * jax.lax.erf_inv(2 * _unit(word) - 1)


def uniform(key: Array, shape: Shape = ()) -> Array:
    return ((bits(key, shape) >> 12).astype(jnp.int64) + 0.5) / 2**52


def normal(key: Array, shape: Shape = ()) -> Array:
    """Standard normal, to single precision, which vectorises. The tails end at 5.3."""
    return _gaussian(bits(key, shape)).astype(float)


def categorical(key: Array, weights: Array) -> Array:
    """An index into the last axis, with chance in proportion to the weights."""
    edges = jnp.cumsum(weights, -1)
    point = uniform(key, weights.shape[:-1]).astype(edges.dtype) * edges[..., -1]
    return (edges[..., :-1] < point[..., None]).sum(-1)


def dirichlet(key: Array, alpha: Array, axis: int = -1) -> Array:
    """Dirichlet draws along an axis, by Marsaglia and Tsang's (2000) gamma sampler.

    Its rejection loop is cut to two tries. The second is reached in under 5% of draws and taken
    untested, which moves the distribution by less than 0.003 in total variation.
    """
    alpha = alpha.astype(jnp.float32)
    one, two = bits(key, (2, *alpha.shape))
    small = alpha < 1
    d = jnp.where(small, alpha + 1, alpha) - 1 / 3
    c = jax.lax.rsqrt(9 * d)
    z = _gaussian(one)
    log_v = 3 * jnp.log(jnp.maximum(1 + c * z, 1e-6))
    accept = jnp.log(_unit(one >> 32)) < z * z / 2 + d * (log_v - jnp.expm1(log_v))
    spare = 3 * jnp.log(jnp.maximum(jnp.abs(1 + c * _gaussian(two)), 1e-6))
    boost = jnp.where(small, jnp.log(_unit(two >> 32)) / alpha, 0)
    draw = jax.nn.softmax(jnp.log(d) + jnp.where(accept, log_v, spare) + boost, axis).astype(float)
    return draw / draw.sum(axis, keepdims=True)
