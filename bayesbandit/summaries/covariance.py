"""The covariance of a regression's splines, when rows of a unit or of a round move together.

A model of random effects gives a first covariance, which is steady even with few units or rounds.
A cluster sandwich, which assumes no model, then raises it wherever it is clearly too small.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg, sparse

from bayesbandit.summaries.design import Design
from bayesbandit.summaries.log import CONTROL, CurveLog
from bayesbandit.summaries.noise import Noise, events, extra_variance, widening
from bayesbandit.summaries.regression import Regression, block_sum, gram, group_sums
from bayesbandit.summaries.selection import strands_of

_EVENTS = 2  # for each spline, below which a sandwich is not used
_MANY = 40  # units for each spline, from which the sandwich needs no model of how they differ
_FEW = 40  # splines, which are quicker to work with than the products of all columns
_CHUNK = 1_000_000  # numbers held at a time


class Component(NamedTuple):
    """One random effect for each group."""

    variance: float
    freedom: float
    sums: sparse.csr_array  # [group, column]: what an effect of 1 adds to the weighted sums


def _outer(
    design: Design, fit: Regression, sums: sparse.csr_array, by: np.ndarray | None = None
) -> np.ndarray:
    """The sum of the outer products of what each row of `sums` does to the splines."""
    splines = np.ascontiguousarray(fit.influence[:, : design.summaries])

    def part(rows: slice) -> np.ndarray:
        moved = sums[rows] @ splines
        return moved.T @ (moved if by is None else by[rows, None] * moved)

    return block_sum(part, sums.shape[0], _CHUNK // design.summaries)


def _by_row(design: Design, fit: Regression, variance: np.ndarray) -> np.ndarray:
    """The splines' covariance if each row's weighted outcome had this variance on its own."""
    # Where regressors are collinear, the quicker way loses every digit.
    if design.summaries <= _FEW or fit.variances[: design.summaries].max() > 100:
        return _outer(design, fit, design.matrix, variance)
    splines = fit.influence[:, : design.summaries]
    return splines.T @ (gram(design, variance) @ splines)


def _leverage(design: Design, fit: Regression, sums: sparse.csr_array, size: np.ndarray) -> float:
    """How many of the groups' means the regressors use up."""
    influence = np.ascontiguousarray(fit.influence)

    def part(rows: slice) -> float:
        chunk = sums[rows]
        return (chunk @ design.fixed).multiply(chunk @ influence).sum(1) @ (1 / size[rows])

    return float(block_sum(part, len(size), _CHUNK // design.fixed.shape[1]))


def _pulls(
    design: Design, fit: Regression, group: np.ndarray, loading: np.ndarray
) -> sparse.csr_array:
    """[group, column]: the weighted sums. For the design's own groups, the regression has them."""
    stop = design.matrix.shape[1]
    for own in (each for each in (design.unit, design.round) if each is not None):
        start = stop - own.max() - 1
        if group is own and loading is design.loading:
            return fit.products[start:stop]
        stop = start
    return group_sums(design.matrix, group, fit.weight * loading)


def components(
    design: Design,
    fit: Regression,
    noise: Noise,
    residual: np.ndarray,
    nested: list[np.ndarray],
    loading: np.ndarray,
) -> list[Component]:
    """Random effects along `loading`, for groupings from the finest to the coarsest. Each variance
    is what the groups' means vary by, about their parent's, beyond the finer levels' noise."""
    pull = fit.weight * loading
    size = np.bincount(nested[0], pull * loading)
    live = size > 1e-9 * size.mean()
    if not live.any():
        return []
    mean = np.bincount(nested[0], pull * residual)[live] / size[live]
    error = np.bincount(nested[0], pull**2 * noise.variance)[live] / size[live] ** 2
    sums, size = _pulls(design, fit, nested[0], loading)[live], size[live]
    row = np.zeros(len(live), int)
    row[nested[0]] = np.arange(len(residual))
    row, left, found = row[live], len(size) - _leverage(design, fit, sums, size), []
    for above in nested[1:]:
        parent = pd.factorize(above[row])[0]

        def pooled(extra: float) -> tuple[np.ndarray, np.ndarray, float]:
            precision = np.bincount(parent, 1 / (error + extra))  # noqa: B023
            centre = np.bincount(parent, mean / (error + extra)) / precision  # noqa: B023
            return centre, 1 / precision, ((mean - centre[parent]) ** 2 / (error + extra)).sum()  # noqa: B023

        finer, ones = sums, np.ones(len(parent))
        sums, size = group_sums(sums, parent, ones), np.bincount(parent, size)
        freedom = left - (left := len(size) - _leverage(design, fit, sums, size))
        most = 4 * (mean @ mean) * (freedom >= 0.5)
        extra = extra_variance(lambda x: pooled(x)[2], freedom, most)
        found.append(Component(extra, freedom, finer))
        mean, error, _ = pooled(extra)
        row = row[np.unique(parent, return_index=True)[1]]
    most = 4 * (mean @ mean) * (left >= 0.5)
    extra = extra_variance(lambda x: (mean**2 / (error + x)).sum(), left, most)
    return [*found, Component(extra, left, sums)]


def _nesting(log: CurveLog, group: np.ndarray) -> list[np.ndarray]:
    """A group's rows of one arm, then its rows with a nudge or with none, then all of them."""
    arm, levels = log.rows.arm, [group]
    for part in (arm != CONTROL, arm + 1):
        finer = pd.factorize(group * (len(log.arms) + 1) + part)[0]
        if finer.max() > levels[0].max():
            levels.insert(0, finer)
    return levels


def _slopes(design: Design, weight: np.ndarray, group: np.ndarray) -> list[np.ndarray]:
    """Two ways for a group to change with the step, orthogonal to its level and to each other."""
    found = [design.loading]
    for power in (0.5, 1):
        slope = design.loading * design.position**power
        for other in found:
            along = np.bincount(group, weight * slope * other)
            slope = (
                slope - other * (along / (np.bincount(group, weight * other**2) + 1e-300))[group]
            )
        found.append(np.where(np.abs(slope) > 1e-7, slope, 0))
    return found[1:]


def _modelled(design: Design, fit: Regression, parts: list[Component]) -> np.ndarray | float:
    return sum(
        each.variance * widening(each.freedom) * _outer(design, fit, each.sums)
        for each in parts
        if each.variance
    )


def _shortfall(model: np.ndarray, sandwich: np.ndarray, clusters: int, events: float) -> np.ndarray:
    """What the sandwich exceeds the model by. By chance alone their ratio in some direction is
    about 1 + 2·√(splines/clusters), so an excess of that size counts half, and less counts less.

    Only clusters with an event count. With few events for each spline the sandwich shows little but
    where they fell, and weighting by it would bias the curves low.
    """
    if events < min(_EVENTS * len(model), clusters):
        return np.zeros_like(model)
    ratios, axes = linalg.eigh(sandwich * clusters / (clusters - 1), model)
    excess, axes = np.maximum(ratios - 1, 0), model @ axes
    excess *= excess**2 / (excess**2 + 4 * len(model) / min(clusters, events))
    return (axes * excess) @ axes.T


def _centring(log: CurveLog, design: Design, fit: Regression, group: np.ndarray) -> np.ndarray:
    """What regressors explain of the groups' levels would differ in another sample of groups."""
    explained = design.matrix @ (design.fixed[:, design.between] @ fit.coefficients[design.between])
    strands = strands_of(log, group)
    means = np.bincount(strands.code, explained) / np.bincount(strands.code)
    share = (
        strands.centred(means, np.ones(len(means)))
        / (np.bincount(strands.arm) - 1).clip(1)[strands.arm]
    )
    owner = np.zeros(len(means), int)
    owner[strands.code] = group
    moved = sparse.csr_array((share, (owner, strands.arm)), (group.max() + 1, len(log.arms) + 1))
    # Each spline is its arm's level, less the control group's.
    levels = np.eye(len(log.arms) + 1)[1:].repeat(list(map(len, design.knots)), 0)
    levels[:, 0] = -1
    return levels @ (moved.T @ moved).toarray() @ levels.T


def covariance(
    log: CurveLog, design: Design, fit: Regression, noise: Noise, priors: np.ndarray
) -> np.ndarray:
    """`priors` are the variances, beforehand, of the coefficients after the splines."""
    count = design.summaries
    splines = fit.influence[:, :count]
    rows = _by_row(design, fit, fit.weight**2 * noise.cautious)
    rows += np.diag(1e-9 * rows.diagonal() + 1e-14 * log.value.var() + 1e-300)
    total, seen = rows.copy(), events(log)

    def allow(model: np.ndarray, residual: np.ndarray, clusters: np.ndarray) -> np.ndarray:
        sandwich = _outer(design, fit, group_sums(design.matrix, clusters, fit.weight * residual))
        return model - rows + _shortfall(model, sandwich, clusters.max() + 1, seen)

    if design.unit is not None:
        residual, units = fit.residual + fit.by_unit, design.unit.max() + 1
        nested = [design.unit] if units > _MANY * count else _nesting(log, design.unit)
        parts = components(design, fit, noise, residual, nested, design.loading)
        if parts[-1].freedom < 0.5:  # each unit has an arm to itself, so this much is assumed
            parts[-1] = parts[-1]._replace(variance=noise.variance.mean() / 4, freedom=np.inf)
        for slope in _slopes(design, fit.weight, nested[0]) if units <= _MANY * count else ():
            parts += components(design, fit, noise, residual, nested, slope)
        total += allow(rows + _modelled(design, fit, parts), residual, design.unit)
        del parts
    elif log.kind != "estimates":
        sandwich = _by_row(design, fit, (fit.weight * fit.residual) ** 2)
        total += _shortfall(rows, sandwich, len(fit.residual), seen)
    if design.variant is not None:  # a creative is good or bad for everyone who gets it
        nudged = log.rows.arm != CONTROL
        residual, loading = fit.residual * nudged, design.loading * nudged
        model = rows + _modelled(
            design, fit, components(design, fit, noise, residual, [design.variant], loading)
        )
        total += allow(model, residual, design.variant)
    for group in (each for each in (design.unit, design.variant) if each is not None):
        total += _centring(log, design, fit, group)
    if design.round is not None:
        residual, rounds = fit.residual + fit.by_round, design.round.max() + 1
        nested = _nesting(log, design.round)
        model = rows + _modelled(
            design, fit, components(design, fit, noise, residual, nested, design.loading)
        )
        # Runs of rounds as clusters allow for a good day that follows a good day.
        runs = min(max(30, 2 * count), rounds)
        total += allow(model, residual, design.round * runs // rounds)

    # The part of a regressor's effect that is left to the curves is an error of theirs.
    mimicked = splines.T @ (fit.products @ design.fixed[:, count:]).toarray()
    return total + priors * mimicked @ mimicked.T
