"""The prior of the shifts that time adds to everyone's log-odds, as a sum of *waves*.

- A slow drift, and rounds that are good or bad for everyone. A random walk and independent shocks
  are both sums of the same cosines, with independent sizes.
- One wave follows the share that each round acted on, and is hardly shrunk. So the effect comes
  from comparisons within rounds (Mundlak 1978, Econometrica 46(1)).
- Where arms join at different times, a random walk in their *tenure*: the time since they joined.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from scipy.linalg import helmert

from bayesbandit.restless.fitting.moves import PERIODS, TENURES, Moves

# Log-normal, in log-odds: the drift, a round's shock, how far the states' drifts differ, tenure.
_MEDIANS, _LOG_SD = np.array([0.1, 0.08, 0.05, 0.1]), 1.0
_CAMPAIGN = 2.0  # a standard deviation: a round that acts on all against one that acts on none
_OWN_WAVES, _OWN_STATES = 3, 6  # with more states than that, all share one drift
_TENURE_ORDERS = np.arange(1, len(TENURES))


class Waves(NamedTuple):
    """Of one log. Those that it has no use for are 0."""

    periods: Any
    by_period: Any  # [room, state, wave]
    by_tenure: Any  # [tenure, wave]


@dataclasses.dataclass(frozen=True)
class DriftPrior:
    """It has room for more periods than the log has, so that next week's compiles nothing."""

    room: int
    states: int

    def _cosines(self) -> np.ndarray:
        """Each one's order, and which pattern over the states it has. Pattern 0 is even."""
        patterns = range(1, self.states if self.states <= _OWN_STATES else 0)
        own = [(k, p) for p in patterns for k in range(1, _OWN_WAVES + 1)]
        return np.transpose([*((k, 0) for k in range(1, self.room)), *own])

    @property
    def size(self) -> int:
        return self._cosines().shape[1] + 1 + len(_TENURE_ORDERS)

    def waves(self, moves: Moves) -> Waves:
        (order, pattern), periods = self._cosines(), int(moves.period.max()) + 1
        by_period = np.zeros((self.room, self.states, self.size))
        when = (np.arange(self.room)[:, None, None] + 0.5) / periods
        across = helmert(self.states, full=True)[pattern].T * np.sqrt(2 * self.states)
        by_period[..., : len(order)] = np.cos(np.pi * order * when) * across * (periods > order)
        excess = np.bincount(moves.period, moves.action - moves.action.mean(), self.room)
        share = excess / np.bincount(moves.period, minlength=self.room).clip(1)
        by_period[..., len(order)] = share[:, None]
        by_tenure, tenure = np.zeros((len(TENURES), self.size)), moves.tenure
        stages = (np.arange(len(TENURES))[:, None] + 0.5) / len(TENURES)
        curves = np.sqrt(2) * np.cos(np.pi * _TENURE_ORDERS * stages)
        by_tenure[:, len(order) + 1 :] = (curves - curves[tenure].mean(0)) * tenure.any()
        return Waves(periods, by_period, by_tenure)

    def sizes(self, coordinates: Array, periods: Any) -> tuple[Array, Array]:
        """[wave]: its standard deviation, and the share of its variance that is no shock."""
        order, pattern = self._cosines()
        drift, shock, apart, tenure = _MEDIANS * jnp.exp(_LOG_SD * coordinates)
        walk = jnp.where(pattern == 0, drift, apart) / order
        slow = jnp.hstack([walk, _CAMPAIGN, tenure / _TENURE_ORDERS]) ** 2
        variance = slow.at[: self.room - 1].add(shock**2 / periods)
        return jnp.sqrt(variance), slow / variance

    def __call__(self, periods: Any) -> tuple[Array, Array]:
        """The NumPyro prior of those."""
        return self.sizes(numpyro.sample("unrest", dist.Normal(np.zeros(4), 1)), periods)


def drift_prior(moves: Moves, states: int) -> DriftPrior:
    return DriftPrior(26 if moves.period.max() < 26 else PERIODS, states)
