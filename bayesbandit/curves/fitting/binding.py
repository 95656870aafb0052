"""A log as the data of a curve model: its summaries, and the few facts that a prior may know."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from bayesbandit.curves.fitting.coordinates import RoughLikelihood
from bayesbandit.models.curves import HALF_LIFE, SIZE, sines
from bayesbandit.models.summaries import Errors, Observations, Pilot
from bayesbandit.summaries.log import CurveLog
from bayesbandit.summaries.noise import arm_variances
from bayesbandit.summaries.reduction import Reduced, Summaries, reduce
from bayesbandit.summaries.splines import most_knots

_EXACT, _LEADING = 320, 24  # of more summaries, only the leading correlations between arms count
_AGES, _FEWER_AGES, _MANY_ARMS = 48, 20, 50  # at which curves are computed, for few and many arms
_FEW_ARMS = 8  # up to which logs of any length share a compiled model, and errors stay exact
_LEAST_ERROR = 1e-4  # the least standard error, in the outcome's sd, so that the covariance inverts


class Units(NamedTuple):
    """A curve in the outcome's units is origin + unit × the curve in standard units."""

    origin: float
    unit: float
    size: float  # the outcome's typical size, which a user's prior and the learners are told


def standardise(log: CurveLog) -> tuple[CurveLog, Units, float]:
    """Give the log in standard units, those units, and what was subtracted from its outcomes.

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
        shift = 0.0
        size = unit = 2 * float(np.hypot(size, np.median(rows.size)))
        rows = rows._replace(size=(rows.size / unit).astype(np.float32).astype(float))
    rows = rows._replace(outcome=np.round((outcome - shift) / unit * 2.0**20) / 2.0**20)
    units = Units(0.0 if log.controlled else shift, unit, size)
    return dataclasses.replace(log, rows=rows), units, shift


def mean_and_spreads(log: CurveLog) -> tuple[float, float, float]:
    """Give the `mean`, `level_sd` and `sd` of a `Pilot`, from a log in standard units.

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
    """Choose the ages at which curves are computed, and the interpolation [age, step] to steps.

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


def padded_places(summaries: Summaries, each: int) -> np.ndarray:
    """Give each summary's place among summaries that are padded to so many for `each` arm."""
    within_arm = np.arange(len(summaries.arm)) - np.searchsorted(summaries.arm, summaries.arm)
    return summaries.arm * each + within_arm


def _day_loadings(log: CurveLog) -> np.ndarray:
    """Say how far a good day moves each arm, as a multiple of the average arm."""
    if log.controlled:
        return np.ones(len(log.arms))
    by_arm = pd.Series(arm_variances(log)).groupby(log.rows.arm).first()
    return (by_arm / by_arm.mean()).reindex(range(len(log.arms)), fill_value=1.0).to_numpy()


def _equally_shared(
    variances: np.ndarray, axes: np.ndarray, loadings: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Make the errors that arms share as large for one arm as for another.

    Good days move rates in proportion to their estimates. Among many arms, a model could then pass
    off the arms' differences as one large shared error (Peelle's pertinent puzzle).
    """
    by_summary = loadings.repeat(len(axes) // len(loadings))
    shared = axes * np.sqrt((variances - 1).clip(0)) / by_summary[:, None]
    axes, sizes, _ = np.linalg.svd(shared, full_matrices=False)
    return 1 + sizes**2, axes


def _errors(covariance: np.ndarray, whitening: np.ndarray, loadings: np.ndarray) -> Errors:
    """Factor the covariance into each arm's `whitening` and the eigenvectors of what is left."""
    arms, each, _ = whitening.shape
    blocks = covariance.reshape(arms, each, arms, each)
    correlation = np.einsum("aij,ajbk,blk->aibl", whitening, blocks, whitening, optimize=True)
    variances, axes = np.linalg.eigh(correlation.reshape(covariance.shape))
    if arms == 1:  # nothing is left
        variances, axes = variances[:0], axes[:, :0]
    elif arms > _FEW_ARMS and np.ptp(loadings) > 0:
        variances, axes = _equally_shared(variances[-_LEADING:], axes[:, -_LEADING:], loadings)
    elif len(axes) > _EXACT:
        variances, axes = variances[-_LEADING:], axes[:, -_LEADING:]
    variances = variances.clip(1e-9)
    log_root = np.log(variances).sum() / 2 - np.linalg.slogdet(whitening)[1].sum()
    return Errors(whitening, np.linalg.inv(whitening), axes.T, 1 / variances - 1, log_root)


def _half_life_information(observed: Observations, ages: np.ndarray, last_seen: int) -> np.ndarray:
    """Guess each arm's information about the log of its half-life as z² ÷ 20, where z is the
    z-score of its change. This only guides the sampler."""

    def whitened(summaries: np.ndarray) -> np.ndarray:
        return np.einsum("aij,aj->ai", observed.errors.whitening, summaries)

    level = whitened(observed.by_age.sum(-1))
    change = whitened(observed.by_age @ 0.5 ** (ages / (HALF_LIFE.median * last_seen)))
    change -= level * ((level * change).sum(1) / ((level**2).sum(1) + 1e-300))[:, None]
    score, information = (change * whitened(observed.estimates)).sum(1), (change**2).sum(1)
    seen = information > 1e-12 * (level**2).sum(1)
    return seen * score**2 / (information + 1e-300) / 20


class Prepared(NamedTuple):
    """A prepared log holds all that a model needs of it."""

    reduced: Reduced  # in the outcome's units
    standard: Pilot  # in standard units, as is the next
    standard_rough: RoughLikelihood
    units: Units
    last_seen: int  # the last step that the log reached, and at least 1

    @property
    def rough(self) -> RoughLikelihood:
        """Give the rough likelihood in the outcome's units."""
        rough, unit = self.standard_rough, self.units.unit
        return rough._replace(gains=rough.gains / unit, level=rough.level * unit)

    @property
    def pilot(self) -> Pilot:
        """Give the pilot in the outcome's units. The sampler's coordinates are the same in both."""
        pilot, origin, unit = self.standard, self.units.origin, self.units.unit
        estimates, errors, _, by_age, _ = pilot.observed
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
    """Add an arm that has no data, so that its curve is that of an arm yet to be tried. The
    curves stay at the ages where they are computed, so that logs of any length look alike."""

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
    return pilot, rough._replace(gains=padded(rough.gains), of_half_life=padded(rough.of_half_life))


def curve_bounds(log: CurveLog) -> tuple[float, float]:
    low, high = log.bounds
    return (low - high, high - low) if log.controlled else (low, high)


def bind(log: CurveLog, every_step: bool = False) -> Prepared:
    """With `every_step`, the curves are computed at each step, as a user's own prior needs."""
    standard, units, shift = standardise(log)
    reduced = reduce(standard)
    summaries, arms = reduced.summaries, len(log.arms)
    each = most_knots(arms)  # summaries, to which every arm is padded
    mean, level_sd, sd = map(np.float64, mean_and_spreads(standard))
    ages, to_steps = _ages(arms, log.steps)
    if every_step:
        ages, to_steps = np.arange(log.steps, dtype=float), np.eye(log.steps)
    at = padded_places(summaries, each)

    def padded(values: np.ndarray) -> np.ndarray:
        whole = np.zeros((arms * each, *values.shape[1:]))
        whole[at] = values
        return whole.reshape(arms, each, *values.shape[1:])

    covariance = np.eye(arms * each)
    covariance[np.ix_(at, at)] = summaries.covariance + (_LEAST_ERROR * sd) ** 2 * np.eye(len(at))
    within_arms = covariance.reshape(arms, each, arms, each)[range(arms), :, range(arms)]
    whitening = np.linalg.inv(np.linalg.cholesky(within_arms))

    # Independent normal heights are the same prior in any rotation. In this one, each wave moves
    # one whitened summary alone.
    waves = np.pad(sines(ages, each - 2), ((0, 2), (0, 0)))
    response = whitening @ padded(summaries.mapping @ to_steps.T) @ waves.T
    left, gains, right = np.linalg.svd(response)
    observed = Observations(
        padded(summaries.estimate),
        _errors(covariance, left.mT @ whitening, _day_loadings(standard)),
        np.isin(np.arange(arms), summaries.arm).astype(float),
        *(padded(mapping @ to_steps.T) for mapping in reduced.mappings),
    )
    low, high = (np.array(curve_bounds(log)) - units.origin) / units.unit
    pilot = Pilot(
        observed=observed,
        ages=ages,
        to_steps=to_steps,
        waves=right @ waves,
        is_effect=np.bool_(log.has_effects),
        mean=mean,
        level_sd=level_sd,
        sd=sd,
        bounds=(low, high),
        restoration=log.restoration_cdf,
        better=np.float64(log.better),
    )
    last_seen = max(int(np.flatnonzero(reduced.counts.any(0)).max()), 1)
    level = np.sqrt(np.average(summaries.estimate**2, weights=1 / covariance.diagonal()[at]))
    of_half_life = _half_life_information(observed, ages, last_seen)
    rough = RoughLikelihood(gains, of_half_life, level, weight=np.float64(1))
    reduced = reduced.scaled(units.origin, units.unit, shift if log.controlled else 0.0)
    return Prepared(reduced, pilot, rough, units, last_seen)
