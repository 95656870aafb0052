"""A log of any size and outcome, reduced to a few summaries of each curve and their covariance.

The summaries are a regression's coefficients on splines. Their expectation under any curve is a
known linear map of it, so the splines cost a little information and add no bias. Fitting a prior
to them as Gaussian is the sandwich posterior of Müller (2013, Econometrica 81(5)).
"""

import functools
from typing import NamedTuple

import numpy as np
from scipy import sparse

from bayesbandit.summaries.covariance import components, covariance
from bayesbandit.summaries.design import Design, lay_out, splines_by_cell
from bayesbandit.summaries.log import CONTROL, CurveLog
from bayesbandit.summaries.noise import Noise, arm_variances, local_variances, row_noise
from bayesbandit.summaries.regression import FREE, Penalties, Regression, gram, group_sums, regress

_RIGID = 1e8  # a penalty that allows no effect
_DRIFT = 0.25  # the standard deviation of a baseline over a pilot, as a share of its level


class Summaries(NamedTuple):
    """estimate ~ Normal(the curve of its arm · mapping, covariance), on the outcome's scale."""

    arm: np.ndarray  # [summary], in order
    knot: np.ndarray  # [summary]: the step about which it estimates the curve
    estimate: np.ndarray
    mapping: np.ndarray  # [summary, step]
    covariance: np.ndarray

    def expected(self, curves: np.ndarray) -> np.ndarray:
        """[..., summary], of curves [..., arm, step]."""
        parts = [
            curves[..., arm, :] @ self.mapping[self.arm == arm].T for arm in np.unique(self.arm)
        ]
        return np.concatenate(parts, -1)

    def scaled(self, origin: float, unit: float) -> "Summaries":
        """Of the curves origin + unit × these."""
        return self._replace(
            estimate=origin + unit * self.estimate, covariance=unit**2 * self.covariance
        )


class Reduced(NamedTuple):
    summaries: Summaries
    mappings: list[np.ndarray]  # by age and, if the log's curves allow for it, by exposure
    counts: np.ndarray  # [arm, step]: rows, or trials, or estimates of typical precision
    observed: np.ndarray  # [arm, step]: the mean outcome, adjusted as the summaries are
    error: np.ndarray  # [arm, step]: its standard error from the rows' own noise
    noise: float  # of a typical row, times the root of its count
    freedom: float  # of that estimate
    baseline: float  # the average outcome had no nudge been sent; 0 with no control group
    confounded: bool
    units: int  # that were allowed to differ

    def scaled(self, origin: float, unit: float, baseline: float) -> "Reduced":
        return self._replace(
            summaries=self.summaries.scaled(origin, unit),
            observed=origin + unit * self.observed,
            error=unit * self.error,
            noise=unit * self.noise,
            baseline=baseline + unit * self.baseline,
        )


def inverse_propensities(log: CurveLog) -> np.ndarray:
    """Weights that average 1 in each arm, under which the choices are as if made with fixed
    chances (Boruvka et al. 2018, JASA 113). A certain choice gets the weight 1."""
    arm, chance = log.rows.arm + 1, log.rows.propensity
    uncertain = chance < 1
    usual = np.bincount(arm, uncertain / chance) / np.maximum(np.bincount(arm, uncertain), 1)
    return np.where(uncertain, 1 / chance / np.maximum(usual, 1)[arm], 1)


def _penalties(design: Design, fit: Regression, noise: Noise) -> np.ndarray:
    """For rounds and for units: the variance of a row of weight 1, over that of their effects."""
    variances = np.zeros(2)
    for at, (group, own) in enumerate([(design.round, fit.by_round), (design.unit, fit.by_unit)]):
        if group is not None:
            found = components(design, fit, noise, fit.residual + own, [group], design.loading)
            variances[at] = found[0].variance
    return (1 / (variances / noise.typical + 1 / _RIGID)).clip(FREE)


def _drift_priors(log: CurveLog, design: Design, fit: Regression, noise: Noise) -> np.ndarray:
    """Prior variances of the coefficients after the splines, which are wider where the log shows
    more drift. Infinity leaves one free."""
    error = noise.typical * fit.variances[design.summaries :]
    shown = np.maximum(fit.coefficients[design.summaries :] ** 2 - 2 * error, 0)
    if not log.controlled:  # a drift is taken to be straight until it shows a bend
        return np.where(design.degree > 1, shown + error / 4, np.inf)
    # A rate or an amount drifts by a share of its level, which says more than a control group with
    # few events can.
    control = log.rows.arm == CONTROL
    level = log.rows.outcome[control].sum() / log.rows.size[control].sum()
    usual = (_DRIFT * level / design.degree.clip(1)) ** 2 + 1e-6 * error
    helps = (design.degree > 0) & (log.bounds[0] == 0) & (error > usual / 10)
    return np.where(helps, usual + shown, np.inf)


def precisions(log: CurveLog) -> np.ndarray:
    return log.rows.size**-2 if log.kind == "estimates" else log.rows.size


def _regression(
    log: CurveLog, design: Design, centre: float
) -> tuple[Regression, Noise, np.ndarray]:
    """With the rows' noise, and the prior variances of the coefficients after the splines."""
    outcome, size, local = log.value - centre, precisions(log), local_variances(log, design)

    def weighted(precision: np.ndarray) -> np.ndarray:
        weight = inverse_propensities(log) * precision
        return weight / weight.mean()

    # Letting every round and unit have its own effect shows the rows' noise.
    weight = weighted(size / (size + np.median(size)) / arm_variances(log)[1])
    products = gram(design, weight)
    fit = regress(design, outcome, weight, products, Penalties())
    noise = row_noise(log, design, fit, local)
    # That overstates how much rounds and units vary, in one way, and allowing none does in another.
    penalties = _penalties(design, fit, noise)
    del fit
    if np.ptp(size):
        weight = weighted(1 / noise.steady)
        products = gram(design, weight)
    solve = functools.partial(regress, design, outcome, weight, products)
    rounds, units = np.maximum(
        penalties, _penalties(design, solve(Penalties(_RIGID, _RIGID)), noise)
    )
    fit = solve(Penalties(rounds, units))
    priors = _drift_priors(log, design, fit, noise)
    if np.isfinite(priors).any():
        fit = solve(Penalties(rounds, units, np.maximum(noise.typical / priors, FREE)))
    return fit, row_noise(log, design, fit, local), np.minimum(priors, 4 * outcome.var())


class Regressed(NamedTuple):
    design: Design
    fit: Regression
    noise: Noise
    estimate: np.ndarray  # [summary]
    covariance: np.ndarray

    @property
    def arm(self) -> np.ndarray:
        """[summary]"""
        return np.repeat(np.arange(len(self.design.knots)), list(map(len, self.design.knots)))

    def sums(self, cell: np.ndarray, cells: int) -> sparse.csr_array:
        """[cell, column]. Times the influence, it is what adding 1 to a cell's outcomes does."""
        found = group_sums(self.design.matrix, cell, self.fit.weight)
        found.resize(cells, found.shape[1])
        return found


def regressed(log: CurveLog) -> Regressed:
    # Without a control group to subtract, a good day raises rates and counts in proportion.
    by_arm = arm_variances(log)[1]
    design = lay_out(log, np.ones(len(by_arm)) if log.controlled else by_arm / by_arm.mean())
    centre = float(log.value.mean())
    fit, noise, priors = _regression(log, design, centre)
    estimate = fit.coefficients[: design.summaries] + (0.0 if log.controlled else centre)
    return Regressed(design, fit, noise, estimate, covariance(log, design, fit, noise, priors))


def _mapping(log: CurveLog, found: Regressed, cell: np.ndarray) -> np.ndarray:
    """[summary, step]"""
    sums, owner = found.sums(cell, len(log.arms) * log.steps), found.arm
    return np.vstack(
        [
            (
                sums[arm * log.steps : (arm + 1) * log.steps]
                @ found.fit.influence[:, np.flatnonzero(owner == arm)]
            ).T
            for arm in range(len(log.arms))
        ]
    )


def reduce(log: CurveLog) -> Reduced:
    found, blend, size = regressed(log), log.blend, precisions(log)
    (design, fit, noise, estimate, errors), arm = found, found.arm
    arms, steps, cells = len(log.arms), log.steps, len(log.arms) * log.steps
    columns, values = splines_by_cell(design.knots, steps)
    rough = (estimate[columns] * values).sum(1)[:-1].reshape(arms, steps)
    mappings = [_mapping(log, found, cell) for _, cell in blend]
    mapping = sum(share * each for (share, _), each in zip(blend, mappings, strict=True))
    summaries = Summaries(arm, np.concatenate(design.knots), estimate, np.asarray(mapping), errors)

    def total(values: np.ndarray) -> np.ndarray:
        sums = sum(share * np.bincount(cell, values, cells + 1) for share, cell in blend)
        return np.reshape(sums, -1)[:-1].reshape(arms, steps)

    curve = design.matrix[:, : len(arm)] @ estimate
    weight = np.maximum(total(fit.weight), 1e-300)
    count = size / np.median(size) if log.kind == "estimates" else size
    return Reduced(
        summaries,
        mappings,
        counts=total(count),
        observed=rough * (weight > 1e-300) + total(fit.weight * fit.residual) / weight,
        error=np.sqrt(total(fit.weight**2 * noise.variance)) / weight,
        noise=float(np.sqrt(np.mean(noise.variance * count))),
        freedom=noise.freedom,
        baseline=float(np.average(log.value - curve, weights=fit.weight)) * log.controlled,
        confounded=design.confounded,
        units=0 if design.unit is None else int(design.unit.max()) + 1,
    )
