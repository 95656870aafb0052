"""Small linear algebra for the inside of a rollout.

JAX's batched LAPACK calls wait on the thread pool that they run in, so two at once can deadlock
on a machine with few cores. These loops use no LAPACK.
"""

import jax
import jax.numpy as jnp
from jax import Array


def solve(matrix: Array, sides: Array) -> Array:
    """matrix⁻¹·sides, by Gauss-Jordan elimination with partial pivoting."""
    rows = jnp.arange(len(matrix))

    def eliminate(k: Array, both: Array) -> Array:
        at = jnp.where(rows >= k, jnp.abs(both[:, k]), -1).argmax()
        pivot = both[at] / both[at, k]
        both = jnp.where((rows == at)[:, None], both[k], both)
        return jnp.where((rows == k)[:, None], pivot, both - jnp.outer(both[:, k], pivot))

    return jax.lax.fori_loop(0, len(rows), eliminate, jnp.hstack([matrix, sides]))[:, len(rows) :]


def inverse_root(precision: Array) -> Array:
    """R such that R·Rᵀ = precision⁻¹, for positive definite matrices [..., n, n]."""
    rows = jnp.arange(precision.shape[-1])[:, None]

    def eliminate(k: Array, both: Array) -> Array:
        scale = jax.lax.rsqrt(both[..., k, k])[..., None, None]
        pivot = scale * both[..., k, None, :]
        return jnp.where(rows == k, pivot, both - (rows > k) * scale * both[..., k, None] * pivot)

    both = jnp.concatenate([precision, jnp.broadcast_to(jnp.eye(len(rows)), precision.shape)], -1)
    return jax.lax.fori_loop(0, len(rows), eliminate, both)[..., len(rows) :].mT
