"""A fit's verdict on change, and its mean curves, in milliseconds and with no sampler.

The log is reduced and scaled as in a fit. The prior is the fit's, except that all arms share a
form and one spread of changes. Given a form and the spreads it is Gaussian, so a fixed sample of
those integrates it.
"""

import functools
from typing import NamedTuple

import numpy as np
from scipy import special, stats

from bayesbandit.core.precision import float64
from bayesbandit.curves import shapes
from bayesbandit.curves.fitting import prepare
from bayesbandit.curves.log import CurveLog
from bayesbandit.curves.priors import CHANGES, LEVELS, RISES, CurvePrior, Scales

_POINTS = 64  # for each shape
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(9)


class Quick(NamedTuple):
    mean: np.ndarray  # [arm, step]
    changes: bool  # detected, and in the direction that the family expects


@functools.cache
@float64
def _sample(names: tuple[str, ...], steps: int) -> tuple[np.ndarray, np.ndarray]:
    """Forms [point, step], a flat one last, and standard normals for the rest [point, 3]."""
    normals = special.ndtri(stats.qmc.Sobol(5, seed=0).random(_POINTS))
    forms = [np.asarray(shapes.remaining(name, steps, *normals.T[:2])) for name in names]
    return np.vstack([*forms, np.zeros((_POINTS, steps))]), np.tile(
        normals[:, 2:], (len(names) + 1, 1)
    )


def _prior(prior: CurvePrior, normals: np.ndarray, scales: Scales) -> tuple[np.ndarray, np.ndarray]:
    """The mean [point, term] and covariance of each arm's level, and then of its change."""
    change = scales.change[:-1]
    arms, points = len(change), len(normals)

    def pooled(spread: tuple[float, float], normal: np.ndarray) -> np.ndarray:
        return 1 + np.exp(spread[0] + spread[1] * normal)[:, None, None] ** 2 * np.eye(arms)

    mean, covariance = np.zeros((points, 2 * arms)), np.zeros((points, 2 * arms, 2 * arms))
    covariance[:, :arms, :arms] = levels = scales.level**2 * pooled(LEVELS, normals[:, 0])
    if prior.rising:
        drawn = normals[:, 2:] + np.exp(RISES[0] + RISES[1] * normals[:, 1:2]) * _NODES
        rises, weights = np.logaddexp(0, 2 * drawn) / 2, _WEIGHTS / _WEIGHTS.sum()
        mean[:, arms:] = (rises @ weights)[:, None] * change
        variance = rises**2 @ weights - (rises @ weights) ** 2
        covariance[:, arms:, arms:] = (variance[:, None, None] + 1e-9) * np.diag(change**2)
    else:
        wear = scales.wear * prior.anchored
        covariance[:, arms:, :arms] = covariance[:, :arms, arms:] = wear * levels
        covariance[:, arms:, arms:] = wear**2 * levels + pooled(CHANGES, normals[:, 1]) * np.outer(
            change, change
        )
    return mean, covariance


def analyse(log: CurveLog, prior: CurvePrior, names: tuple[str, ...]) -> Quick:
    likelihood, scales, frame, _ = prepare(log, prior)[1]
    (forms, normals), arms = _sample(names, log.steps), len(log.arms)
    paths = (-1 if prior.rising else 1) * (
        forms[:, None] - (forms @ scales.share[:arms].T)[..., None]
    )
    seen = [
        np.einsum("asj,paj->pas", likelihood.mapping, each) for each in (np.ones_like(paths), paths)
    ]
    x = np.concatenate(
        [(each[..., None] * np.eye(arms)[:, None]).reshape(len(forms), -1, arms) for each in seen],
        -1,
    )
    precision = np.eye(x.shape[1]) + likelihood.axes.T @ (
        likelihood.excess[:, None] * likelihood.axes
    )
    mean, covariance = _prior(prior, normals, scales)
    miss, weighted = likelihood.estimate.ravel() - (x @ mean[..., None])[..., 0], precision @ x
    growth = np.eye(2 * arms) + covariance @ (x.swapaxes(1, 2) @ weighted)
    after, score = np.linalg.solve(growth, covariance), np.einsum("ps,pst->pt", miss, weighted)
    moved = (after @ score[..., None])[..., 0]
    evidence = (
        (score * moved).sum(1) - (miss @ precision * miss).sum(1) - np.linalg.slogdet(growth)[1]
    ) / 2
    flat, mean = np.arange(len(forms)) >= len(forms) - _POINTS, mean + moved
    chances = special.softmax(evidence + flat * np.log(len(names)))
    curves = np.einsum("p,paj->aj", chances, mean[:, :arms, None] + mean[:, arms:, None] * paths)

    total, ways = chances[~flat].sum(), np.vstack([np.eye(arms), np.ones(arms)])
    error = np.sqrt(np.einsum("wa,pab,wb->pw", ways, after[:, arms:, arms:], ways).clip(1e-100))
    falls = (chances * ~flat) @ special.ndtr(mean[:, arms:] @ ways.T / error) / max(total, 1e-300)
    found = (
        total > 2 / 3
        if prior.rising
        else total > 0.5 and falls.max() >= (0.5 if total > 0.99 else 0.95)
    )
    return Quick(frame.origin + frame.unit * curves, bool(found))
