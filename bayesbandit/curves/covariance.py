"""The covariance of a regression's splines, when rows of a unit or of a round move together.

A model of random effects gives a first covariance, which is steady even with few units or rounds.
A cluster sandwich, which assumes no model, then raises it wherever it is clearly too small.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg, sparse

from bayesbandit.curves.design import Design
from bayesbandit.curves.log import CONTROL, CurveLog
from bayesbandit.curves.noise import Noise, extra_variance, widening
from bayesbandit.curves.regression import Regression, gram, group_sums
from bayesbandit.curves.selection import strands_of

_MANY = 40  # units for each spline, from which the sandwich needs no model of how they differ
_CHUNK = 4_000_000  # numbers held at a time


class Component(NamedTuple):
    """One random effect for each group."""

    variance: float
    freedom: float
    spread: np.ndarray  # [spline, spline]: the covariance that a variance of 1 would add


def _chunks(sums: sparse.csr_array, width: int) -> Iterator[sparse.csr_array]:
    size = max(_CHUNK // width, 1)
    return (sums[start : start + size] for start in range(0, sums.shape[0], size))


def _outer(design: Design, fit: Regression, sums: sparse.csr_array) -> np.ndarray:
    """The sum of the outer products of what each row of `sums` does to the splines."""
    splines = np.ascontiguousarray(fit.influence[:, : design.summaries])
    total = np.zeros((design.summaries,) * 2)
    for chunk in _chunks(sums, design.summaries):
        moved = chunk @ splines
        total += moved.T @ moved
    return total


def _leverage(design: Design, fit: Regression, sums: sparse.csr_array, size: np.ndarray) -> float:
    """How many of the groups' means the regressors use up."""
    own = [
        (chunk @ design.fixed).multiply(chunk @ fit.influence).sum(1)
        for chunk in _chunks(sums, design.fixed.shape[1])
    ]
    return float((np.concatenate(own) / size).sum())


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
    sums, size = group_sums(design.matrix, nested[0], pull)[live], size[live]
    row = np.zeros(len(live), int)
    row[nested[0]] = np.arange(len(residual))
    row, left, found = row[live], len(size) - _leverage(design, fit, sums, size), []
    for above in nested[1:]:
        parent = pd.factorize(above[row])[0]

        def pooled(extra: float) -> tuple[np.ndarray, np.ndarray, float]:
            precision = np.bincount(parent, 1 / (error + extra))  # noqa: B023
            centre = np.bincount(parent, mean / (error + extra)) / precision  # noqa: B023
            return centre, 1 / precision, ((mean - centre[parent]) ** 2 / (error + extra)).sum()  # noqa: B023

        spread, ones = _outer(design, fit, sums), np.ones(len(parent))
        sums, size = group_sums(sums, parent, ones), np.bincount(parent, size)
        freedom = left - (left := len(size) - _leverage(design, fit, sums, size))
        most = 4 * (mean @ mean) * (freedom >= 0.5)
        extra = extra_variance(lambda x: pooled(x)[2], freedom, most)
        found.append(Component(extra, freedom, spread))
        mean, error, _ = pooled(extra)
        row = row[np.unique(parent, return_index=True)[1]]
    most = 4 * (mean @ mean) * (left >= 0.5)
    extra = extra_variance(lambda x: (mean**2 / (error + x)).sum(), left, most)
    return [*found, Component(extra, left, _outer(design, fit, sums))]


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


def _modelled(parts: list[Component]) -> np.ndarray | float:
    return sum(each.variance * widening(each.freedom) * each.spread for each in parts)


def _shortfall(model: np.ndarray, sandwich: np.ndarray, clusters: int) -> np.ndarray:
    """What the sandwich exceeds the model by. By chance alone their ratio in some direction is
    about 1 + 2·√(splines/clusters), so an excess of that size counts half, and less counts less."""
    ratios, axes = linalg.eigh(sandwich * clusters / (clusters - 1), model)
    excess, axes = np.maximum(ratios - 1, 0), model @ axes
    excess *= excess**2 / (excess**2 + 4 * len(model) / clusters)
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
    rows = splines.T @ (gram(design, fit.weight**2 * noise.cautious) @ splines)
    rows += np.diag(1e-9 * rows.diagonal() + 1e-14 * log.value.var() + 1e-300)
    total = rows.copy()

    def allow(model: np.ndarray, residual: np.ndarray, clusters: np.ndarray) -> np.ndarray:
        sandwich = _outer(design, fit, group_sums(design.matrix, clusters, fit.weight * residual))
        return model - rows + _shortfall(model, sandwich, clusters.max() + 1)

    if design.unit is not None:
        residual, units = fit.residual + fit.by_unit, design.unit.max() + 1
        nested = [design.unit] if units > _MANY * count else _nesting(log, design.unit)
        parts = components(design, fit, noise, residual, nested, design.loading)
        if parts[-1].freedom < 0.5:  # each unit has an arm to itself, so this much is assumed
            parts[-1] = parts[-1]._replace(variance=noise.variance.mean() / 4, freedom=np.inf)
        for slope in _slopes(design, fit.weight, nested[0]) if units <= _MANY * count else ():
            parts += components(design, fit, noise, residual, nested, slope)
        total += allow(rows + _modelled(parts), residual, design.unit)
    elif log.kind != "estimates":
        sandwich = splines.T @ (gram(design, (fit.weight * fit.residual) ** 2) @ splines)
        total += _shortfall(rows, sandwich, len(fit.residual))
    if design.variant is not None:  # a creative is good or bad for everyone who gets it
        nudged = log.rows.arm != CONTROL
        residual, loading = fit.residual * nudged, design.loading * nudged
        model = rows + _modelled(
            components(design, fit, noise, residual, [design.variant], loading)
        )
        total += allow(model, residual, design.variant)
    for group in (each for each in (design.unit, design.variant) if each is not None):
        total += _centring(log, design, fit, group)
    if design.round is not None:
        residual, rounds = fit.residual + fit.by_round, design.round.max() + 1
        nested = _nesting(log, design.round)
        model = rows + _modelled(components(design, fit, noise, residual, nested, design.loading))
        # Runs of rounds as clusters allow for a good day that follows a good day.
        runs = min(max(30, 2 * count), rounds)
        total += allow(model, residual, design.round * runs // rounds)

    # The part of a regressor's effect that is left to the curves is an error of theirs.
    mimicked = splines.T @ (fit.products @ design.fixed[:, count:]).toarray()
    return total + priors * mimicked @ mimicked.T
