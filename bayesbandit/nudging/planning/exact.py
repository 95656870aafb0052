"""The exact optimum of a nudging problem, by dynamic programming over cycle lengths."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from bayesbandit.core import limits
from bayesbandit.core.errors import InputError, check_whole
from bayesbandit.core.precision import float64
from bayesbandit.nudging.planning.cycles import allowed, check_curves


@jax.jit(static_argnames=("rounds", "shortest"))
def optimal_totals(rewards: Array, costs: Array, rounds: int, shortest: int = 1) -> Array:
    """Give OPT_t for t = 1..rounds: the best last cycle, plus the optimum of the rounds before it.
    Only the last cycle may be under `shortest`."""
    earned = (rewards.cumsum(1) - costs[:, None]).max(0)

    def extend(recent: Array, _: None) -> tuple[Array, Array]:
        whole = allowed(recent + earned, shortest).max()
        return jnp.concatenate([whole[None], recent[:-1]]), (recent + earned).max()

    return jax.lax.scan(extend, jnp.full(len(earned), -jnp.inf).at[0].set(0), length=rounds)[1]


@float64
def optimal_reward(rewards: ArrayLike, costs: ArrayLike, rounds: int) -> float:
    """Give OPT_T, the most that any policy can expect to earn in T rounds.

    Parameters
    ----------
    rewards : array_like [arm, age]
        What a nudge of each type earns at each age from 0, before cost. It must not rise with age.
    costs : float or array_like [arm]
        What a new nudge costs.
    rounds : int
        The horizon, T.

    Returns
    -------
    float
        The total reward, after costs.

    Examples
    --------
    >>> optimal_reward([[1.0, 0.5, 0.0]], [0.75], rounds=3)
    1.0
    """
    curves, prices = check_curves(rewards, costs)
    if (rises := np.argwhere(np.diff(curves) > 1e-12 * np.abs(curves).max())).size:
        raise InputError(f"rewards must not rise with age, but arm {rises[0, 0]} does. Correct it.")
    rounds = check_whole("rounds", rounds, 1, limits.ROUNDS)
    return float(optimal_totals(curves, prices, rounds)[-1])
