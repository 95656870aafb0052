"""The indices of many posterior draws, under a programme's rules. Every draw gets a number."""

from typing import NamedTuple

import jax
import numpy as np

from bayesbandit.core.precision import float64
from bayesbandit.restless.planning.cooldown import ONCE
from bayesbandit.restless.planning.indices import in_sight, indices_until
from bayesbandit.restless.planning.whittle import WhittleIndex, whittle_index

NEARLY_ONE = 0.9999  # the discount that stands in for average reward where that has no answer
_BATCH_CELLS = 8_192
_TESTED = 200  # draws × rounds left, of an arm that leaves, that are tested for indexability

_ranking_until = float64(jax.jit(indices_until, static_argnums=4))


class DrawnArms(NamedTuple):
    transitions: np.ndarray  # [draw, arm, state, action, next_state]
    rewards: np.ndarray
    discount: float
    cooldown: int
    left: np.ndarray  # [arm]: the rounds until it leaves

    def indices(self, test_leavers: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """Give the indices [draw, arm, state], and each arm's share of indexable draws.

        The test is slow for arms that leave soon, so their share is NaN unless `test_leavers`.
        """
        leaves = in_sight(self.left, self.discount)
        if not leaves.any():
            return self._of_stayers(self.transitions)
        values, indexable = np.empty(self.transitions.shape[:3]), np.full(len(leaves), np.nan)
        values[:, ~leaves], indexable[~leaves] = self._of_stayers(self.transitions[:, ~leaves])
        leavers = np.flatnonzero(leaves)[np.argsort(self.left[leaves])]  # a batch runs to its last
        values[:, leavers] = self._of_leavers(leavers)
        if test_leavers:
            left = self.left[leavers].clip(1)
            some = np.linspace(0, len(values) - 1, max(_TESTED // left.max(), 1)).astype(int)
            tested = self.transitions[some][:, leavers]
            exact = self._exact(tested, min(self.discount, NEARLY_ONE), left)
            indexable[leavers] = exact.indexable.mean(0)
        return values, indexable

    def _exact(
        self, transitions: np.ndarray, discount: float, left: np.ndarray | None = None
    ) -> WhittleIndex:
        cooldown = "once" if self.cooldown == ONCE else self.cooldown
        return whittle_index(transitions, self.rewards, discount, cooldown=cooldown, horizon=left)

    def _of_stayers(self, transitions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, indexable, multichain = self._exact(transitions, self.discount)
        undefined = multichain | ~np.isfinite(values.sum(-1))
        if undefined.any():
            values[undefined] = self._exact(transitions[undefined], NEARLY_ONE).indices
        return values, (indexable & ~undefined).mean(0)

    def _of_leavers(self, arms: np.ndarray) -> np.ndarray:
        draws, _, states = self.transitions.shape[:3]
        flat = self.transitions.swapaxes(0, 1)[arms].reshape(-1, states, 2, states)
        left = self.left[arms].repeat(draws)
        discount = min(self.discount, NEARLY_ONE)
        size = max(_BATCH_CELLS // (2 * states**2), 16)
        values = np.empty((len(flat), states))
        for start in range(0, len(flat), size):
            at = np.arange(start, start + size).clip(max=len(flat) - 1)
            values[at] = _ranking_until(flat[at], self.rewards, discount, left[at], self.cooldown)
        return values.reshape(len(arms), draws, states).swapaxes(0, 1)
