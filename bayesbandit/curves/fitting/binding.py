"""A log as the data of a curve model: its summaries, and the few facts that a prior may know."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from bayesbandit.core import limits
from bayesbandit.curves.fitting.coordinates import RoughLikelihood
from bayesbandit.models.curves import HALF_LIFE, SIZE, sines
from bayesbandit.models.summaries import Errors, Observations, Pilot
from bayesbandit.summaries.design import most_knots
from bayesbandit.summaries.log import CurveLog
from bayesbandit.summaries.noise import arm_variances
from bayesbandit.summaries.reduction import Reduced, Summaries, reduce

_EXACT, _LEADING = 320, 24  # of more summaries, only the leading correlations between arms count
_AGES, _FEWER_AGES, _MANY_ARMS = 48, 20, 50  # at which curves are computed, for few and many arms
_FEW_ARMS = 8  # up to which logs of any length share a compiled model, and errors stay exact
_FLOOR = 1e-4  # the least standard error, in the outcome's sd, so that the covariance inverts


class Units(NamedTuple):
    """A curve in the outcome's units is origin + unit × the curve in standard units."""

    origin: float
    unit: float
    size: float  # the outcome's typical size, which a user's prior and the learners are told


def standardise(log: CurveLog) -> tuple[CurveLog, Units, float]:
    """The log in standard units, those units, and what was subtracted from its outcomes.

    The outcomes are rounded there, as a sampler would amplify the rounding error of a change of
    units into different draws.
    """
    rows, outcome = log.rows, log.rows.outcome
    if log.kind == "binomial":
        rate = (outcome.sum() + 0.5) / (rows.size.sum() + 1)
        return log, Units(0.0, 1.0, 2 * float(rate * (1 - rate)) ** 0.5), 0.0
    mean, unit = float(outcome.mean()), float(outcome.std())
    near_a_bound = 0 <= outcome.min() < 100 * unit
    shift = 0.0 if near_a_bound else mean
    size = unit if log.controlled else float(np.hypot(mean, unit))
    if log.kind == "estimates":
        # Estimates have little noise in them, so their own spread understates a curve's height.
        shift, unit = 0.0, 2 * float(np.hypot(size, np.median(rows.size)))
        size, rows = unit, rows._replace(size=(rows.size / unit).astype(np.float32).astype(float))
    rows = rows._replace(outcome=np.round((outcome - shift) / unit * 2.0**20) / 2.0**20)
    units = Units(0.0 if log.controlled else shift, unit, size)
    return dataclasses.replace(log, rows=rows), units, shift


def mean_and_spreads(log: CurveLog) -> tuple[float, float, float]:
    """The `mean`, `level_sd` and `sd` of a `Pilot`, from a log in standard units.

    A rare rate's standard deviation is many times the rate. So the spreads are capped, to keep a
    curve's level and its usual size within about half of the way from the mean to a bound.
    """
    count, mean, sd = len(log.value), float(log.value.mean()), 1.0
    if log.kind == "binomial":
        count = log.rows.size.sum()
        mean = (log.rows.outcome.sum() + 0.5) / (count + 1)
        sd = np.sqrt(mean * (1 - mean))
    low, high = log.bounds
    room = min(mean - low, high - mean) / 2 + 2 * sd / np.sqrt(count)
    return mean, 2 * min(sd, room), min(sd, room / SIZE.median)


def _ages(arms: int, steps: int) -> tuple[np.ndarray, np.ndarray]:
    """The ages at which curves are computed, and the interpolation [age, step] between them.

    A long log's are about evenly spaced in their root. With few arms a short log's last age is
    repeated, since compiling for a new number of ages would cost more than the extra ones do.
    """
    count = _AGES if arms <= _MANY_ARMS else _FEWER_AGES
    if arms > _FEW_ARMS:
        count = min(count, steps)
    ages = np.arange(min(count, steps), dtype=float)
    if steps > count:
        ages += np.round((steps - count) * (ages / (count - 1)) ** 2)
    to_steps = np.array([np.interp(np.arange(steps), ages, each) for each in np.eye(len(ages))])
    spare = count - len(ages)
    return np.pad(ages, (0, spare), "edge"), np.pad(to_steps, ((0, spare), (0, 0)))


def places(summaries: Summaries, each: int) -> np.ndarray:
    """[summary]: its place among summaries that are padded to so many for `each` arm."""
    within_arm = np.arange(len(summaries.arm)) - np.searchsorted(summaries.arm, summaries.arm)
    return summaries.arm * each + within_arm


def _loadings(log: CurveLog) -> np.ndarray:
    """[arm]: how far a good day moves it, as a multiple of the average arm's."""
    if log.controlled:
        return np.ones(len(log.arms))
    by_arm = pd.Series(arm_variances(log)[1]).groupby(log.rows.arm).first()
    return (by_arm / by_arm.mean()).reindex(range(len(log.arms)), fill_value=1.0).to_numpy()


def _errors(covariance: np.ndarray, whitening: np.ndarray, loadings: np.ndarray) -> Errors:
    """Factor the covariance.

    Good days move rates in proportion to their estimates. Among many arms, a model could then pass
    off the arms' differences as one large shared error (Peelle's pertinent puzzle). So there each
    arm keeps its own variance, and the shared errors are made as large for one arm as for another.
    """
    arms, each, _ = whitening.shape
    blocks = covariance.reshape(arms, each, arms, each)
    correlation = np.einsum("aij,ajbk,blk->aibl", whitening, blocks, whitening, optimize=True)
    variances, axes = np.linalg.eigh(correlation.reshape(covariance.shape))
    uneven = arms > _FEW_ARMS and np.ptp(loadings) > 0
    if arms == 1:
        variances, axes = variances[:0], axes[:, :0]
    elif uneven or len(axes) > _EXACT:
        variances, axes = variances[-_LEADING:], axes[:, -_LEADING:]
    if uneven:
        shared = axes * np.sqrt((variances - 1).clip(0)) / loadings.repeat(each)[:, None]
        axes, sizes, _ = np.linalg.svd(shared, full_matrices=False)
        variances = 1 + sizes**2
    variances = variances.clip(1e-9)
    log_root = np.log(variances).sum() / 2 - np.linalg.slogdet(whitening)[1].sum()
    return Errors(whitening, np.linalg.inv(whitening), axes.T, 1 / variances - 1, log_root)


def _sharpness(observed: Observations, ages: np.ndarray, last_seen: int) -> np.ndarray:
    """[arm]: the information about the log of a half-life, taken as z² ÷ 20, where z is the
    z-score of the arm's change. It only guides the sampler."""
    fall = 0.5 ** (ages / (HALF_LIFE.median * last_seen))
    level, change, estimates = (
        np.einsum("aij,aj->ai", observed.errors.whitening, each)
        for each in (observed.by_age.sum(-1), observed.by_age @ fall, observed.estimates)
    )
    change -= level * ((level * change).sum(1) / ((level**2).sum(1) + 1e-300))[:, None]
    seen = (change**2).sum(1) > 1e-12 * (level**2).sum(1)
    return seen * (change * estimates).sum(1) ** 2 / ((change**2).sum(1) + 1e-300) / 20


class Prepared(NamedTuple):
    """A log that is ready for a model."""

    reduced: Reduced  # in the outcome's units
    standard: Pilot
    standard_rough: RoughLikelihood
    units: Units
    last_seen: int  # step, and at least 1

    @property
    def rough(self) -> RoughLikelihood:
        """In the outcome's units."""
        rough, unit = self.standard_rough, self.units.unit
        return rough._replace(gains=rough.gains / unit, level=rough.level * unit)

    @property
    def pilot(self) -> Pilot:
        """In the outcome's units. A point in the sampler's coordinates means the same in both."""
        pilot, (origin, unit, _) = self.standard, self.units
        estimates, errors, by_age = (
            pilot.observed.estimates,
            pilot.observed.errors,
            pilot.observed.by_age,
        )
        errors = errors._replace(
            whitening=errors.whitening / unit,
            colouring=errors.colouring * unit,
            log_root=errors.log_root + estimates.size * np.log(unit),
        )
        estimates = origin * by_age.sum(-1) + unit * estimates
        return pilot._replace(
            observed=pilot.observed._replace(estimates=estimates, errors=errors),
            mean=origin + unit * pilot.mean,
            level_sd=unit * pilot.level_sd,
            sd=unit * pilot.sd,
            bounds=(origin + unit * pilot.bounds[0], origin + unit * pilot.bounds[1]),
        )


def with_newcomer(pilot: Pilot, rough: RoughLikelihood) -> tuple[Pilot, RoughLikelihood]:
    """With one more arm, which has no data, so that its curve is that of an arm yet to be tried.
    The curves stay at the ages where they are computed, so that logs of any length look alike."""

    def padded(values: np.ndarray, mode: Any = "constant") -> np.ndarray:
        return np.pad(values, [(0, 1)] + [(0, 0)] * (values.ndim - 1), mode)

    estimates, errors, *by_arm = pilot.observed
    errors = errors._replace(
        whitening=padded(errors.whitening),
        colouring=padded(errors.colouring),
        axes=np.pad(errors.axes, ((0, 0), (0, estimates.shape[1]))),
    )
    pilot = pilot._replace(
        observed=Observations(padded(estimates), errors, *jax.tree.map(padded, by_arm)),
        to_steps=np.eye(len(pilot.ages)),
        waves=padded(pilot.waves, "edge"),
    )
    return pilot, rough._replace(gains=padded(rough.gains), sharpness=padded(rough.sharpness))


def curve_bounds(log: CurveLog) -> tuple[float, float]:
    low, high = log.bounds
    return (low - high, high - low) if log.controlled else (low, high)


def bind(log: CurveLog, every_step: bool = False) -> Prepared:
    """With `every_step`, the curves are computed at each step, as a user's own prior needs."""
    standard, units, shift = standardise(log)
    reduced, arms = reduce(standard), len(log.arms)
    summaries, each = reduced.summaries, most_knots(arms, limits.STEPS)
    mean, level_sd, sd = map(np.float64, mean_and_spreads(standard))
    ages, to_steps = _ages(arms, log.steps)
    if every_step:
        ages, to_steps = np.arange(log.steps, dtype=float), np.eye(log.steps)
    at = places(summaries, each)

    def padded(values: np.ndarray) -> np.ndarray:
        whole = np.zeros((arms * each, *values.shape[1:]))
        whole[at] = values
        return whole.reshape(arms, each, *values.shape[1:])

    covariance = np.eye(arms * each)
    covariance[np.ix_(at, at)] = summaries.covariance + (_FLOOR * sd) ** 2 * np.eye(len(at))
    own = covariance.reshape(arms, each, arms, each)[range(arms), :, range(arms)]
    whitening = np.linalg.inv(np.linalg.cholesky(own))
    # Independent normal heights are the same prior in any rotation. In this one, each wave moves
    # one whitened summary alone.
    waves = np.pad(sines(ages, each - 2), ((0, 2), (0, 0)))
    response = whitening @ padded(summaries.mapping @ to_steps.T) @ waves.T
    left, gains, right = np.linalg.svd(response)
    observed = Observations(
        padded(summaries.estimate),
        _errors(covariance, left.mT @ whitening, _loadings(standard)),
        np.isin(np.arange(arms), summaries.arm).astype(float),
        *(padded(mapping @ to_steps.T) for mapping in reduced.mappings),
    )
    low, high = ((bound - units.origin) / units.unit for bound in curve_bounds(log))
    is_effect = np.bool_(log.controlled or log.kind == "estimates")
    bounds = np.float64(low), np.float64(high)
    pilot = Pilot(
        observed, ages, to_steps, right @ waves, is_effect, mean, level_sd, sd, bounds, log.restored
    )
    last_seen = max(int(np.flatnonzero(reduced.counts.any(0)).max()), 1)
    level = np.sqrt(np.average(summaries.estimate**2, weights=1 / covariance.diagonal()[at]))
    rough = RoughLikelihood(gains, _sharpness(observed, ages, last_seen), level, np.float64(1))
    reduced = reduced.scaled(units.origin, units.unit, shift * log.controlled)
    return Prepared(reduced, pilot, rough, units, last_seen)
