"""The one likelihood that the library attaches to any prior over curves: Gaussian, on summaries.

Its sites begin with "_", which keeps them apart from those of a user's prior.
"""

from typing import Any, NamedTuple

import numpy as np
import numpyro
from jax import Array

from bayesbandit.curves.design import most_knots
from bayesbandit.curves.reduction import Summaries
from bayesbandit.inference.steering import Hint

_EXACT, _LEADING = 320, 24  # of more summaries, only the leading correlations between arms count


class Likelihood(NamedTuple):
    """Each arm's summaries are rotated to have independent errors of variance 1, and padded with
    zeros so that every log with as many arms and steps compiles alike."""

    estimate: Any  # [arm, summary]
    mapping: Any  # [arm, summary, step]
    axes: Any  # [axis, arm × summary]: along which the arms' errors are correlated
    excess: Any  # [axis]: the precision along each, minus 1

    def misfit(self, curves: Any) -> Any:
        """Chi-squared, of curves [..., arm, step] in NumPy or JAX."""
        errors = (self.mapping @ curves[..., None])[..., 0] - self.estimate
        errors = errors.reshape(*curves.shape[:-2], -1)
        return (errors**2).sum(-1) + (errors @ self.axes.T) ** 2 @ self.excess

    def observe(self, curves: Array) -> None:
        numpyro.factor("_outcome", -self.misfit(curves) / 2)

    def measure(self, curves: Any) -> Hint:
        """What each arm's own summaries say of a multiple of its curve. Further arms have none."""
        arms, pad = len(self.mapping), curves.__array_namespace__().pad
        seen = (self.mapping * curves[:arms, None]).sum(-1)
        parts = (seen * self.estimate).sum(-1), (seen**2).sum(-1)
        return Hint(*(pad(each, (0, len(curves) - arms)) for each in parts))


def whiten(summaries: Summaries, arms: int) -> Likelihood:
    steps = summaries.mapping.shape[1]
    most = most_knots(arms, steps)
    at = summaries.arm * most + np.arange(len(summaries.arm))
    at -= np.searchsorted(summaries.arm, summaries.arm)
    covariance, both = np.eye(arms * most), np.zeros((arms * most, steps + 1))
    covariance[np.ix_(at, at)] = summaries.covariance
    both[at] = np.column_stack([summaries.estimate, summaries.mapping])
    blocks = covariance.reshape(arms, most, arms, most)
    roots = np.linalg.inv(np.linalg.cholesky(blocks[range(arms), :, range(arms)]))
    both = roots @ both.reshape(arms, most, -1)
    correlation = np.einsum("aij,ajbk,blk->aibl", roots, blocks, roots, optimize=True)
    values, axes = np.linalg.eigh(correlation.reshape(covariance.shape))
    kept = slice(0 if arms == 1 else None) if len(values) <= _EXACT else slice(-_LEADING, None)
    return Likelihood(both[..., 0], both[..., 1:], axes.T[kept], 1 / values[kept].clip(1e-9) - 1)
