"""The variances of nested random effects, from a regression's residuals, by moments."""

import functools
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from bayesbandit.summaries.design import Design
from bayesbandit.summaries.noise import Noise, paule_mandel
from bayesbandit.summaries.regression import CHUNK, Regression, block_sum, group_sums


class Component(NamedTuple):
    """A variance component has one random effect for each group."""

    variance: float
    freedom: float
    sums: sparse.csr_array  # [group, column]: what an effect of 1 adds to the weighted sums


def _freedom(design: Design, fit: Regression, sums: sparse.csr_array, size: np.ndarray) -> float:
    """Count the groups' means, less as many as the regressors use up."""
    influence = np.ascontiguousarray(fit.influence)

    def leverage(rows: slice) -> float:
        chunk = sums[rows]
        return (chunk @ design.fixed).multiply(chunk @ influence).sum(1) @ (1 / size[rows])

    return len(size) - float(block_sum(leverage, len(size), CHUNK // design.fixed.shape[1]))


def _weighted_sums(
    design: Design, fit: Regression, group: np.ndarray, loading: np.ndarray
) -> sparse.csr_array:
    """Sum the rows to [group, column]. For the design's own groups, the regression has done so."""
    stop = design.matrix.shape[1]
    for own in (each for each in (design.unit, design.round) if each is not None):
        start = stop - own.max() - 1
        if group is own and loading is design.loading:
            return fit.products[start:stop]
        stop = start
    return group_sums(design.matrix, group, fit.weight * loading)


class _Means(NamedTuple):
    """These are the groups' mean residuals, and their sampling variances."""

    mean: np.ndarray
    error: np.ndarray

    def pooled(self, parent: np.ndarray, variance: float) -> "_Means":
        """Average by parent, where the groups' own effects have this variance."""
        precision = np.bincount(parent, 1 / (self.error + variance))
        mean = np.bincount(parent, self.mean / (self.error + variance)) / precision
        return _Means(mean, 1 / precision)

    def chi_squared(self, parent: np.ndarray | None, variance: float) -> float:
        centre = 0 if parent is None else self.pooled(parent, variance).mean[parent]
        return ((self.mean - centre) ** 2 / (self.error + variance)).sum()

    def variance_about(self, parent: np.ndarray | None, freedom: float) -> float:
        """Estimate the variance of the groups' effects, about their parents' or about 0."""
        most = 4 * (self.mean @ self.mean) if freedom >= 0.5 else 0.0
        return paule_mandel(functools.partial(self.chi_squared, parent), freedom, most)


def variance_components(
    design: Design,
    fit: Regression,
    noise: Noise,
    residual: np.ndarray,
    nested: list[np.ndarray],
    loading: np.ndarray,
) -> list[Component]:
    """Estimate random effects along `loading`, for groupings from the finest to the coarsest.

    Each variance is what the groups' means vary by, about their parent's, beyond the noise of the
    finer levels.
    """
    finest, weight = nested[0], fit.weight * loading
    size = np.bincount(finest, weight * loading)
    used = size > 1e-9 * size.mean()
    if not used.any():
        return []
    size = size[used]
    means = _Means(
        mean=np.bincount(finest, weight * residual)[used] / size,
        error=np.bincount(finest, weight**2 * noise.variance)[used] / size**2,
    )
    sums = _weighted_sums(design, fit, finest, loading)[used]
    freedom = _freedom(design, fit, sums, size)
    one_row = np.zeros(len(used), int)  # of each group, by which to look up its parent
    one_row[finest] = np.arange(len(residual))
    one_row = one_row[used]

    components = []
    for coarser in nested[1:]:
        parent = pd.factorize(coarser[one_row])[0]
        parent_sums = group_sums(sums, parent, np.ones(len(parent)))
        size = np.bincount(parent, size)
        parent_freedom = _freedom(design, fit, parent_sums, size)
        variance = means.variance_about(parent, freedom - parent_freedom)
        components.append(Component(variance, freedom - parent_freedom, sums))
        means, sums, freedom = means.pooled(parent, variance), parent_sums, parent_freedom
        one_row = one_row[np.unique(parent, return_index=True)[1]]
    return [*components, Component(means.variance_about(None, freedom), freedom, sums)]
