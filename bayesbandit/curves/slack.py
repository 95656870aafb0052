"""No real curve follows a formula exactly, and a rich log would otherwise claim that it does."""

import numpy as np

from bayesbandit.curves.likelihood import Likelihood

_SLACK = 0.025  # the standard deviation of a curve about its formula, as a share of its change
_WAVES = 8


def loosened(curves: np.ndarray, likelihood: Likelihood, rng: np.random.Generator) -> np.ndarray:
    """Monotone draws [..., arm, step], each plus a small smooth departure from its posterior given
    the draw. Sorting keeps them monotone (Chernozhukov, Fernández-Val and Galichon 2009)."""
    order = np.arange(1, _WAVES + 1)[:, None]
    waves = np.cos(np.pi * order * np.sqrt(np.linspace(0, 1, curves.shape[-1])))
    waves *= _SLACK * np.sqrt(2 / _WAVES)
    result = np.empty_like(curves)
    for arm, (mapping, estimate) in enumerate(
        zip(likelihood.mapping, likelihood.estimate, strict=True)
    ):
        own = curves[..., arm, :]
        change = own[..., -1:] - own[..., :1]
        basis = np.abs(change).mean() * waves
        seen = basis @ mapping.T
        covariance = np.linalg.inv(np.eye(_WAVES) + seen @ seen.T)
        weights = (estimate - own @ mapping.T) @ seen.T @ covariance
        weights += rng.standard_normal(weights.shape) @ np.linalg.cholesky(covariance).T
        ordered = np.sort(own + weights @ basis)
        result[..., arm, :] = np.where(change < 0, ordered[..., ::-1], ordered)
    return result
