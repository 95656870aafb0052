"""No real curve follows a formula exactly, and a rich log would otherwise claim that it does."""

import numpy as np

from bayesbandit.curves.likelihood import Likelihood
from bayesbandit.curves.priors import Scales
from bayesbandit.curves.shapes import typical_fall

_SLACK = 0.025  # the standard deviation of a curve about its formula, as a share of its change
_WAVES = 8
_TILT = 0.8  # of the prior's scale of change: about a standard error, where flat has any weight


def tilted(
    curves: np.ndarray, likelihood: Likelihood, scales: Scales, rng: np.random.Generator
) -> np.ndarray:
    """Flat draws [..., arm, step], each plus a change too slight to detect, from its posterior.
    The change is centred so that its error is independent of the level's."""
    fall = typical_fall(curves.shape[-1])
    paths = (_TILT * scales.change[:, None] * (fall - scales.share @ fall[:, None]))[:-1]
    score, information = likelihood.measure(paths)
    noise = np.sqrt(1 + information) * rng.standard_normal(curves.shape[:-1])
    return curves + ((score + noise) / (1 + information))[..., None] * paths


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
