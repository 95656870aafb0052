"""The Lagrangian regret of Wang et al., Definition 4.2, as a sum over the actions taken.

At the optimal charge λ* the arms decouple, and a policy's shortfall from the optimum is the
discounted sum of V(s) − Q(s, a) along its path. That holds for any learner.
"""

import bisect

import numpy as np

from bayesbandit.restless.planning.whittle import whittle_index


def _evaluate(
    transitions: np.ndarray, acting: np.ndarray, paid: np.ndarray, discount: float
) -> np.ndarray:
    """Give the discounted value [arm, state] of what is `paid`, under the policy `acting`."""
    chain = np.where(acting[..., None], transitions[:, :, 1], transitions[:, :, 0])
    return np.linalg.solve(np.eye(chain.shape[1]) - discount * chain, paid[..., None])[..., 0]


def optimal_charge(
    transitions: np.ndarray, indices: np.ndarray, budget: int, discount: float
) -> float:
    """Give λ*, the lowest charge at which the arms, from uniform states, act within the budget."""

    def within(charge: float) -> bool:
        acting = indices > charge
        work = _evaluate(transitions, acting, acting.astype(float), discount)
        return bool(work.mean(1).sum() * (1 - discount) <= budget)

    charges = np.unique(indices)
    return float(charges[bisect.bisect_left(charges, True, key=within)])


def action_gaps(
    transitions: np.ndarray, rewards: np.ndarray, budget: int, discount: float
) -> np.ndarray:
    """Give V − Q at λ*, as [arm, state, action]."""
    indices = whittle_index(transitions, rewards, discount).indices
    charge = optimal_charge(transitions, indices, budget, discount)
    acting = indices > charge
    while True:  # policy iteration, which has work to do only on non-indexable arms
        value = _evaluate(transitions, acting, rewards - charge * acting, discount)
        q = discount * np.einsum("isan,in->isa", transitions, value) - [0, charge]
        gaps = q.max(2, keepdims=True) - q
        improve = np.where(acting, gaps[..., 1], gaps[..., 0]) > 1e-9 * np.abs(q).max()
        if not improve.any():
            return gaps
        acting ^= improve
