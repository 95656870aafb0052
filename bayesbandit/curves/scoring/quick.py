"""A fit's verdict on change, and its mean curves, in milliseconds and with no sampler.

The log is reduced as in a fit. The model is the fit's, except that all arms share the kernel's
parameters and that the curves are unbounded and have no departure from their formula. Given the
scales and the kernel it is then Gaussian, so a fixed sample of those integrates it.
"""

import functools
from typing import NamedTuple

import numpy as np
from scipy import special, stats

from bayesbandit.curves.fitting import change
from bayesbandit.curves.fitting.binding import bind
from bayesbandit.curves.learning.unit_prior import UnitPrior, remaining_at, scale_at
from bayesbandit.curves.shapes import Axis
from bayesbandit.models import curves
from bayesbandit.models.summaries import Pilot
from bayesbandit.summaries.log import CurveLog

_POINTS = 256  # for each shape


class Quick(NamedTuple):
    mean: np.ndarray  # [arm, step]
    changes: bool  # detected, and in the direction that the family expects


@functools.cache
def _sample(prior: UnitPrior, steps: int) -> tuple[np.ndarray, np.ndarray]:
    """What remains [point, step], with the flat shape's last, and standard normals [point, 4]."""
    normals = special.ndtri(stats.qmc.Sobol(6, seed=0).random(_POINTS))
    kernels = *prior.kernels, prior.kernels[0]
    remaining = np.vstack([remaining_at(each, steps, normals[:, 4:]) for each in kernels])
    return remaining, np.tile(normals[:, :4], (len(kernels), 1))


def _prior(
    pilot: Pilot, level: float, rising: bool, flat: np.ndarray, normals: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The mean [point, term] and covariance of each arm's start, and then of its change.
    `level` stands in for the typical effect, by which a flat effect may change slightly."""
    size, arms = pilot.sd * scale_at(curves.SIZE, normals[:, 0]), pilot.arms

    def pooled(typical: np.ndarray, spread: np.ndarray) -> np.ndarray:
        return typical[:, None, None] ** 2 + spread[:, None, None] ** 2 * np.eye(arms)

    is_effect = pilot.is_effect and not rising
    reach = size if is_effect else np.full_like(size, pilot.level_sd)
    starts = pooled(reach, size * scale_at(curves.START_SPREAD, normals[:, 1]))
    if rising:
        rise = size * scale_at(curves.RISE, normals[:, 2])
        changes = pooled(0 * size, rise * scale_at(curves.RISE_SPREAD, normals[:, 3]))
    else:
        rise, surprise = 0 * size, size * (1 if is_effect else curves.UNDIRECTED)
        typical = surprise * scale_at(curves.CHANGE_SIZE, normals[:, 2])
        typical = np.hypot(typical, is_effect * curves.KEPT_SD * size)
        changes = pooled(typical, surprise * scale_at(curves.CHANGE_SPREAD, normals[:, 3]))
    slight = curves.SLIGHT * level if is_effect else curves.SLIGHT_OUTCOME * pilot.sd
    changes[flat] = slight**2 * np.eye(arms)
    lost = (is_effect * ~flat * (1 - curves.KEPT))[:, None, None]
    covariance = np.block([[starts, -lost * starts], [-lost * starts, lost**2 * starts + changes]])
    centre = np.full_like(size, 0 if is_effect else pilot.mean)
    return np.column_stack([centre, rise * ~flat]).repeat(arms, 1), covariance


def analyse(log: CurveLog, axis: Axis) -> Quick:
    prepared, prior = bind(log, every_step=True), UnitPrior.of(axis)
    (remaining, normals), pilot = _sample(prior, log.steps), prepared.standard
    flat, arms = np.arange(len(normals)) >= len(normals) - _POINTS, pilot.arms
    mean, covariance = _prior(pilot, prepared.standard_rough.level, axis.rising, flat, normals)

    # A regression of the whitened summaries on the starts and the changes.
    estimates, errors, _, by_age, _ = pilot.observed
    terms = np.stack([np.ones_like(remaining), 1 - remaining], 1)
    responses = np.einsum("asj,ptj->ptas", by_age, terms, optimize=True)
    x = responses[:, :, None] * np.eye(arms)[:, :, None]
    x = errors.whitened(x).reshape(len(flat), 2 * arms, -1)
    miss = errors.whitened(estimates).ravel() - np.einsum("pt,pts->ps", mean, x)
    growth = np.eye(2 * arms) + covariance @ (x @ x.mT)
    after, score = np.linalg.solve(growth, covariance), np.einsum("pts,ps->pt", x, miss)
    moved = np.einsum("ptu,pu->pt", after, score)
    evidence = ((score * moved).sum(1) - (miss**2).sum(1) - np.linalg.slogdet(growth)[1]) / 2
    chances, mean = special.softmax(evidence + flat * np.log(len(prior.kernels))), mean + moved
    fitted = (chances @ mean[:, :arms])[:, None] + (chances * mean[:, arms:].T) @ (1 - remaining)

    # The chance that each arm, or their average, changes in the expected direction.
    ways = np.vstack([np.eye(arms), np.ones(arms)]) * (1 if axis.rising else -1)
    error = np.sqrt(np.einsum("wa,pab,wb->pw", ways, after[:, arms:, arms:], ways).clip(1e-100))
    expected = chances[:, None] * special.ndtr(mean[:, arms:] @ ways.T / error)
    total = chances[~flat].sum()
    given_a_change = expected[~flat].sum(0).max() / max(total, 1e-300)
    found = change.is_detected(total, given_a_change, expected.sum(0).max(), axis.rising)
    return Quick(
        prepared.units.origin + prepared.units.unit * fitted, found and given_a_change > 0.5
    )
