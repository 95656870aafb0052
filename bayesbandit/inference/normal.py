"""A normal distribution fitted to draws, as a sampler's mass matrix or as a proposal."""

from typing import Any, NamedTuple

import numpy as np


class Normal(NamedTuple):
    """mean + stretch(z), for a standard normal z [..., coordinate] in NumPy or JAX."""

    mean: Any
    sd: Any
    root: Any  # root·rootᵀ is the correlations, or None for none

    def stretch(self, z: Any) -> Any:
        return self.sd * (z if self.root is None else z @ self.root.T)

    def stretch_back(self, gradient: Any) -> Any:
        """A gradient with respect to the point, as one with respect to z."""
        return self.sd * gradient if self.root is None else (self.sd * gradient) @ self.root


def fit_normal(points: np.ndarray, correlated: bool) -> Normal:
    """To points [draw, coordinate]. Each correlation is shrunk by as much as chance explains."""
    mean, sd = points.mean(0), points.std(0) + 1e-9
    if not correlated:
        return Normal(mean, sd, None)
    standard = (points - mean) / sd
    correlation = standard.T @ standard / len(points)
    correlation *= correlation**2 / (correlation**2 + 16 / len(points) * (1 - correlation**2))
    np.fill_diagonal(correlation, 1)
    axes = np.linalg.eigh(correlation)[1]
    # Shrinking entry by entry can leave a direction too narrow, so each is measured again.
    values = ((standard @ axes) ** 2).mean(0).clip(1e-6)
    return Normal(mean, sd, np.linalg.cholesky((axes * values) @ axes.T))
