"""`whittle_index`: exact Whittle indices for any batch of arms."""

import functools
import math
import threading
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from bayesbandit.core import linalg
from bayesbandit.core.errors import InputError, check_array, check_number
from bayesbandit.core.precision import float64
from bayesbandit.restless.planning import degenerate, indices
from bayesbandit.restless.planning.cooldown import ONCE, Arm, read_cooldown, with_cooldown
from bayesbandit.restless.planning.horizon import exact
from bayesbandit.transitions.matrices import check_transitions, improper, refuse_improper

_BATCH_CELLS = 2**18  # transition probabilities in one batch, so that it stays in cache
_SMALL = 8  # states, up to which calling LAPACK for each arm costs more than the solving
_LAPACK = threading.Lock()  # one batch at a time: core/linalg.py says why


class WhittleIndex(NamedTuple):
    """This is the result of `whittle_index`."""

    indices: np.ndarray  # [..., state]; NaN for a multichain arm
    indexable: np.ndarray  # [...]
    multichain: np.ndarray  # [...]; only ever true with discount=1


@functools.partial(jax.jit, static_argnums=4)
def _batch(
    transitions: Array, passive: Array, active: Array, discount: float, cooldown: int
) -> tuple:
    """Give the indices, whether any row is improper and, with a cooldown, the cooled arms."""
    arms, states = transitions.shape[:2]
    if states == 2 and not cooldown:
        values = indices.two_states(transitions, passive, active, discount)
        path = indices.Charges(values, jnp.ones(arms, bool), jnp.zeros(arms, bool))
        return path, improper(transitions).any(), None

    solve = linalg.solve if states <= _SMALL else jnp.linalg.solve

    def follow(*given: Array) -> tuple[indices.Charges, Arm]:
        arm = with_cooldown(Arm(*given), discount, cooldown, solve)
        return indices.follow_path(arm, discount, solve), arm

    paid = (jnp.broadcast_to(each, (arms, states)) for each in (passive, active))
    path, cooled_arms = jax.vmap(follow)(transitions, *paid)
    return path, improper(transitions).any(), cooled_arms if cooldown else None


_exact = jax.jit(exact, static_argnums=(5, 6))


def _batch_size(arms: int, cells: int) -> int:
    """Round up to a power of 8, so that a new number of arms rarely compiles anything."""
    power = math.ceil((arms - 1).bit_length() / 3)
    return min(8**power, max(1, _BATCH_CELLS // cells))


def _padded(array: np.ndarray, start: int, size: int) -> np.ndarray:
    """Give one batch, repeated to fill its size. An array with one row is shared by all arms."""
    if len(array) == 1:
        return array
    part = array[start : start + size]
    return part if len(part) == size else np.resize(part, (size, *part.shape[1:]))


def _check_rewards(name: str, rewards: ArrayLike, states: int) -> np.ndarray:
    array = check_array(name, rewards)
    if array.shape[-1:] != (states,):
        raise InputError(
            f"{name} must have shape [..., {states}], one for each state, not {array.shape}."
        )
    return array


def _check_horizon(horizon: ArrayLike) -> np.ndarray:
    array = check_array("horizon", horizon)
    if ((array < 1) | (array > indices.LONGEST) | (array % 1 > 0)).any():
        raise InputError(
            f"horizon must hold whole numbers from 1 to {indices.LONGEST:,}: the rounds left, "
            "this one included. Leave it out for arms that never leave."
        )
    return array.astype(int)


def _unending(given: np.ndarray, arms: Arm, discount: float, cooldown: int) -> WhittleIndex:
    """Give the indices of arms that never leave. An error names the arm by its place in `given`."""
    count, states = arms.transitions.shape[:2]
    size = _batch_size(count, 2 * states**2)
    values = np.empty((count, states))
    indexable, doubtful = np.empty((2, count), bool)
    cooled_batches = []
    for start in range(0, count, size):
        batch = [_padded(each, start, size) for each in arms[:3]]
        with _LAPACK:
            path, refused, cooled_batch = jax.block_until_ready(_batch(*batch, discount, cooldown))
        if refused:
            refuse_improper(given)
        cooled_batches.append(cooled_batch)
        for whole, part in zip((values, indexable, doubtful), path, strict=True):
            whole[start : start + size] = np.asarray(part)[: count - start]

    # The few arms that the quick path cannot settle are traced one at a time.
    if cooldown and count:
        arms = Arm(*(np.concatenate(each)[:count] for each in zip(*cooled_batches, strict=True)))
    multichain = np.full(count, discount == 1 and cooldown == ONCE)
    if discount == 1 and cooldown != ONCE:
        multichain = degenerate.multichain(arms.transitions)
    for at in np.flatnonzero((doubtful | ~indexable) & ~multichain):
        traced = degenerate.trace(Arm(*(each[at % len(each)] for each in arms)), discount)
        multichain[at] = traced is None
        if traced is not None:
            values[at], indexable[at] = traced
    if multichain.any():
        values[multichain], indexable[multichain] = np.nan, False
    return WhittleIndex(values, indexable, multichain)


def _ending(arms: Arm, discount: float, cooldown: int, left: np.ndarray) -> WhittleIndex:
    """Give the indices of arms that have so many rounds `left`."""
    count, states = arms.transitions.shape[:2]
    values, indexable = np.empty((count, states)), np.empty(count, bool)
    room = 4 ** np.ceil(np.log2(left.clip(4)) / 2).astype(int)  # powers of 4, so that few compile
    for longest in np.unique(room).tolist():
        alike = np.flatnonzero(room == longest)
        size = _batch_size(len(alike), 2 * longest * states**2)
        rest = ONCE if cooldown >= longest else cooldown
        for start in range(0, len(alike), size):
            at = np.resize(alike[start : start + size], size)
            batch = [each[at % len(each)] for each in arms[:3]]
            values[at], indexable[at] = _exact(*batch, discount, left[at], rest, longest)
    return WhittleIndex(values, indexable, np.zeros(count, bool))


@float64
def whittle_index(
    transitions: ArrayLike,
    rewards: ArrayLike,
    discount: float = 0.9,
    active_rewards: ArrayLike | None = None,
    cooldown: int | str = 0,
    horizon: ArrayLike | None = None,
) -> WhittleIndex:
    """Compute exact Whittle indices, for one arm or for any batch of them.

    A state's index is the charge on acting at which acting and resting are equally good there. The
    leading axes of the arguments broadcast against each other.

    Parameters
    ----------
    transitions
        The chances, as [..., state, action, next_state], where action 0 is passive.
    rewards
        The reward [..., state] that is paid on the current state.
    discount
        The worth of the next round against this one; 1 means average reward.
    active_rewards
        What is paid in place of `rewards` when acting.
    cooldown
        The rounds of rest that follow each action, or "once". The index is that of an arm which is
        free to act.
    horizon
        The rounds of reward [...] that are left, this one included. By default there is no end.

    Returns
    -------
    indices : numpy.ndarray
        The indices, as [..., state].
    indexable : numpy.ndarray
        Whether each arm is indexable. One that is not gets the charge above which resting stays
        optimal.
    multichain : numpy.ndarray
        Whether some policy splits the arm's states into two closed classes, so that its indices are
        NaN. This is only ever true with average reward.

    Examples
    --------
    >>> from bayesbandit.restless import whittle_index
    >>> arm = [[[0.8, 0.2], [0.3, 0.7]], [[0.4, 0.6], [0.1, 0.9]]]
    >>> whittle_index(arm, [0, 1]).indices.round(6).tolist()
    [0.703125, 0.329268]
    >>> whittle_index(arm, [0, 1], horizon=2).indices.round(6).tolist()
    [0.45, 0.27]
    """
    given, discount = check_transitions(transitions), check_number("discount", discount, 0, 1)
    states = given.shape[-1]
    passive = _check_rewards("rewards", rewards, states)
    active = passive
    if active_rewards is not None:
        active = _check_rewards("active_rewards", active_rewards, states)
    rest = read_cooldown(cooldown, "cooldown")
    left = np.ones(()) if horizon is None else _check_horizon(horizon)
    leading = given.shape[:-3], passive.shape[:-1], active.shape[:-1], left.shape
    try:
        shape = np.broadcast_shapes(*leading)
    except ValueError:
        of_horizon = f" and the horizon {left.shape}" if left.shape else ""
        raise InputError(
            f"The leading axes of transitions {leading[0]} and of the rewards {leading[1]}, "
            f"{leading[2]}{of_horizon} do not broadcast. Give each arm its own."
        ) from None

    def by_arm(paid: np.ndarray) -> np.ndarray:
        """Give a row of rewards for each arm, or one row if all share it."""
        whole = paid if paid.size == states else np.broadcast_to(paid, (*shape, states))
        return whole.reshape(-1, states)

    flat = np.broadcast_to(given, (*shape, states, 2, states)).reshape(-1, states, 2, states)
    arms = Arm(flat, by_arm(passive), by_arm(active), span=np.ones(1))
    if horizon is None:
        values, indexable, multichain = _unending(given, arms, discount, rest)
    else:
        refuse_improper(given)
        left = np.broadcast_to(left, shape).ravel()
        values, indexable, multichain = _ending(arms, discount, rest, left)
    return WhittleIndex(
        values.reshape(*shape, states), indexable.reshape(shape), multichain.reshape(shape)
    )
