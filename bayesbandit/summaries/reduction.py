"""A log of any size and outcome, reduced to a few summaries of each curve and their covariance.

The summaries are a regression's coefficients on splines. Their expectation under any curve is a
known linear map of it, so the splines cost a little information and add no bias. Fitting a prior
to them as Gaussian is the sandwich posterior of Müller (2013, Econometrica 81(5)).
"""

import functools
from typing import NamedTuple

import numpy as np
from scipy import sparse

from bayesbandit.summaries.covariance import spline_covariance
from bayesbandit.summaries.design import Design, design_of
from bayesbandit.summaries.log import CONTROL, CurveLog
from bayesbandit.summaries.noise import Noise, arm_variances, local_variances, row_noise
from bayesbandit.summaries.random_effects import variance_components
from bayesbandit.summaries.regression import FREE, Penalties, Regression, gram, group_sums, regress
from bayesbandit.summaries.splines import splines_by_cell

_RIGID = 1e8  # a penalty that allows no effect
_DRIFT = 0.25  # the standard deviation of a baseline over a pilot, as a share of its level


class Summaries(NamedTuple):
    """The estimates are Normal(mapping · the curve of their arm, covariance)."""

    arm: np.ndarray  # [summary], in order
    knot: np.ndarray  # [summary]: the step about which it estimates the curve
    estimate: np.ndarray
    mapping: np.ndarray  # [summary, step]
    covariance: np.ndarray

    def expected(self, curves: np.ndarray) -> np.ndarray:
        """Give the mean [..., summary] under curves [..., arm, step]."""
        return (curves[..., self.arm, :] * self.mapping).sum(-1)


class Reduced(NamedTuple):
    """This holds a log's summaries, and what else a fit needs to know of its rows."""

    summaries: Summaries
    mappings: list[np.ndarray]  # by age and, if the log's curves allow for it, by exposure
    counts: np.ndarray  # [arm, step]: rows, or trials, or estimates of typical precision
    observed: np.ndarray  # [arm, step]: the mean outcome, adjusted as the summaries are
    error: np.ndarray  # [arm, step]: its standard error from the rows' own noise
    noise: float  # the standard deviation of a typical row, times the root of its count
    freedom: float  # of that estimate
    baseline: float  # the average outcome had no nudge been sent; 0 with no control group
    confounded: bool
    units: int  # that were allowed to differ

    def scaled(self, origin: float, unit: float, baseline: float) -> "Reduced":
        """Convert to the units in which a curve is origin + unit × what it is now."""
        summaries = self.summaries._replace(
            estimate=origin + unit * self.summaries.estimate,
            covariance=unit**2 * self.summaries.covariance,
        )
        return self._replace(
            summaries=summaries,
            observed=origin + unit * self.observed,
            error=unit * self.error,
            noise=unit * self.noise,
            baseline=baseline + unit * self.baseline,
        )


class SplineFit(NamedTuple):
    design: Design
    regression: Regression
    noise: Noise
    estimate: np.ndarray  # [summary]
    covariance: np.ndarray

    def sums(self, cell: np.ndarray, cells: int) -> sparse.csr_array:
        """Sum the weighted rows to [cell, column]. Times the regression's influence, that is what
        adding 1 to a cell's outcomes does to the coefficients."""
        sums = group_sums(self.design.matrix, cell, self.regression.weight)
        sums.resize(cells, sums.shape[1])
        return sums

    def mapping(self, cell: np.ndarray, steps: int) -> np.ndarray:
        """Give the linear map [summary, step] from each arm's curve to its own summaries."""
        arms, influence = len(self.design.knots), self.regression.influence
        sums, spline_arm, by_arm = self.sums(cell, arms * steps), self.design.arm, []
        for arm in range(arms):
            own_cells = sums[arm * steps : (arm + 1) * steps]
            by_arm.append((own_cells @ influence[:, np.flatnonzero(spline_arm == arm)]).T)
        return np.vstack(by_arm)


def inverse_propensities(log: CurveLog) -> np.ndarray:
    """Give weights that average 1 in each arm, under which the choices are as if made with fixed
    chances (Boruvka et al. 2018, JASA 113). A certain choice gets the weight 1."""
    arm, chance = log.rows.arm + 1, log.rows.propensity
    uncertain = chance < 1
    usual = np.bincount(arm, uncertain / chance) / np.maximum(np.bincount(arm, uncertain), 1)
    return np.where(uncertain, 1 / chance / np.maximum(usual, 1)[arm], 1)


def _estimated_penalties(design: Design, fit: Regression, noise: Noise) -> np.ndarray:
    """Estimate the `Penalties` of rounds and of units from how much their effects vary."""
    variances = np.zeros(2)
    for at, (group, effect) in enumerate(
        [(design.round, fit.by_round), (design.unit, fit.by_unit)]
    ):
        if group is not None:
            residual = fit.residual + effect
            [component] = variance_components(design, fit, noise, residual, [group], design.loading)
            variances[at] = component.variance
    return (1 / (variances / noise.typical + 1 / _RIGID)).clip(FREE)


def _drift_priors(log: CurveLog, design: Design, fit: Regression, noise: Noise) -> np.ndarray:
    """Give the prior variances of the coefficients after the splines, which are wider where the
    log shows more drift. Infinity leaves a coefficient free."""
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


def fit_splines(log: CurveLog) -> SplineFit:
    """Regress the log on its splines, by feasible generalised least squares."""
    # Without a control group to subtract, a good day raises rates and counts in proportion.
    arm_variance = arm_variances(log)
    loading = np.ones(len(arm_variance)) if log.controlled else arm_variance / arm_variance.mean()
    design = design_of(log, loading)
    centre = float(log.value.mean())
    outcome, precision, local = log.value - centre, log.precision, local_variances(log, design)

    def solver(precision: np.ndarray) -> functools.partial[Regression]:
        weight = inverse_propensities(log) * precision
        weight /= weight.mean()
        return functools.partial(regress, design, outcome, weight, gram(design, weight))

    # Letting every round and unit have its own effect shows the rows' noise.
    solve = solver(precision / (precision + np.median(precision)) / arm_variance)
    fit = solve(Penalties())
    noise = row_noise(log, design, fit, local)

    # That overstates how much rounds and units vary, in one way, and allowing none does in another.
    if_free = _estimated_penalties(design, fit, noise)
    del fit  # a large log needs the memory
    if np.ptp(precision):
        solve = solver(1 / noise.pooled)
    if_rigid = _estimated_penalties(design, solve(Penalties(_RIGID, _RIGID)), noise)
    rounds, units = np.maximum(if_free, if_rigid)
    fit = solve(Penalties(rounds, units))

    # Shrink the trends that the log can hardly show.
    priors = _drift_priors(log, design, fit, noise)
    if np.isfinite(priors).any():
        fit = solve(Penalties(rounds, units, np.maximum(noise.typical / priors, FREE)))

    noise = row_noise(log, design, fit, local)
    priors = np.minimum(priors, 4 * outcome.var())
    estimate = fit.coefficients[: design.summaries] + (0.0 if log.controlled else centre)
    return SplineFit(
        design, fit, noise, estimate, spline_covariance(log, design, fit, noise, priors)
    )


def reduce(log: CurveLog) -> Reduced:
    splines, blend, count = fit_splines(log), log.blend, log.count
    design, fit, noise, estimate, covariance = splines
    shape = len(log.arms), log.steps
    mappings = [splines.mapping(cell, log.steps) for _, cell in blend]
    mapping = sum(share * each for (share, _), each in zip(blend, mappings, strict=True))
    knots = np.concatenate(design.knots)

    def by_cell(values: np.ndarray) -> np.ndarray:
        sums = sum(share * np.bincount(cell, values, np.prod(shape) + 1) for share, cell in blend)
        return np.asarray(sums)[:-1].reshape(shape)

    columns, values = splines_by_cell(design.knots, log.steps)
    spline_curves = (estimate[columns] * values).sum(1)[:-1].reshape(shape)
    weight = np.maximum(by_cell(fit.weight), 1e-300)
    baseline = log.value - design.matrix[:, : design.summaries] @ estimate
    return Reduced(
        Summaries(design.arm, knots, estimate, np.asarray(mapping), covariance),
        mappings,
        counts=by_cell(count),
        observed=spline_curves * (weight > 1e-300) + by_cell(fit.weight * fit.residual) / weight,
        error=np.sqrt(by_cell(fit.weight**2 * noise.variance)) / weight,
        noise=float(np.sqrt(np.mean(noise.variance * count))),
        freedom=noise.freedom,
        baseline=float(np.average(baseline, weights=fit.weight)) if log.controlled else 0.0,
        confounded=design.confounded,
        units=0 if design.unit is None else int(design.unit.max()) + 1,
    )
