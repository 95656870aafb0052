"""Checking transition matrices [..., state, action, next_state], and what acting adds in them."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bayesbandit.core.errors import InputError

_SUM_TOLERANCE = 1e-6


def increments(transitions: Any, rewards: Any) -> Any:
    """Give I(s) [..., state], which is what acting adds to the next round's mean reward."""
    return ((transitions[..., 1, :] - transitions[..., 0, :]) * rewards).sum(-1)


def check_transitions(transitions: ArrayLike) -> np.ndarray:
    """Check the shape alone. `refuse_improper` checks the rows."""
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


def improper(transitions: Any) -> Any:
    """Mark the rows [..., state, action] that are not probabilities, or that hold NaN."""
    if transitions.shape[-1] == 2:  # spelled out, as a reduction over two numbers is slow
        one, other = transitions[..., 0], transitions[..., 1]
        return ~((abs(one + other - 1) <= _SUM_TOLERANCE) & (one >= -1e-12) & (other >= -1e-12))
    return ~((abs(transitions.sum(-1) - 1) <= _SUM_TOLERANCE) & (transitions.min(-1) >= -1e-12))


def refuse_improper(transitions: np.ndarray, subject: str = "") -> None:
    with np.errstate(invalid="ignore"):
        bad = np.argwhere(improper(transitions))
    if len(bad):
        *arm, state, action = bad[0].tolist()
        row = transitions[tuple(bad[0])]
        name = f"arm {arm[0] if len(arm) == 1 else tuple(arm) or 0}"
        raise InputError(
            f"{subject}The row of {name}, state {state}, action {action} is not a probability "
            f"distribution: {np.array2string(row, threshold=10)} sums to {row.sum():.7g}. "
            "Its entries must be 0 or more and sum to 1."
        )
