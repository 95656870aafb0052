"""Arms that the quick path cannot settle: ties, non-indexable arms and multichain arms."""

import numpy as np
from scipy.sparse.csgraph import connected_components

from bayesbandit.restless.planning.cooldown import Arm

_ENUMERATED = 12  # states up to which every policy is checked for a second recurrent class


def multichain(transitions: np.ndarray) -> np.ndarray:
    """Mark the arms for which some policy splits the states into two closed classes.

    That is NP-hard, so above 12 states only the policies on the index path are checked, by `trace`.
    """
    arms, states = transitions.shape[:2]
    marked = np.zeros(arms, bool)
    reaches = transitions > 0
    # An arm is unichain if some state can be reached from every state under both actions.
    suspects = np.flatnonzero(~np.any(reaches.all((1, 2)), axis=1))
    if states > _ENUMERATED or not suspects.size:
        return marked
    # A set of states is an integer, with a bit for each. It is closed if each of its states has an
    # action that stays within it.
    sets, bit = np.arange(2**states), 1 << np.arange(states)
    for chunk in np.array_split(suspects, 1 + suspects.size * sets.size // 2**21):
        support = reaches[chunk] @ bit
        closed = np.tile(sets > 0, (len(chunk), 1))
        for state in range(states):
            stays = ((support[:, state, :, None] & ~sets) == 0).any(1)
            closed &= stays | (sets & bit[state] == 0)
        holds_closed = closed.copy()
        for each in bit:
            holds_closed |= holds_closed[:, sets & ~each]
        marked[chunk] = (closed & holds_closed[:, ::-1]).any(1)  # reversed is the complement
    return marked


def _has_two_classes(chain: np.ndarray) -> bool:
    count, label = connected_components(chain > 0, connection="strong")
    source, target = np.nonzero(chain > 0)
    return count - len(np.unique(label[source[label[source] != label[target]]])) > 1


def trace(arm: Arm, discount: float) -> tuple[np.ndarray, bool] | None:
    """Follow the optimal policy as the charge rises, letting states turn active again.

    Return each state's charge above which resting stays optimal, and whether no state ever came
    back, in which case those are the Whittle indices. Return None for a multichain arm.
    """
    transitions, passive, active, span = arm
    states = len(passive)
    every, acting = np.arange(states), np.ones(states, bool)
    change = np.where(every == 0, 1 - span, discount * (transitions[:, 1] - transitions[:, 0]))
    tolerance = 1e-9 * max(np.abs(active).max(), np.abs(passive).max(), 1e-300)
    charge, indices, indexable = -np.inf, np.full(states, np.nan), True
    for _ in range(50 * states**2):
        chain = transitions[every, acting.astype(int)]
        if discount == 1 and _has_two_classes(chain):
            return None
        takes = np.where(acting, span, 1)[:, None]
        system = np.where(every == 0, takes, np.eye(states) - discount * chain)
        sides = np.column_stack([np.where(acting, active, passive), acting])
        future = change @ np.linalg.solve(system, sides)
        worth, work = active - passive + future[:, 0], 1 + future[:, 1]
        moving = np.where(acting, work > 1e-9, work < -1e-9)
        crossings = np.where(moving, worth / np.where(moving, work, 1), np.inf)
        if crossings.min() > charge + tolerance:
            # Every switch at this charge is made. A state that is indifferent from here counts
            # as resting; one that was resting and now prefers to act has come back.
            if np.isfinite(charge):
                resting = ~acting | ((np.abs(work) <= 1e-9) & (np.abs(worth) <= tolerance))
                indexable &= not (~resting & ~np.isnan(indices)).any()
                indices = np.where(resting, np.fmin(indices, charge), np.nan)
            charge = crossings.min()
            if np.isinf(charge):
                break
        acting[crossings.argmin()] ^= True
    # With average reward, acting can be better at any charge: the arm is then multichain.
    return None if np.isnan(indices).any() else (indices, indexable)
