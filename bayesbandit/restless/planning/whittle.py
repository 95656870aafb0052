"""`whittle_index`: exact Whittle indices for any batch of arms."""

import functools
import threading
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from bayesbandit.core import linalg
from bayesbandit.core.errors import InputError, check_array, check_number
from bayesbandit.core.precision import float64
from bayesbandit.restless.planning import degenerate, indices
from bayesbandit.restless.planning.cooldown import ONCE, Arm, cooled, read_cooldown
from bayesbandit.restless.planning.horizon import exact

_BATCH_CELLS = 2**18  # transition probabilities in one batch, so that it stays in cache
_SMALL = 8  # states, up to which calling LAPACK for each arm costs more than the solving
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


@functools.partial(jax.jit, static_argnums=4)
def _batch(
    transitions: Array, passive: Array, active: Array, discount: float, cooldown: int
) -> tuple:
    """The indices, whether any row is improper and, with a cooldown, the arms that it makes."""
    arms, states = transitions.shape[:2]
    if states == 2 and not cooldown:
        values = indices.two_states(transitions, passive, active, discount)
        path = indices.Charges(values, jnp.ones(arms, bool), jnp.zeros(arms, bool))
        return path, _improper(transitions).any(), None

    solve = linalg.solve if states <= _SMALL else jnp.linalg.solve

    def follow(*given: Array) -> tuple[indices.Charges, Arm]:
        arm = cooled(Arm(*given), discount, cooldown, solve)
        return indices.follow_path(arm, discount, solve), arm

    paid = (jnp.broadcast_to(each, (arms, states)) for each in (passive, active))
    path, made = jax.vmap(follow)(transitions, *paid)
    return path, _improper(transitions).any(), made if cooldown else None


_exact = jax.jit(exact, static_argnums=(5, 6))


def _batch_size(arms: int, cells: int) -> int:
    """Batches come in a few sizes, so that a new number of arms rarely compiles."""
    return min(8 ** -(-(arms - 1).bit_length() // 3), max(1, _BATCH_CELLS // cells))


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


def _check_horizon(horizon: ArrayLike) -> np.ndarray:
    array = check_array("horizon", horizon)
    if ((array < 1) | (array > indices.LONGEST) | (array % 1 > 0)).any():
        raise InputError(
            f"horizon must hold whole numbers from 1 to {indices.LONGEST:,}: the rounds left, "
            "this one included. Leave it out for arms that never leave."
        )
    return array.astype(int)


def _unending(
    given: np.ndarray, flat: np.ndarray, paid: list[np.ndarray], discount: float, cooldown: int
) -> WhittleIndex:
    arms, states = flat.shape[:2]
    values, size = np.empty((arms, states)), _batch_size(arms, 2 * states**2)
    indexable, doubtful = np.empty((2, arms), bool)
    made = []
    for start in range(0, arms, size):
        batch = [_padded(each, start, size) for each in (flat, *paid)]
        with _LAPACK:
            path, improper, cool = jax.block_until_ready(_batch(*batch, discount, cooldown))
        if improper:
            refuse_improper(given)
        made.append(cool)
        for whole, part in zip((values, indexable, doubtful), path, strict=True):
            whole[start : start + size] = np.asarray(part)[: arms - start]

    every = Arm(flat, paid[0], paid[1], np.ones(1))
    if cooldown and arms:
        every = Arm(*(np.concatenate(each)[:arms] for each in zip(*made, strict=True)))
    multichain = np.full(arms, discount == 1 and cooldown == ONCE)
    if discount == 1 and cooldown != ONCE:
        multichain = degenerate.multichain(every.transitions)
    for arm in np.flatnonzero((doubtful | ~indexable) & ~multichain):
        traced = degenerate.trace(Arm(*(each[arm % len(each)] for each in every)), discount)
        multichain[arm] = traced is None
        if traced is not None:
            values[arm], indexable[arm] = traced
    if multichain.any():
        values[multichain], indexable[multichain] = np.nan, False
    return WhittleIndex(values, indexable, multichain)


def _ending(
    flat: np.ndarray, paid: list[np.ndarray], discount: float, cooldown: int, left: np.ndarray
) -> WhittleIndex:
    arms, states = flat.shape[:2]
    values, indexable = np.empty((arms, states)), np.empty(arms, bool)
    sizes = 4 ** np.ceil(np.log2(left.clip(4)) / 2).astype(int)  # of the arrays, so few compile
    for longest in np.unique(sizes).tolist():
        alike = np.flatnonzero(sizes == longest)
        size = _batch_size(len(alike), 2 * longest * states**2)
        for start in range(0, len(alike), size):
            at = np.resize(alike[start : start + size], size)
            batch = [each[at % len(each)] for each in (flat, *paid)]
            rest = ONCE if cooldown >= longest else cooldown
            values[at], indexable[at] = _exact(*batch, discount, left[at], rest, longest)
    return WhittleIndex(values, indexable, np.zeros(arms, bool))


@float64
def whittle_index(
    transitions: ArrayLike,
    rewards: ArrayLike,
    discount: float = 0.9,
    active_rewards: ArrayLike | None = None,
    cooldown: int | str = 0,
    horizon: ArrayLike | None = None,
) -> WhittleIndex:
    """The charge on acting at which acting and resting are equally good, in each state.

    `transitions` is [..., state, action, next_state], with action 0 passive. `rewards` [..., state]
    is paid on the current state, and `active_rewards` replaces it when acting. The leading axes
    broadcast. A discount of 1 means average reward; a multichain arm then gets NaN and is flagged.
    A non-indexable arm is flagged, and gets the charge above which resting stays optimal.

    `cooldown` is the rounds of rest that follow each action, or "once". `horizon` [...] is the
    rounds of reward that are left, this one included. The index is that of an arm free to act.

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
    rest, left = read_cooldown(cooldown, "cooldown"), np.ones(())
    if horizon is not None:
        left = _check_horizon(horizon)
    leading = given.shape[:-3], passive.shape[:-1], active.shape[:-1], left.shape
    try:
        shape = np.broadcast_shapes(*leading)
    except ValueError:
        raise InputError(
            f"The leading axes of transitions {leading[0]} and of the rewards {leading[1]}, "
            f"{leading[2]}{f' and the horizon {leading[3]}' * bool(left.shape)} do not broadcast. "
            "Give each arm its own."
        ) from None
    flat = np.broadcast_to(given, (*shape, states, 2, states)).reshape(-1, states, 2, states)
    paid = [
        (each if each.size == states else np.broadcast_to(each, (*shape, states))).reshape(
            -1, states
        )
        for each in (passive, active)
    ]
    if horizon is None:
        values, indexable, multichain = _unending(given, flat, paid, discount, rest)
    else:
        refuse_improper(given)
        each = np.broadcast_to(left, shape).ravel()
        values, indexable, multichain = _ending(flat, paid, discount, rest, each)
    return WhittleIndex(
        values.reshape(*shape, states), indexable.reshape(shape), multichain.reshape(shape)
    )
