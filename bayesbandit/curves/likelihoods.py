"""The likelihoods that the library attaches to any prior over curves.

Both work on reduced data, so a step of the sampler does not pass over the rows. Their sites begin
with "_", which keeps them apart from those of a user's prior.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from jax import Array
from scipy import sparse

from bayesbandit.core import limits
from bayesbandit.curves.design import Design

NOISE_FLOOR = 1e-6  # a variance in standard units, which keeps a noiseless log samplable


def _coefficients(count: int) -> Array:
    if not count:
        return jnp.zeros(0)
    return numpyro.sample("_coefficients", dist.Normal(0, 2).expand([count]))


def _unit_spread() -> Array:
    return numpyro.sample("_unit_spread", dist.LogNormal(np.log(0.5), 1))


class Units(NamedTuple):
    """Each unit's sum of residuals is linear in the parameters. Units of equal weight enter the
    likelihood alike, so they are rotated into no more rows than there are parameters."""

    sums: Array  # [row, parameter + 1]
    weight: Array  # [row]
    share: Array  # [row], how many units the row stands for


class Gaussian(NamedTuple):
    """Weighted sums of squares and products, with the units' baselines integrated out."""

    weight: Array  # [cell]
    total: Array  # [cell]
    cross: Array  # [cell, regressor]
    gram: Array  # [regressor + 1, regressor + 1], the outcome last
    rows: Array | None  # None where the standard errors are given
    units: Units | None

    def observe(self, curve: Array) -> None:
        curve = curve.ravel()
        coefficients = _coefficients(self.cross.shape[1])
        rest = jnp.append(coefficients, -1.0)
        squares = (
            curve * (self.weight * curve - 2 * self.total + 2 * self.cross @ coefficients)
        ).sum()
        squares += rest @ self.gram @ rest
        log_det = 0.0 * squares
        if self.units is not None:
            ratio = _unit_spread() ** 2  # of the variance between units to that within
            sums = self.units.sums @ jnp.concatenate([curve, rest])
            squares -= (sums**2 / (self.units.weight + 1 / ratio)).sum()
            log_det += (self.units.share * jnp.log1p(self.units.weight * ratio)).sum()
        if self.rows is not None:
            noise = numpyro.sample("_noise", dist.LogNormal(-0.5, 1.5))
            squares = (squares + NOISE_FLOOR * self.rows) / noise**2
            log_det += 2 * self.rows * jnp.log(noise)
        numpyro.factor("_outcome", -(squares + log_det) / 2)


class Binomial(NamedTuple):
    """Successes and trials of the distinct rows, with a logit link."""

    cell: Array
    regressors: Array
    successes: Array
    trials: Array
    offset: Array
    unit: Array | None
    centred: Array | None  # [unit]: 1 where a unit's own data pin its baseline, 0 where none

    def observe(self, curve: Array) -> None:
        logit = self.offset + jnp.append(curve.ravel(), 0.0)[self.cell]
        logit += self.regressors @ _coefficients(self.regressors.shape[1])
        if self.centred is not None:
            spread = _unit_spread()
            raw = numpyro.sample("_unit_raw", dist.Normal(0, spread**self.centred))
            baseline = raw * spread ** (1 - self.centred)
            logit += numpyro.deterministic("_unit", baseline - baseline.mean())[self.unit]
        fit = self.successes * logit - self.trials * jax.nn.softplus(logit)
        numpyro.factor("_outcome", fit.sum())


def reduce(design: Design) -> Gaussian | Binomial:
    return _binomial(design) if design.kind == "binomial" else _gaussian(design)


def _indicator(index: np.ndarray, size: int, weight: np.ndarray) -> sparse.csr_array:
    return sparse.csr_array((weight, (index, np.arange(len(index)))), (size, len(index)))


def unit_sums(design: Design) -> tuple[sparse.csr_array, np.ndarray]:
    """By unit, the weighted sums of [cell indicators, regressors, outcome], and the weight."""
    by_unit = _indicator(design.unit, design.units, design.weight)
    cells = _indicator(design.cell, design.cells + 1, np.ones(len(design.cell)))[:-1]
    dense = by_unit @ np.column_stack([design.regressors, design.outcome])
    return sparse.hstack([by_unit @ cells.T, sparse.csr_array(dense)], "csr"), by_unit.sum(1)


def _gaussian(design: Design) -> Gaussian:
    dense = np.column_stack([design.regressors, design.outcome])
    by_cell = _indicator(design.cell, design.cells + 1, design.weight)[:-1]
    sums = by_cell @ dense
    gram = dense.T @ (design.weight[:, None] * dense)
    rows = None if design.kind == "estimates" else float(len(dense))
    units = _units(design) if design.units > 1 else None
    return Gaussian._make([by_cell.sum(1), sums[:, -1], sums[:, :-1], gram, rows, units])


def _units(design: Design) -> Units:
    sums, weight = unit_sums(design)
    width = sums.shape[1]
    sizes, counts = np.unique(weight, return_counts=True)
    limits.check_size(
        "Units × arms × steps",
        np.minimum(counts, width).sum() * width,
        20_000_000,
        "Use a longer --period, or fewer arms.",
    )
    blocks = []
    for size, count in zip(sizes, counts, strict=True):
        block = sums[np.flatnonzero(weight == size)]
        if count > width:
            values, vectors = np.linalg.eigh((block.T @ block).toarray())
            blocks.append((vectors * np.sqrt(np.maximum(values, 0))).T)
        else:
            blocks.append(block.toarray())
    lengths = [len(block) for block in blocks]
    shares = np.repeat(counts / lengths, lengths)
    return Units._make([np.vstack(blocks), np.repeat(sizes, lengths), shares])


def _binomial(design: Design) -> Binomial:
    keys = pd.DataFrame(np.column_stack([design.cell, design.unit, design.regressors]))
    group = keys.groupby(list(keys), sort=False).ngroup().to_numpy()
    first = np.unique(group, return_index=True)[1]
    # Padded with rows of no trials, so that next week's longer log compiles nothing.
    size = int(1.25 ** np.ceil(np.log(len(first)) / np.log(1.25))) + 1
    first = np.resize(first, size)
    unit, centred = None, None
    if design.units > 1:
        rate = 1 / (1 + np.exp(-design.centre))
        information = np.bincount(design.unit, design.weight) * rate * (1 - rate)
        unit, centred = design.unit[first], information / (information + 8)
    successes, trials = (np.bincount(group, each, size) for each in (design.outcome, design.weight))
    return Binomial._make(
        [
            design.cell[first],
            design.regressors[first],
            successes,
            trials,
            design.centre,
            unit,
            centred,
        ]
    )
