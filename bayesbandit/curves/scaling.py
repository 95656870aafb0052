"""Standard units for a log, and the scales of its prior. A change of units changes no decision."""

import dataclasses
from typing import NamedTuple

import numpy as np

from bayesbandit.curves.likelihood import Likelihood
from bayesbandit.curves.log import CurveLog
from bayesbandit.curves.priors import WEAR, CurvePrior, Scales
from bayesbandit.curves.reduction import Reduced
from bayesbandit.curves.shapes import typical_fall


class Frame(NamedTuple):
    """A curve on the outcome's scale is origin + unit × the curve in standard units."""

    origin: float
    unit: float
    size: float  # the outcome's typical size, which a user's prior and the learners are told


def _rounded(values: np.ndarray) -> np.ndarray:
    """Without the rounding error of a change of units, which NUTS would amplify."""
    return np.round(values * 2.0**20) / 2.0**20


def standardise(log: CurveLog) -> tuple[CurveLog, Frame, float]:
    """The log in standard units, their frame, and what was subtracted from its outcomes."""
    rows, outcome = log.rows, log.rows.outcome
    if log.kind == "binomial":
        rate = (outcome.sum() + 0.5) / (rows.size.sum() + 1)
        return log, Frame(0.0, 1.0, 2 * float(rate * (1 - rate)) ** 0.5), 0.0
    mean, unit = float(outcome.mean()), float(outcome.std())
    shift = (
        mean if not 0 <= outcome.min() < 100 * unit else 0.0
    )  # a bound at 0 that matters stays there
    size = unit if log.controlled else float(np.hypot(mean, unit))
    if log.kind == "estimates":
        # Estimates have little noise in them, so their own spread understates a curve's height.
        shift, unit = 0.0, 2 * float(np.hypot(size, np.median(rows.size)))
        size, rows = unit, rows._replace(size=(rows.size / unit).astype(np.float32).astype(float))
    rows = rows._replace(outcome=_rounded((outcome - shift) / unit))
    return (
        dataclasses.replace(log, rows=rows),
        Frame(0.0 if log.controlled else shift, unit, size),
        shift,
    )


def _multiples(likelihood: Likelihood, curves: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """[arm]: the multiple of its curve that fits best, and its variance, infinite if unseen."""
    score, information = likelihood.measure(curves)
    shown = information > 1e-9 * (likelihood.mapping**2).sum((1, 2))
    variance = np.where(shown, 1 / (information + 1e-300), np.inf)
    return score * np.where(shown, variance, 0), variance


def _typical(estimate: np.ndarray, variance: np.ndarray) -> tuple[float, float]:
    """The estimates' root mean square, in which rough ones count less, and their usual error."""
    shown = np.isfinite(variance)
    if not shown.any():
        return 0.0, np.inf
    usual = np.median(variance[shown])
    weights = 1 / (variance + usual + np.median(estimate[shown] ** 2))
    return float(np.average(estimate**2, weights=weights) ** 0.5), float(usual**0.5)


def _wear(size: float, most: float, counts: np.ndarray) -> np.float64:
    """The fall to expect of effects, over their size, if the log rules out one above `most`.

    Were every changing shape to expect more, the flat one would take the weight of a slight fall,
    and the band would miss it. The log rules nothing out for the steps after its last.
    """
    unseen = (counts.sum(0) > 0)[::-1].argmax() / counts.shape[1]
    return np.float64(min(WEAR, most / max(size, 1e-100) + WEAR * unseen))


def scales_of(
    likelihood: Likelihood, reduced: Reduced, prior: CurvePrior, spread: float
) -> tuple[float, float, Scales]:
    """The centre of the levels, the unit of change, and the scales in that unit. `spread` is the
    outcome's standard deviation."""
    arms, _, steps = likelihood.mapping.shape
    # A level is the constant that fits best, which makes its error independent of the change's.
    share = (likelihood.mapping.sum(2)[:, None] @ likelihood.mapping)[:, 0]
    seen = share.sum(1) > 0
    share[seen] /= share[seen].sum(1, keepdims=True)
    share = np.vstack([share, np.zeros(steps)])
    share[~np.append(seen, False)] = share[:-1][seen].mean(0)

    levels, variances = _multiples(likelihood, np.ones((arms, steps)))
    weights = 1 / (variances + levels[np.isfinite(variances)].var())
    centre = 0.0 if prior.anchored else float(np.average(levels, weights=weights))
    size, error = _typical(levels - centre, variances)
    level = np.linalg.norm([1.5 * size, 2 * error, 0.2 * spread * (not prior.anchored)])

    fall = typical_fall(steps)
    # An outcome that varies more tends to change more. An effect follows its own size instead.
    own = np.ones(arms) if prior.anchored else reduced.loudness.clip(1 / 3, 3)
    changes, variances = _multiples(likelihood, own[:, None] * (fall - share[:-1] @ fall[:, None]))
    moved, doubt = _typical(changes, variances)
    doubt = min(doubt, max(spread, float(level)))
    # Many arms show their typical change more precisely than each shows its own.
    real = max(moved**2 - (1 - 1 / arms) * doubt**2, 0) ** 0.5
    falls = min(real, _typical((changes * np.sign(levels)).clip(0), variances)[0])
    wear = _wear(size, falls + 2 * doubt / arms**0.5, reduced.counts)
    if prior.anchored:
        # How far the changes clearly lie outside the range from none to the wear that is expected.
        beyond = np.abs(changes - wear * levels / 2) - np.abs(wear * levels / 2) - variances**0.5
        strays = _typical(beyond.clip(0), variances)[0]
        parts = [0.5 * size * wear / WEAR, 0.5 * moved, 0.8 * doubt, 1.5 * strays]
    else:
        parts = [real, max(2 / arms**0.5, 0.9) * doubt]
    unit = float(np.linalg.norm(parts))
    sharpness = np.append(changes**2 / variances / 20, 0)
    arm, estimate = reduced.summaries.arm, reduced.summaries.estimate
    swing = (estimate - (np.bincount(arm, estimate) / np.bincount(arm).clip(1))[arm]).std()
    swing = np.hypot(swing / unit, 0.5)
    return centre, unit, Scales(level / unit, np.append(own, 1), swing, sharpness, share, wear)
