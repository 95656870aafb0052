"""Planning when the curves are known (Kalvit and Singhvi, section 4).

The paper's μ·g(j) is `rewards[arm, age]`, its c is `costs`, its m the cycle and its M `max_life`.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from bayesbandit.core.errors import InputError, check_array, check_choice, check_number


class Cycle(NamedTuple):
    arm: int
    cycle: int  # the rounds for which each nudge is sent
    value: float  # the reward a round, after cost: the arm's Whittle index


def running_mean(values: Any) -> Any:
    """Average the first m entries into [..., m - 1], in NumPy or JAX."""
    lengths = np.arange(1, values.shape[-1] + 1)
    if isinstance(values, Array) and len(lengths) <= 64:  # a product is quicker than XLA's scan
        return values @ (np.triu(np.ones((len(lengths),) * 2)) / lengths)
    return values.cumsum(-1) / lengths


def cycle_values(rewards: Any, costs: Any) -> Any:
    """Apply equation (5): [..., arm, m - 1] is (Σ_{j<m} rewards[arm, j] − cost)/m."""
    return running_mean(rewards) - costs[:, None] / np.arange(1, rewards.shape[-1] + 1)


def allowed(values: Any, shortest: int) -> Any:
    """Rule out the cycles that need too many new nudges, by giving them the value −∞."""
    if shortest == 1:
        return values
    return values + np.where(np.arange(1, values.shape[-1] + 1) < shortest, -np.inf, 0)


def best_of(values: np.ndarray) -> Cycle:
    arm, last = np.unravel_index(values.argmax(), values.shape)
    return Cycle(int(arm), int(last) + 1, float(values[arm, last]))


def check_curves(rewards: ArrayLike, costs: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    curves, prices = check_array("rewards", rewards, ("arm", "age")), check_array("costs", costs)
    if prices.shape not in ((), (len(curves),)):
        raise InputError(
            f"costs must have one entry for each of {len(curves)} arms, or be one number."
        )
    if (prices < 0).any():
        raise InputError("costs cannot be negative. Give what a new nudge costs, 0 or more.")
    return curves, np.broadcast_to(prices, len(curves))


def best_cycle(rewards: ArrayLike, costs: ArrayLike) -> Cycle:
    """Find the type, and the rounds between replacements, that earn most a round.

    This is the policy of Kalvit and Singhvi's Theorem 1.

    Parameters
    ----------
    rewards : array_like [arm, age]
        What a nudge of each type earns at each age from 0, before cost.
    costs : float or array_like [arm]
        What a new nudge costs.

    Returns
    -------
    Cycle
        The `arm`'s position, the rounds in its `cycle`, and its `value` a round after cost. Of
        exact ties, it is the first.

    Examples
    --------
    >>> best_cycle([[1.0, 0.5, 0.0], [0.6, 0.6, 0.1]], [0.75, 0.6])
    Cycle(arm=0, cycle=2, value=0.375)
    """
    return best_of(cycle_values(*check_curves(rewards, costs)))


def calibrate_max_life(
    cost_ratio: float, rate: ArrayLike, *, height: ArrayLike = 1.0, tail: str = "exponential"
) -> int:
    """Find a maximum life that no best cycle exceeds, by Kalvit and Singhvi's Proposition 1.

    Parameters
    ----------
    cost_ratio : float
        A bound on a new nudge's cost over its reward at age 0. It must be below 1.
    rate, height : float or array_like [arm]
        The parameters of a bound on each kernel.
    tail : {"exponential", "power-law"}
        Whether each kernel lies under height·exp(−rate·age), or under height·age^−rate.

    Returns
    -------
    int
        The maximum life, in rounds.

    Examples
    --------
    >>> calibrate_max_life(0.9, rate=[0.2, 0.1])
    24
    """
    check_choice("tail", tail, ("exponential", "power-law"))
    rates, heights = check_array("rate", rate), check_array("height", height)
    if not 0 <= check_number("cost_ratio", cost_ratio) < 1:
        raise InputError(f"cost_ratio must be at least 0 and below 1, not {cost_ratio!r}.")
    if (rates <= 0).any() or (heights <= 0).any():
        raise InputError("rate and height must be above 0: a kernel that never falls has no bound.")
    age = float((np.log(heights / (1 - cost_ratio)) / rates).max())
    if tail == "power-law" and age > 700:
        raise InputError("That kernel falls too slowly for any useful bound. Choose max_life.")
    return max(1, math.ceil((age if tail == "exponential" else math.exp(age)) - 1e-9))
