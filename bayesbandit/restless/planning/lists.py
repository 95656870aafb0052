"""Who is on a list: the top K by their indices, with any quotas filled first."""

import jax
import numpy as np
from jax import Array

from bayesbandit.core.draws import root
from bayesbandit.core.precision import float64
from bayesbandit.decisions.choice import Quotas, top_k


@float64
@jax.jit
def _top_k(scores: Array, allowed: Array, budget: int, seed: int, quotas: Quotas | None) -> Array:
    return top_k(scores, allowed, budget, root(seed), quotas).action > 0


def call_list(
    index: np.ndarray, eligible: np.ndarray, budget: int, seed: int, quotas: Quotas | None
) -> np.ndarray:
    """Mark the arms on the list, by the rule that the learners use."""
    return np.asarray(_top_k(index, eligible, budget, seed, quotas))


def cutoffs(indices: np.ndarray, budget: int, quotas: Quotas | None = None) -> np.ndarray:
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
        return np.minimum(in_group, cutoffs(unplaced, spare))
    if budget <= 0:
        return np.full(indices.shape, np.inf)
    arms = indices.shape[1]
    at = max(arms + 1 - budget, 1)
    padded = np.pad(indices, ((0, 0), (1, 0)), constant_values=-np.inf)
    ranked = np.partition(padded, [at - 1, at], axis=1)
    first_out, last_in = ranked[:, at - 1, None], ranked[:, at, None]
    return np.where((indices >= last_in) | (budget >= arms), first_out, last_in)
