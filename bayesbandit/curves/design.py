"""A log in standard units, with the regressors that are not the curves."""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre
from scipy.special import expit

from bayesbandit.curves.log import CONTROL, CurveLog
from bayesbandit.tables.covariates import centre_and_spread


class Design(NamedTuple):
    """On the model's scale, outcome = centre + scale × (curve + regressors·coefficients + unit)."""

    kind: str
    cells: int
    units: int
    centre: float
    scale: float
    cell: np.ndarray  # [row]; `cells` for the control group
    unit: np.ndarray
    outcome: np.ndarray  # standardised, or successes
    weight: np.ndarray  # 1/variance in standard units, or trials, or 1
    regressors: np.ndarray  # [row, regressor]: the control group's trend, then the covariates


def _rounded(values: np.ndarray) -> np.ndarray:
    """Without the rounding error of a change of units, which NUTS would amplify."""
    return np.round(values * 2.0**20) / 2.0**20


def _trend(log: CurveLog) -> np.ndarray:
    """A polynomial in time, of the degree from 1 to 6 that BIC picks on the control group."""
    rows, control = log.rows, log.rows.arm == CONTROL
    clock = np.nan_to_num(rows.clock)
    distinct = len(np.unique(clock[control]))
    if distinct < 2:
        return np.ones((len(clock), 1))
    most = max(1, min(6, distinct - 1, int(control.sum()) // 4))
    basis = legendre.legvander(2 * (clock - clock.min()) / np.ptp(clock) - 1, most)
    y = (rows.outcome / rows.size if log.kind == "binomial" else rows.outcome)[control]
    y = (y - y.mean()) / (y.std() or 1)

    def bic(degree: int) -> float:
        x = basis[control, : degree + 1]
        residual = y - x @ np.linalg.lstsq(x, y)[0]
        return len(y) * np.log(np.mean(residual**2) + 1e-9) + degree * np.log(len(y))

    return basis[:, : min(range(1, most + 1), key=bic) + 1]


def standardise(log: CurveLog, anchored: bool) -> Design:
    rows = log.rows
    outcome, weight = rows.outcome, rows.size
    if log.kind == "binomial":
        rate = (outcome.sum() + 0.5) / (weight.sum() + 1)
        centre, scale = float(np.log(rate / (1 - rate))), 1.0
    else:
        centre = 0.0 if anchored and not log.controlled else float(outcome.mean())
        scale = float(np.sqrt(np.mean((outcome - centre) ** 2)))
        if log.kind == "estimates":
            # Estimates have little noise in them, so their own spread understates a curve's height.
            scale = 2 * float(np.hypot(scale, np.median(rows.size)))
            weight = ((scale / rows.size) ** 2).astype(np.float32).astype(float)
        outcome = _rounded((outcome - centre) / scale)
    middle, spread = centre_and_spread(rows.covariates)
    blocks = [_trend(log)] if log.controlled else []
    regressors = _rounded(np.hstack([*blocks, (rows.covariates - middle) / spread]))
    cells, units = len(log.arms) * log.steps, int(rows.unit.max()) + 1
    return Design(
        log.kind, cells, units, centre, scale, log.cell, rows.unit, outcome, weight, regressors
    )


def arm_information(design: Design, arms: int) -> np.ndarray:
    """Roughly, the precision with which the data give each arm's mean, in standard units."""
    count = np.bincount(design.cell, design.weight, design.cells + 1)
    variance = 1.0
    if design.kind == "binomial":
        variance = 2 + 2 * np.cosh(design.centre)  # 1/(p(1 − p))
    elif design.kind == "continuous":
        means = np.bincount(design.cell, design.outcome, design.cells + 1) / np.maximum(count, 1)
        squares = ((design.outcome - means[design.cell]) ** 2).sum()
        variance = (squares + 0.1) / (len(design.cell) - (count > 0).sum() + 0.2)
    return count[:-1].reshape(arms, -1).sum(1) / variance


class Frame(NamedTuple):
    """How a user's prior, written on the outcome's scale, maps to standard units."""

    size: float  # the outcome's typical size, which the prior is told
    origin: float  # what to subtract from its curves
    unit: float  # then what to divide them by; for a probability, the average rate


def frame_of(design: Design, controlled: bool) -> Frame:
    if design.kind == "binomial":
        rate = float(expit(design.centre))
        return Frame(2 * (rate * (1 - rate)) ** 0.5, -rate * controlled, rate)
    origin = 0.0 if controlled else design.centre
    return Frame(float(np.hypot(origin, design.scale)), origin, design.scale)
