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

    def standardised(self, points: np.ndarray) -> np.ndarray:
        """The z of each of some points [draw, coordinate]."""
        scaled = (points - self.mean) / self.sd
        return scaled if self.root is None else np.linalg.solve(self.root, scaled.T).T


def _shrunk(estimates: np.ndarray, variance: float) -> np.ndarray:
    """Toward 0, by as much as chance explains."""
    return estimates * estimates**2 / (estimates**2 + 16 * variance)


def fit_normal(points: np.ndarray, correlated: bool, near_standard: bool = False) -> Normal:
    """To points [draw, coordinate]. Each correlation is shrunk by as much as chance explains. So is
    each mean and log standard deviation, if most coordinates are `near_standard` normal."""
    mean, sd = points.mean(0), points.std(0) + 1e-9
    if near_standard:
        mean = _shrunk(mean / sd, 1 / len(points)) * sd
        sd = np.exp(_shrunk(np.log(sd), 1 / len(points)))
    if not correlated:
        return Normal(mean, sd, None)
    standard = (points - points.mean(0)) / (points.std(0) + 1e-9)
    correlation = standard.T @ standard / len(points)
    correlation *= correlation**2 / (correlation**2 + 16 / len(points) * (1 - correlation**2))
    np.fill_diagonal(correlation, 1)
    axes = np.linalg.eigh(correlation)[1]
    # Shrinking entry by entry can leave a direction too narrow, so each is measured again.
    values = ((standard @ axes) ** 2).mean(0).clip(1e-6)
    return Normal(mean, sd, np.linalg.cholesky((axes * values) @ axes.T))
