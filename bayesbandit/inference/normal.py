"""Normal distributions: one fitted to draws, as a mass matrix or a proposal, and a likelihood."""

from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

_NARROWEST = 0.03  # width of an axis, so that chains that have hardly moved are not frozen there
_DRAWS_EACH = 3  # the fewest draws for each coordinate from which correlations are estimated


class Gaussian(NamedTuple):
    """This is the distribution of mean + stretch(z), where z [..., coordinate] is standard normal.

    Each coordinate has a scale of its own. Correlations come from a few orthonormal axes, along
    which the distribution is wider or narrower than those scales say.
    """

    mean: Any  # [coordinate]
    scale: Any  # [coordinate]
    axes: Any  # [axis, coordinate]
    widths: Any  # [axis]

    @classmethod
    def independent(cls, mean: np.ndarray, scale: np.ndarray, axes: int = 0) -> "Gaussian":
        """It has room for some `axes`, so that compiled code can later take a correlated one."""
        return cls(mean, scale, np.zeros((axes, len(mean))), np.ones(axes))

    def _widened(self, z: Any, widths: Any) -> Any:
        return z + ((z @ self.axes.T) * (widths - 1)) @ self.axes

    def stretch(self, z: Any) -> Any:
        return self.scale * self._widened(z, self.widths)

    def standardised(self, points: np.ndarray) -> np.ndarray:
        """Give the z of each of some points [draw, coordinate]."""
        return self._widened((points - self.mean) / self.scale, 1 / self.widths)

    def log_density(self, points: np.ndarray) -> np.ndarray:
        log_volume = np.log(np.sqrt(2 * np.pi) * self.scale).sum() + np.log(self.widths).sum()
        return -(self.standardised(points) ** 2).sum(1) / 2 - log_volume


def _shrunk(estimates: np.ndarray, error: float) -> np.ndarray:
    """Estimates within four errors of 0 lose over half their size, and larger ones little."""
    return estimates * estimates**2 / (estimates**2 + (4 * error) ** 2)


def fit_normal(points: np.ndarray, correlated: np.ndarray, near_standard: bool = False) -> Gaussian:
    """Fit points [draw, coordinate], with correlations among the `correlated` coordinates alone.

    If most coordinates are `near_standard` normal, the means and the log scales are shrunk to 0.
    """
    size, count = points.shape[1], len(correlated)
    draws = len(np.unique(points[:, 0]))  # a rejected move repeats a point, and adds nothing
    mean, scale = points.mean(0), points.std(0) + 1e-9
    scaled = ((points - mean) / scale)[:, correlated]
    if near_standard:
        mean = scale * _shrunk(mean / scale, draws**-0.5)
        others = np.isin(np.arange(size), correlated, invert=True)
        scale[others] = np.exp(_shrunk(np.log(scale[others]), draws**-0.5))
    if draws < _DRAWS_EACH * count:
        return Gaussian.independent(mean, scale, count)

    variances, vectors = np.linalg.eigh(scaled.T @ scaled / len(points))
    axes, widths = np.zeros((count, size)), np.sqrt(variances.clip(_NARROWEST**2))
    axes[:, correlated] = vectors.T
    # Independent coordinates would show widths this far from 1 (Marchenko and Pastur 1967).
    by_chance = np.abs(widths - 1) < np.sqrt(count / draws)
    return Gaussian(mean, scale, axes, np.where(by_chance, 1, widths))


def log_likelihood(residuals: np.ndarray, covariance: np.ndarray) -> float:
    """Give the log density of normal residuals, up to a constant."""
    root = np.linalg.cholesky(covariance)
    whitened = linalg.solve_triangular(root, residuals, lower=True)
    return float(-whitened @ whitened / 2 - np.log(root.diagonal()).sum())
