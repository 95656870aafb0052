"""Weighted least squares with a random effect for each round and each unit."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from bayesbandit.summaries.design import Design

FREE = 1e-3  # a penalty, in rows, so slight that it only settles what the data leave open
CHUNK = 1_000_000  # numbers held at a time


class Penalties(NamedTuple):
    """A penalty is the variance of a row of weight 1, over that of a kind of effect."""

    rounds: float = FREE
    units: float = FREE
    regressors: np.ndarray | float = FREE  # those after the splines


class Regression(NamedTuple):
    """The coefficients are influence.T @ design.matrix.T @ (weight × outcome), for any outcome."""

    weight: np.ndarray  # [row]
    products: sparse.csr_array  # the design's `gram`
    penalties: Penalties
    influence: np.ndarray  # [column, regressor]
    coefficients: np.ndarray  # [regressor]
    variances: np.ndarray  # [regressor], over that of a row of weight 1
    by_round: np.ndarray  # [row]: its round's effect
    by_unit: np.ndarray
    residual: np.ndarray  # after those effects


def group_sums(matrix: sparse.csr_array, group: np.ndarray, by: np.ndarray) -> sparse.csr_array:
    """Sum the matrix's rows to [group, column], each multiplied by its entry of `by`."""
    starts = np.arange(len(group) + 1, dtype=matrix.indptr.dtype)
    indicator = sparse.csc_array((by, group.astype(starts.dtype), starts))
    return indicator.tocsr() @ matrix


def block_sum(part: Callable[[slice], Any], rows: int, size: int) -> Any:
    """Sum `part` over blocks of rows, which spares memory and uses a second core."""
    blocks = [slice(start, start + size) for start in range(0, rows, size)]
    if len(blocks) == 1:
        return part(blocks[0])
    with ThreadPoolExecutor(2) as pool:
        halves = pool.map(lambda half: sum(map(part, half)), (blocks[::2], blocks[1::2]))
        return sum(halves)


def gram(design: Design, weight: np.ndarray) -> sparse.csr_array:
    """Give matrix.T @ (weight × matrix)."""

    def part(block: slice) -> sparse.csr_array:
        rows = design.matrix[block]
        return rows.T.tocsr() @ (sparse.diags_array(weight[block]) @ rows)

    return block_sum(part, len(weight), 500_000)


def regress(
    design: Design,
    outcome: np.ndarray,
    weight: np.ndarray,
    products: sparse.csr_array,
    penalties: Penalties,
) -> Regression:
    """Solve Henderson's mixed-model equations. The weights average 1, and `products` is their
    `gram`. The units' block is diagonal, so they are eliminated first."""
    width, regressors = design.fixed.shape
    rounds, units = (0 if each is None else each.max() + 1 for each in (design.round, design.unit))
    unit_columns = slice(width - units, width)
    round_indicators = sparse.eye_array(width, rounds, k=units + rounds - width)
    others = sparse.hstack([design.fixed, round_indicators], "csr")

    # The normal equations of the others are the Schur complement of the units' block.
    unit_precision = products.diagonal()[unit_columns] + penalties.units
    with_others = products @ others
    cross = with_others[unit_columns]
    if cross.nnz > np.prod(cross.shape) / 5:
        cross = cross.toarray()
    unit_means = sparse.diags_array(1 / unit_precision) @ cross
    normal = (others.T @ with_others).toarray() - cross.T @ unit_means
    ridge = np.full(len(normal), 1e-9)
    ridge[design.summaries : regressors] = penalties.regressors
    ridge[regressors:] = penalties.rounds
    inverse = np.linalg.inv(normal + np.diag(ridge))

    influence = others @ inverse[:, :regressors]
    influence[unit_columns] -= unit_means @ inverse[:, :regressors]
    moments = design.matrix.T @ (weight * outcome)
    solution = inverse @ (others.T @ moments - unit_means.T @ moments[unit_columns])
    coefficients, round_effects = solution[:regressors], solution[regressors:]
    unit_effects = moments[unit_columns] / unit_precision - unit_means @ solution

    def by_row(effects: np.ndarray, group: np.ndarray | None) -> np.ndarray:
        return np.zeros(len(outcome)) if group is None else design.loading * effects[group]

    by_round, by_unit = by_row(round_effects, design.round), by_row(unit_effects, design.unit)
    return Regression(
        weight=weight,
        products=products,
        penalties=penalties,
        influence=influence,
        coefficients=coefficients,
        variances=inverse.diagonal()[:regressors],
        by_round=by_round,
        by_unit=by_unit,
        residual=outcome - design.matrix @ (design.fixed @ coefficients) - by_round - by_unit,
    )
