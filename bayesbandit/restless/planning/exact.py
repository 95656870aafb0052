"""The exact optimum of a tiny restless problem, by dynamic programming over the joint state."""

import itertools
import math

import numpy as np
from numpy.typing import ArrayLike

from bayesbandit.core import limits
from bayesbandit.core.errors import InputError, check_array, check_number, check_whole
from bayesbandit.transitions.matrices import check_transitions, refuse_improper


def joint_values(
    transitions: np.ndarray,
    rewards: np.ndarray,
    budget: int,
    rounds: int,
    discount: float = 1.0,
    priorities: np.ndarray | None = None,
) -> np.ndarray:
    """Give the optimal expected total from each [state of arm 0, state of arm 1, ...].

    With `priorities` [arm, state], give that of acting on the top `budget`, with ties at random.
    """
    arms, states = transitions.shape[:2]
    joint = np.indices((states,) * arms)
    actions = np.array(
        [np.isin(range(arms), each) for each in itertools.combinations(range(arms), budget)]
    )
    weights = None
    if priorities is not None:
        now = np.stack([priorities[arm, joint[arm]] for arm in range(arms)])
        totals = np.tensordot(actions, now, 1)
        weights = totals >= totals.max(0) - 1e-12

    def expected(value: np.ndarray, action: np.ndarray) -> np.ndarray:
        for arm in range(arms):  # each product moves its axis to the end, so the order returns
            value = np.tensordot(value, transitions[arm, :, int(action[arm])], (0, 1))
        return value

    value = np.zeros(joint.shape[1:])
    for _ in range(rounds):
        futures = np.stack([expected(value, action) for action in actions])
        future = futures.max(0) if weights is None else np.average(futures, 0, weights)
        value = rewards[joint].sum(0) + discount * future
    return value


def optimal_reward(
    transitions: ArrayLike,
    rewards: ArrayLike,
    budget: int,
    rounds: int,
    *,
    start: ArrayLike,
    discount: float = 1.0,
) -> float:
    """Compute the most that any policy can expect in a tiny problem, by dynamic programming.

    Parameters
    ----------
    transitions
        The chances, as [arm, state, action, next_state], where action 0 is passive.
    rewards
        The reward [state] that is paid on each arm's current state.
    budget
        The exact number of arms that are acted on in each round.
    rounds
        The number of rounds.
    start
        The state [arm] in which each arm begins.
    discount
        The worth of the next round against this one. As in the other families, the total is
        undiscounted by default.

    Returns
    -------
    float
        The expected total reward of the optimal policy.

    Examples
    --------
    >>> from bayesbandit.restless import optimal_reward
    >>> arm = [[[0.8, 0.2], [0.3, 0.7]], [[0.4, 0.6], [0.1, 0.9]]]
    >>> round(optimal_reward([arm, arm], [0, 1], budget=1, rounds=2, start=[0, 1]), 6)
    2.3
    """
    chains, paid = check_transitions(transitions), check_array("rewards", rewards, ("state",))
    first = check_array("start", start, ("arm",))
    arms, states = len(first), len(paid)
    if chains.shape != (arms, states, 2, states) or not np.isin(first, range(states)).all():
        raise InputError("Give transitions for each arm of `start`, and a reward for each state.")
    refuse_improper(chains)
    fix = "The exact solver is for tiny problems."
    limits.check_size("The number of arms", arms, 16, fix)
    work = states**arms * math.comb(arms, check_whole("budget", budget, 0, arms))
    limits.check_size("Joint states × actions", work, 10**7, fix)
    limits.check_size("That × rounds", work * check_whole("rounds", rounds, 1), 10**9, fix)
    values = joint_values(chains, paid, budget, rounds, check_number("discount", discount, 0, 1))
    return float(values[tuple(first.astype(int))])
