"""Weighted least squares with a random effect for each round and each unit."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from bayesbandit.summaries.design import Design

FREE = 1e-3  # a penalty, in rows, so slight that it only settles what the data leave open


class Penalties(NamedTuple):
    """The variance of a row of weight 1, over that of each kind of effect."""

    rounds: float = FREE
    units: float = FREE
    regressors: np.ndarray | float = FREE  # those after the splines


class Regression(NamedTuple):
    """The coefficients are influence.T @ design.matrix.T @ (weight × outcome), for any outcome."""

    weight: np.ndarray  # [row]
    products: sparse.csr_array  # its `gram`
    penalties: Penalties
    influence: np.ndarray  # [column, regressor]
    coefficients: np.ndarray  # [regressor]
    variances: np.ndarray  # [regressor], over that of a row of weight 1
    by_round: np.ndarray  # [row]: its round's effect
    by_unit: np.ndarray
    residual: np.ndarray  # after those effects


def group_sums(matrix: sparse.csr_array, group: np.ndarray, by: np.ndarray) -> sparse.csr_array:
    """[group, column]: the sums of the matrix's rows, each multiplied by its entry of `by`."""
    starts = np.arange(len(group) + 1, dtype=matrix.indptr.dtype)
    indicator = sparse.csc_array((by, group.astype(starts.dtype), starts))
    return indicator.tocsr() @ matrix


def block_sum(part: Callable[[slice], Any], rows: int, size: int) -> Any:
    """The sum of `part` over blocks of rows, which spares memory and uses a second core."""
    blocks = [slice(start, start + size) for start in range(0, rows, size)]
    if len(blocks) == 1:
        return part(blocks[0])
    with ThreadPoolExecutor(2) as pool:
        halves = pool.map(lambda half: sum(map(part, half)), (blocks[::2], blocks[1::2]))
        return sum(halves)


def gram(design: Design, weight: np.ndarray) -> sparse.csr_array:
    """matrix.T @ (weight × matrix)"""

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
    """The weights average 1, and `products` is their `gram`.
    The units' block is diagonal, so they are eliminated first."""
    width, regressors = design.fixed.shape
    rounds, units = (0 if each is None else each.max() + 1 for each in (design.round, design.unit))
    own = slice(width - units, width)
    kept = sparse.hstack(
        [design.fixed, sparse.eye_array(width, rounds, k=units + rounds - width)], "csr"
    )
    total = products.diagonal()[own] + penalties.units
    whole = products @ kept
    cross = whole[own]
    if cross.nnz > np.prod(cross.shape) / 5:
        cross = cross.toarray()
    averaged = sparse.diags_array(1 / total) @ cross
    normal = (kept.T @ whole).toarray() - cross.T @ averaged
    ridge = np.full(len(normal), 1e-9)
    ridge[design.summaries : regressors], ridge[regressors:] = (
        penalties.regressors,
        penalties.rounds,
    )
    inverse = np.linalg.inv(normal + np.diag(ridge))

    influence = kept @ inverse[:, :regressors]
    influence[own] -= averaged @ inverse[:, :regressors]
    moments = design.matrix.T @ (weight * outcome)
    solved = inverse @ (kept.T @ moments - averaged.T @ moments[own])
    effects = solved[regressors:], moments[own] / total - averaged @ solved
    by_round, by_unit = (
        np.zeros(len(outcome)) if codes is None else design.loading * each[codes]
        for codes, each in zip((design.round, design.unit), effects, strict=True)
    )
    fitted = design.matrix @ (design.fixed @ solved[:regressors])
    residual = outcome - fitted - by_round - by_unit
    return Regression(
        weight,
        products,
        penalties,
        influence,
        solved[:regressors],
        inverse.diagonal()[:regressors],
        by_round,
        by_unit,
        residual,
    )
