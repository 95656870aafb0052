"""`whittle_index`: exact Whittle indices for any batch of arms."""

import functools
import threading
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from bayesbandit.core.errors import InputError, check_array, check_number
from bayesbandit.core.precision import float64
from bayesbandit.restless.planning import degenerate, indices

_BATCH_CELLS = 2**17  # transition probabilities in one batch, so that it stays in cache
_SUM_TOLERANCE = 1e-6
_LAPACK = threading.Lock()  # one batch at a time: core/linalg.py says why


class WhittleIndex(NamedTuple):
    indices: np.ndarray  # [..., state]; NaN for a multichain arm
    indexable: np.ndarray  # [...]
    multichain: np.ndarray  # [...]; only ever true with discount=1


def _improper(transitions: Any) -> Any:
    """[..., state, action]: rows that are not probabilities. NaN counts."""
    if transitions.shape[-1] == 2:  # spelled out, as a reduction over two numbers is slow
        one, other = transitions[..., 0], transitions[..., 1]
        return ~((abs(one + other - 1) <= _SUM_TOLERANCE) & (one >= -1e-12) & (other >= -1e-12))
    return ~((abs(transitions.sum(-1) - 1) <= _SUM_TOLERANCE) & (transitions.min(-1) >= -1e-12))


@jax.jit
def _batch(transitions: Array, passive: Array, active: Array, discount: float) -> tuple:
    arms, states = transitions.shape[:2]
    if states == 2:
        values = indices.two_states(transitions, passive, active, discount)
        path = indices.Charges(values, jnp.ones(arms, bool), jnp.zeros(arms, bool))
    else:
        passive, active = (jnp.broadcast_to(each, (arms, states)) for each in (passive, active))
        follow = functools.partial(indices.follow_path, solve=jnp.linalg.solve)
        path = jax.vmap(follow, (0, 0, 0, None))(transitions, passive, active, discount)
    return path, _improper(transitions).any()


def _padded(array: np.ndarray, start: int, size: int) -> np.ndarray:
    """One batch. An array with one row is shared by all arms."""
    if len(array) == 1:
        return array
    part = array[start : start + size]
    return part if len(part) == size else np.resize(part, (size, *part.shape[1:]))


def check_transitions(transitions: ArrayLike) -> np.ndarray:
    """The shape alone. `refuse_improper` checks the rows."""
    try:
        array = np.asarray(transitions, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"transitions must be a rectangular array of numbers: {error}") from None
    if array.ndim < 3 or array.shape[-2] != 2 or not 0 < array.shape[-1] == array.shape[-3]:
        raise InputError(
            "transitions must have shape [..., state, action, next_state], with action 0 passive "
            f"and 1 active, not {array.shape}."
        )
    return array


def refuse_improper(transitions: np.ndarray, subject: str = "") -> None:
    with np.errstate(invalid="ignore"):
        bad = np.argwhere(_improper(transitions))
    if len(bad):
        *arm, state, action = bad[0].tolist()
        row = transitions[tuple(bad[0])]
        name = f"arm {arm[0] if len(arm) == 1 else tuple(arm) or 0}"
        raise InputError(
            f"{subject}The row of {name}, state {state}, action {action} is not a probability "
            f"distribution: {np.array2string(row, threshold=10)} sums to {row.sum():.7g}. "
            "Its entries must be 0 or more and sum to 1."
        )


def _check_rewards(name: str, rewards: ArrayLike, states: int) -> np.ndarray:
    array = check_array(name, rewards)
    if array.shape[-1:] != (states,):
        raise InputError(
            f"{name} must have shape [..., {states}], one for each state, not {array.shape}."
        )
    return array


@float64
def whittle_index(
    transitions: ArrayLike,
    rewards: ArrayLike,
    discount: float = 0.9,
    active_rewards: ArrayLike | None = None,
) -> WhittleIndex:
    """The charge on acting at which acting and resting are equally good, in each state.

    `transitions` is [..., state, action, next_state], with action 0 passive. `rewards` [..., state]
    is paid on the current state, and `active_rewards` replaces it when acting. The leading axes
    broadcast. A discount of 1 means average reward; a multichain arm then gets NaN and is flagged.
    A non-indexable arm is flagged, and gets the charge above which resting stays optimal.

    >>> arm = [[[0.8, 0.2], [0.3, 0.7]], [[0.4, 0.6], [0.1, 0.9]]]
    >>> whittle_index(arm, [0, 1]).indices.round(6).tolist()
    [0.703125, 0.329268]
    """
    given, discount = check_transitions(transitions), check_number("discount", discount, 0, 1)
    states = given.shape[-1]
    passive = _check_rewards("rewards", rewards, states)
    active = passive
    if active_rewards is not None:
        active = _check_rewards("active_rewards", active_rewards, states)
    try:
        shape = np.broadcast_shapes(given.shape[:-3], passive.shape[:-1], active.shape[:-1])
    except ValueError:
        raise InputError(
            f"The leading axes of transitions {given.shape[:-3]} and of the rewards "
            f"{passive.shape[:-1]}, {active.shape[:-1]} do not broadcast. Give each arm its own."
        ) from None
    flat = np.broadcast_to(given, (*shape, states, 2, states)).reshape(-1, states, 2, states)
    paid = [
        (each if each.size == states else np.broadcast_to(each, (*shape, states))).reshape(
            -1, states
        )
        for each in (passive, active)
    ]
    arms = len(flat)
    values = np.empty((arms, states))
    indexable, doubtful = np.empty((2, arms), bool)
    # Batches come in a few sizes, so that a new number of arms rarely compiles.
    size = min(8 ** -(-(arms - 1).bit_length() // 3), max(1, _BATCH_CELLS // (2 * states**2)))
    for start in range(0, arms, size):
        batch = [_padded(each, start, size) for each in (flat, *paid)]
        with _LAPACK:
            path, improper = jax.block_until_ready(_batch(*batch, discount))
        if improper:
            refuse_improper(given)
        for whole, part in zip((values, indexable, doubtful), path, strict=True):
            whole[start : start + size] = np.asarray(part)[: arms - start]

    multichain = degenerate.multichain(flat) if discount == 1 else np.zeros(arms, bool)
    for arm in np.flatnonzero((doubtful | ~indexable) & ~multichain):
        resting, acting = (each[arm % len(each)] for each in paid)
        traced = degenerate.trace(flat[arm], resting, acting, discount)
        multichain[arm] = traced is None
        if traced is not None:
            values[arm], indexable[arm] = traced
    if multichain.any():
        values[multichain], indexable[multichain] = np.nan, False
    return WhittleIndex(
        values.reshape(*shape, states), indexable.reshape(shape), multichain.reshape(shape)
    )
