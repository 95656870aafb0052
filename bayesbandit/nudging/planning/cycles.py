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
    """[..., m - 1] is the mean of the first m entries. Takes NumPy or JAX arrays."""
    lengths = np.arange(1, values.shape[-1] + 1)
    if isinstance(values, Array) and len(lengths) <= 64:  # a product is quicker than XLA's scan
        return values @ (np.triu(np.ones((len(lengths),) * 2)) / lengths)
    return values.cumsum(-1) / lengths


def cycle_values(rewards: Any, costs: Any) -> Any:
    """Equation (5): [..., arm, m - 1] is (Σ_{j<m} rewards[arm, j] − cost)/m."""
    return running_mean(rewards) - costs[:, None] / np.arange(1, rewards.shape[-1] + 1)


def allowed(values: Any, shortest: int) -> Any:
    """Values by cycle, without those that need too many new nudges."""
    if shortest == 1:
        return values
    return values + np.where(np.arange(1, values.shape[-1] + 1) < shortest, -np.inf, 0)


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
    """The type, and the rounds between replacements, that earn most a round.

    `rewards` is [arm, age], before cost, and `costs` is one number or [arm]. Of exact ties, it
    returns the first. This is the policy of Kalvit and Singhvi's Theorem 1.

    >>> best_cycle([[1.0, 0.5, 0.0], [0.6, 0.6, 0.1]], [0.75, 0.6])
    Cycle(arm=0, cycle=2, value=0.375)
    """
    values = cycle_values(*check_curves(rewards, costs))
    arm, last = np.unravel_index(values.argmax(), values.shape)
    return Cycle(int(arm), int(last) + 1, float(values[arm, last]))


def calibrate_max_life(
    cost_ratio: float, rate: ArrayLike, *, height: ArrayLike = 1.0, tail: str = "exponential"
) -> int:
    """A maximum life that no best cycle exceeds: Kalvit and Singhvi's Proposition 1.

    `cost_ratio` bounds a new nudge's cost over its reward at age 0. Each kernel must lie under
    height·exp(−rate·age) or, with tail="power-law", under height·age^−rate. Both may be by arm.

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
