"""Who is on a list: the top K by their indices, with any quotas filled first.

Where a call has a cost, only a quota can list an arm whose index is below it.
"""

from typing import Any

import jax
import numpy as np
from jax import Array

from bayesbandit.core.draws import fold, root
from bayesbandit.core.precision import float64
from bayesbandit.decisions.choice import Picked, Quotas, reserved, top_k


def top_k_worth_calling(
    scores: Array, eligible: Array, worthwhile: Any, budget: Any, key: Array, quotas: Quotas | None
) -> Picked:
    """Pick the top K among the `worthwhile` arms, which are all of them if that is None.

    A group with too few of those for its quota makes up the number with the best of its others.
    """
    if worthwhile is None:
        return top_k(scores, eligible, budget, key, quotas)
    if quotas is None:
        return top_k(scores, eligible & worthwhile, budget, key)
    lacking = quotas._replace(least=quotas.least - quotas.owed(eligible & worthwhile))
    others = reserved(scores, eligible & ~worthwhile, lacking, fold(key, 1))
    best = top_k(scores, eligible & worthwhile, budget - others.action.sum(), key, quotas)
    return Picked(best.action + others.action, best.chances + others.chances)


@float64
@jax.jit
def _listed(
    index: Array, eligible: Array, budget: int, seed: int, quotas: Quotas | None, cost: Any
) -> Array:
    worthwhile = None if cost is None else index >= cost
    return top_k_worth_calling(index, eligible, worthwhile, budget, root(seed), quotas).action > 0


def call_list(
    index: np.ndarray,
    eligible: np.ndarray,
    budget: int,
    seed: int,
    quotas: Quotas | None,
    cost: float | None = None,
) -> np.ndarray:
    """Mark the arms on the list, by the rule that the learners use."""
    return np.asarray(_listed(index, eligible, budget, seed, quotas, cost))


def cutoffs(
    indices: np.ndarray, budget: int, quotas: Quotas | None = None, cost: float | None = None
) -> np.ndarray:
    """Give the index [draw, arm] that each arm must beat to be listed, if the others keep theirs.

    One pass over thousands of draws thus says whether an arm would be listed in each of its states.
    The indices must be distinct, apart from the -inf of arms that cannot be called.
    """
    if quotas is not None:  # an arm is listed if it wins a place of its group's, or a spare one
        in_group, unplaced, spare = np.full(indices.shape, np.inf), indices.copy(), budget
        for group in np.flatnonzero(quotas.least):
            if (members := np.flatnonzero(quotas.group == group)).size:
                values = indices[:, members]
                in_group[:, members] = cutoff = cutoffs(values, quotas.least[group])
                unplaced[:, members] = np.where(values > cutoff, -np.inf, values)
                spare -= min(quotas.least[group], np.isfinite(values[0]).sum())
        return np.minimum(in_group, cutoffs(unplaced, spare, cost=cost))
    if cost is not None:
        return np.maximum(cutoffs(indices, budget), cost)
    if budget <= 0:
        return np.full(indices.shape, np.inf)
    arms = indices.shape[1]
    at = max(arms + 1 - budget, 1)
    padded = np.pad(indices, ((0, 0), (1, 0)), constant_values=-np.inf)
    ranked = np.partition(padded, [at - 1, at], axis=1)
    first_out, last_in = ranked[:, at - 1, None], ranked[:, at, None]
    return np.where((indices >= last_in) | (budget >= arms), first_out, last_in)
