"""Small linear algebra for the inside of a rollout.

JAX's batched LAPACK calls wait on the thread pool that they run in, so two at once can deadlock
on a machine with few cores. These loops use no LAPACK.
"""

import jax
import jax.numpy as jnp
from jax import Array


def solve(matrix: Array, sides: Array) -> Array:
    """Return matrix⁻¹·sides, by Gauss-Jordan elimination with partial pivoting."""
    rows = jnp.arange(len(matrix))

    def eliminate(k: Array, augmented: Array) -> Array:
        at = jnp.where(rows >= k, jnp.abs(augmented[:, k]), -1).argmax()
        pivot = augmented[at] / augmented[at, k]
        augmented = jnp.where((rows == at)[:, None], augmented[k], augmented)
        return jnp.where((rows == k)[:, None], pivot, augmented - jnp.outer(augmented[:, k], pivot))

    reduced = jax.lax.fori_loop(0, len(rows), eliminate, jnp.hstack([matrix, sides]))
    return reduced[:, len(rows) :]


def inverse_root(precision: Array) -> Array:
    """Return R such that R·Rᵀ = precision⁻¹, for positive definite matrices [..., n, n]."""
    rows = jnp.arange(precision.shape[-1])[:, None]

    def eliminate(k: Array, augmented: Array) -> Array:
        scale = jax.lax.rsqrt(augmented[..., k, k])[..., None, None]
        pivot = scale * augmented[..., k, None, :]
        multiple = (rows > k) * scale * augmented[..., k, None]
        return jnp.where(rows == k, pivot, augmented - multiple * pivot)

    identity = jnp.broadcast_to(jnp.eye(len(rows)), precision.shape)
    augmented = jnp.concatenate([precision, identity], -1)
    return jax.lax.fori_loop(0, len(rows), eliminate, augmented)[..., len(rows) :].mT
