"""A stand-in for the fit of two states, quick enough to run on thousands of simulated pilots.

Each person's chances are the population's plus random effects: a level, a habit in each state, and
a response. Their variances come from moments, and the effects are best linear predictions.
"""

from typing import NamedTuple

import numpy as np

_DISCOUNT = 0.9


class Shrunk(NamedTuple):
    indices: np.ndarray  # [arm, state]
    shown: float  # the average effect, in standard errors


def analyse(counts: np.ndarray) -> Shrunk:
    """From moves [arm, state, action, next_state]. Cells are by state and then action."""
    size, good = counts.sum(-1).reshape(-1, 4), counts[..., 1].reshape(-1, 4)
    pooled = (good.sum(0) + 0.5) / (size.sum(0) + 1)
    miss, noise = good - size * pooled, pooled * (1 - pooled)
    state, acts = np.divmod(np.arange(4), 2)
    pairs = size.T @ size - np.diag(size.sum(0))
    products = miss.T @ miss - np.diag(size.sum(0) * noise)

    def shared(cells: np.ndarray, usual: float) -> float:
        """With a few pairs of moves added, for a small pilot."""
        return (products[cells].sum() + 500 * usual) / (pairs[cells].sum() + 500)

    same, both = state[:, None] == state, np.outer(acts, acts) > 0
    level = max(shared(~same & ~both, 0.005), 0)
    habit = max(shared(same & ~both, 0.01) - level, 0)
    response = max(shared(both, 0.01) - shared(np.outer(1 - acts, 1 - acts) > 0, 0.007), 0.002)
    prior = level + habit * same + response * np.outer(acts - 0.5, acts - 0.5) + 1e-6 * np.eye(4)
    weight = size / noise
    gain = np.linalg.inv(np.linalg.inv(prior) + weight[..., None] * np.eye(4))
    # Generalised least squares for the population, with one effect for both states.
    precision = weight[..., None] * np.eye(4) - weight[..., None] * gain * weight[:, None]
    rates, x = (
        good / size.clip(1),
        np.column_stack([1 - state, state, acts, (acts - 0.5) * (state - 0.5)]),
    )
    covariance = np.linalg.inv(x.T @ precision.sum(0) @ x + np.diag([1, 1, 4, 400]))
    terms = covariance @ x.T @ np.einsum("aij,aj->i", precision, rates)
    chances = (x @ terms + np.einsum("aij,aj->ai", gain, weight * (rates - x @ terms))).reshape(
        -1, 2, 2
    )
    lasts = (chances[:, 1] - chances[:, 0]).mean(1, keepdims=True).clip(-0.9, 0.9)
    index = (chances[..., 1] - chances[..., 0]) / (1 - _DISCOUNT * lasts)
    return Shrunk(index, float(terms[2] / covariance[2, 2] ** 0.5))
