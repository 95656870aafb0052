"""Weighted least squares on the levels of a few factors, such as the day and a person's tenure."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import cg


class FixedEffects:
    """Each factor gives every row a level, from 0. The first factor's effects hold the constant."""

    def __init__(self, factors: Sequence[np.ndarray], weight: np.ndarray) -> None:
        self.factors, self.weight = factors, weight
        self.totals = [np.bincount(each, weight) for each in factors]
        self.levels = sum(int(np.count_nonzero(each)) - 1 for each in self.totals) + 1
        if len(factors) > 1:
            self._normal = sparse.block_array(
                [[sparse.coo_array((weight, (a, b))).tocsr() for b in factors] for a in factors]
            ).tocsr()

    def effects(self, values: np.ndarray) -> list[np.ndarray]:
        """Give each factor's effects by level, with 0 for a level that has no weight."""
        sums = np.concatenate([np.bincount(each, self.weight * values) for each in self.factors])
        totals = np.concatenate(self.totals)
        inverse = np.divide(1, totals, np.zeros(len(totals)), where=totals > 0)
        if len(self.factors) == 1:
            return [sums * inverse]
        # The normal equations are singular, but any solution gives the same fitted values.
        solution = cg(self._normal, sums, rtol=1e-10, M=sparse.diags_array(inverse))[0]
        return np.split(solution, np.cumsum(list(map(len, self.totals)))[:-1])

    def residual(self, values: np.ndarray) -> np.ndarray:
        """Give what the effects leave of each row's value, or of each column of [row, column]."""
        if values.ndim == 2:
            residual = np.empty(values.shape, order="F")
            for at, column in enumerate(values.T):
                residual[:, at] = self.residual(column)
            return residual
        pairs = zip(self.effects(values), self.factors, strict=True)
        residual = values - sum(effects[level] for effects, level in pairs)
        # Of a column that the factors explain, the solver's error is all that would be left.
        return residual * (np.abs(residual).max() > 1e-7 * np.ptp(values) > 0)
