"""A plan written out round by round, with a certificate of how good it is."""

import dataclasses

import jax
import numpy as np
import pandas as pd
from jax import Array
from numpy.typing import ArrayLike

from bayesbandit.core import draws, limits
from bayesbandit.core.errors import check_array, check_choice, check_seed, check_whole
from bayesbandit.core.precision import float64
from bayesbandit.recharging.planning import planners
from bayesbandit.recharging.planning.relaxation import relax


@dataclasses.dataclass(frozen=True, eq=False)
class Schedule:
    plays: pd.DataFrame  # round, arm, delay, payoff
    value: float  # the payoff a round
    bound: float  # the LP's, which no schedule can beat
    share_of_bound: float


@jax.jit(static_argnames=("planner", "rounds"))
def _played(
    payoffs: Array, budget: int, seed: int, delays: Array, planner: str, rounds: int
) -> Array:
    key = draws.root(seed)
    if planner == "best":
        plan = planners.better_plan(payoffs, budget, key, delays, rounds)
    else:
        plan = planners.PLANNERS[planner](payoffs, budget, key)
    return planners.follow(plan, budget, delays, rounds, key)


@float64
def schedule(
    payoffs: ArrayLike, budget: int, rounds: int, *, planner: str = "best", seed: int = 0
) -> Schedule:
    """Choose which items to play in each round, for known payoffs. All delays start at 1.

    Parameters
    ----------
    payoffs : array_like [arm, delay]
        What each item pays at each delay from 1.
    budget : int
        The most items that play in a round.
    rounds : int
        How many rounds to plan.
    planner : {"best", "index", "interleave", "greedy"}
        "best" takes the better of "index" and "interleave".
    seed : int
        The seed of the planner's random choices.

    Returns
    -------
    Schedule
        The table `plays` has the round, arm, delay and payoff of each play, with delays capped at
        the last in `payoffs`. `value` is the payoff a round, `bound` is the value of `relax`, and
        `share_of_bound` is their ratio.

    Examples
    --------
    >>> plan = schedule([[0.2, 1.0], [0.5, 0.5]], budget=1, rounds=4)
    >>> plan.plays["arm"].tolist(), plan.share_of_bound
    ([1, 0, 1, 0], 1.0)
    """
    curves = check_array("payoffs", payoffs, ("arm", "delay"))
    budget, rounds = check_whole("budget", budget, 1), check_whole("rounds", rounds, 1)
    check_choice("planner", planner, ["best", *planners.PLANNERS])
    limits.check_size("rounds × arms", rounds * len(curves), limits.ROWS, "Plan fewer rounds.")
    start = np.ones(len(curves), int)
    played = np.asarray(_played(curves, budget, check_seed(seed), start, planner, rounds))
    round, arm = np.nonzero(played)
    delay = played[round, arm]
    plays = pd.DataFrame(
        {"round": round, "arm": arm, "delay": delay, "payoff": curves[arm, delay - 1]}
    )
    value, bound = float(plays["payoff"].sum()) / rounds, relax(curves, budget).value
    return Schedule(plays, value, bound, value / bound if bound > 0 else 1.0)
