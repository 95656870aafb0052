"""The exact optimum of a tiny recharging problem, by dynamic programming over all delays."""

import itertools
import math

import numpy as np
from numpy.typing import ArrayLike

from bayesbandit.core import limits
from bayesbandit.core.errors import check_array, check_whole
from bayesbandit.recharging.planning.planners import advance


def optimal_reward(payoffs: ArrayLike, budget: int, rounds: int) -> float:
    """Give OPT(T), the most that any schedule earns in T rounds. All delays start at 1.

    The work grows exponentially with the number of items, so a large problem is refused.

    Parameters
    ----------
    payoffs : array_like [arm, delay]
        What each item pays at each delay from 1.
    budget : int
        The most items that play in a round.
    rounds : int
        The horizon, T.

    Returns
    -------
    float
        The total payoff.

    Examples
    --------
    >>> optimal_reward([[0.2, 1.0], [0.5, 0.5]], budget=1, rounds=4)
    3.0
    """
    curves = check_array("payoffs", payoffs, ("arm", "delay"))
    arms, longest = curves.shape
    fix = "The exact solver is for tiny problems. Use relax for a bound."
    limits.check_size("The number of arms", arms, 16, fix)
    sizes = range(min(check_whole("budget", budget, 1), arms) + 1)
    work = longest**arms * sum(math.comb(arms, size) for size in sizes)
    limits.check_size("Joint delays × actions", work, 10**7, fix)
    limits.check_size("That × rounds", work * check_whole("rounds", rounds, 1), 10**10, fix)
    delays = np.indices((longest,) * arms).reshape(arms, -1).T + 1
    paid, following = [], []
    for played in itertools.chain(*(itertools.combinations(range(arms), n) for n in sizes)):
        action = np.isin(np.arange(arms), played)
        paid.append(curves[np.arange(arms), delays - 1] @ action)
        after = advance(longest, delays, action) - 1
        following.append(np.ravel_multi_index(tuple(after.T), (longest,) * arms))
    value, reward, successor = np.zeros(len(delays)), np.array(paid), np.array(following)
    for _ in range(rounds):
        value = (reward + value[successor]).max(0)
    return float(value[0])
