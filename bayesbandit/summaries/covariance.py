"""The covariance of a regression's splines, when rows of a unit or of a round move together.

A model of random effects gives a first covariance, which is steady even with few units or rounds.
A cluster sandwich, which assumes no model, then raises it wherever it is clearly too small.
"""

import functools

import numpy as np
import pandas as pd
from scipy import linalg, sparse

from bayesbandit.summaries.design import Design
from bayesbandit.summaries.log import CONTROL, CurveLog
from bayesbandit.summaries.noise import Noise, count_events, student_inflation
from bayesbandit.summaries.random_effects import Component, variance_components
from bayesbandit.summaries.regression import CHUNK, Regression, block_sum, gram, group_sums
from bayesbandit.summaries.selection import pairs_of

_EVENTS = 2  # for each spline, below which a sandwich is not used
_MANY = 40  # units for each spline, from which the sandwich needs no model of how they differ
_FEW = 40  # splines, which are quicker to work with than the products of all columns


def _propagated(
    design: Design, fit: Regression, sums: sparse.csr_array, variance: np.ndarray | None = None
) -> np.ndarray:
    """Give the splines' covariance if each row of `sums` had an independent random multiplier,
    whose variance is 1 unless it is given."""
    influence = np.ascontiguousarray(fit.influence[:, : design.summaries])

    def part(rows: slice) -> np.ndarray:
        moved = sums[rows] @ influence
        return moved.T @ (moved if variance is None else variance[rows, None] * moved)

    return block_sum(part, sums.shape[0], CHUNK // design.summaries)


def _of_independent_rows(design: Design, fit: Regression, variance: np.ndarray) -> np.ndarray:
    """Give the splines' covariance if each row's weighted outcome had this variance on its own."""
    # Where regressors are collinear, the quicker way loses every digit.
    if design.summaries <= _FEW or fit.variances[: design.summaries].max() > 100:
        return _propagated(design, fit, design.matrix, variance)
    influence = fit.influence[:, : design.summaries]
    return influence.T @ (gram(design, variance) @ influence)


def _nesting(log: CurveLog, group: np.ndarray) -> list[np.ndarray]:
    """List a group's rows of one arm, then its rows with a nudge or with none, then all of them."""
    arm, levels = log.rows.arm, [group]
    for part in (arm != CONTROL, arm + 1):
        finer = pd.factorize(group * (len(log.arms) + 1) + part)[0]
        if finer.max() > levels[0].max():
            levels.insert(0, finer)
    return levels


def _random_slopes(design: Design, weight: np.ndarray, group: np.ndarray) -> list[np.ndarray]:
    """Give two ways [row] for a group to change with the step. Within each group they are made
    orthogonal to its level and to each other, by Gram and Schmidt's method."""
    basis = [design.loading]
    for power in (0.5, 1):
        slope = design.loading * design.position**power
        for other in basis:
            product = np.bincount(group, weight * slope * other)
            norm = np.bincount(group, weight * other**2) + 1e-300
            slope = slope - other * (product / norm)[group]
        basis.append(np.where(np.abs(slope) > 1e-7, slope, 0))
    return basis[1:]


def _unit_components(
    log: CurveLog, design: Design, fit: Regression, noise: Noise
) -> list[Component]:
    """Units differ in their levels. Unless they are many, so do their effects and their slopes."""
    assert design.unit is not None
    many = design.unit.max() + 1 > _MANY * design.summaries
    nested = [design.unit] if many else _nesting(log, design.unit)
    along = functools.partial(
        variance_components, design, fit, noise, fit.residual + fit.by_unit, nested
    )
    components = along(design.loading)
    if components[-1].freedom < 0.5:  # each unit has an arm to itself, so this much is assumed
        components[-1] = components[-1]._replace(variance=noise.variance.mean() / 4, freedom=np.inf)
    for slope in () if many else _random_slopes(design, fit.weight, nested[0]):
        components += along(slope)
    return components


def _excess(model: np.ndarray, sandwich: np.ndarray, clusters: int, events: float) -> np.ndarray:
    """Give what the sandwich exceeds the model by. By chance alone their ratio in some direction is
    about 1 + 2·√(splines/clusters), so an excess of that size counts half, and less counts less.

    Only clusters with an event count. With few events for each spline the sandwich shows little but
    where they fell, and weighting by it would bias the curves low.
    """
    if events < min(_EVENTS * len(model), clusters):
        return np.zeros_like(model)
    ratios, eigenvectors = linalg.eigh(sandwich * clusters / (clusters - 1), model)
    excess = np.maximum(ratios - 1, 0)
    excess *= excess**2 / (excess**2 + 4 * len(model) / min(clusters, events))
    axes = model @ eigenvectors
    return (axes * excess) @ axes.T


def _of_centring(log: CurveLog, design: Design, fit: Regression, group: np.ndarray) -> np.ndarray:
    """What regressors explain of the groups' levels would differ in another sample of groups."""
    explained = design.matrix @ (design.fixed[:, design.between] @ fit.coefficients[design.between])
    pairs = pairs_of(log, group)
    means = np.bincount(pairs.code, explained) / np.bincount(pairs.code)
    influence = pairs.centred(means) / (np.bincount(pairs.arm) - 1).clip(1)[pairs.arm]
    shape = group.max() + 1, len(log.arms) + 1
    on_levels = sparse.csr_array((influence, (pairs.of_rows(group), pairs.arm)), shape)
    # Each spline is its arm's level, less the control group's.
    contrasts = np.eye(len(log.arms) + 1)[1 + design.arm]
    contrasts[:, 0] = -1
    return contrasts @ (on_levels.T @ on_levels).toarray() @ contrasts.T


def spline_covariance(
    log: CurveLog, design: Design, fit: Regression, noise: Noise, priors: np.ndarray
) -> np.ndarray:
    """`priors` are the prior variances of the coefficients after the splines."""
    splines, events = design.summaries, count_events(log)
    of_rows = _of_independent_rows(design, fit, fit.weight**2 * noise.inflated)
    of_rows += np.diag(1e-9 * of_rows.diagonal() + 1e-14 * log.value.var() + 1e-300)

    def added_by(
        components: list[Component], residual: np.ndarray, cluster: np.ndarray
    ) -> np.ndarray:
        """Give what these random effects add, and then a sandwich over these clusters."""
        model = of_rows + sum(
            each.variance * student_inflation(each.freedom) * _propagated(design, fit, each.sums)
            for each in components
            if each.variance
        )
        scores = group_sums(design.matrix, cluster, fit.weight * residual)
        sandwich = _propagated(design, fit, scores)
        return model - of_rows + _excess(model, sandwich, cluster.max() + 1, events)

    total = of_rows.copy()
    if design.unit is not None:
        residual = fit.residual + fit.by_unit
        total += added_by(_unit_components(log, design, fit, noise), residual, design.unit)
    elif log.kind != "estimates":
        sandwich = _of_independent_rows(design, fit, (fit.weight * fit.residual) ** 2)
        total += _excess(of_rows, sandwich, len(fit.residual), events)
    if design.variant is not None:  # a creative is good or bad for everyone who gets it
        nudged = log.rows.arm != CONTROL
        residual, loading = fit.residual * nudged, design.loading * nudged
        components = variance_components(design, fit, noise, residual, [design.variant], loading)
        total += added_by(components, residual, design.variant)
    for group in (design.unit, design.variant):
        if group is not None:
            total += _of_centring(log, design, fit, group)
    if design.round is not None:
        residual, nested = fit.residual + fit.by_round, _nesting(log, design.round)
        components = variance_components(design, fit, noise, residual, nested, design.loading)
        # Runs of rounds as clusters allow for a good day that follows a good day.
        rounds = design.round.max() + 1
        runs = min(max(30, 2 * splines), rounds)
        total += added_by(components, residual, design.round * runs // rounds)

    # The part of a regressor's effect that is left to the curves is an error of theirs.
    leaked = fit.influence[:, :splines].T @ (fit.products @ design.fixed[:, splines:]).toarray()
    return total + priors * leaked @ leaked.T
