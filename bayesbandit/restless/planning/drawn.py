"""The indices of many posterior draws, under a programme's rules. Every draw gets a number."""

from typing import NamedTuple

import jax
import numpy as np

from bayesbandit.core.precision import float64
from bayesbandit.restless.planning.cooldown import ONCE
from bayesbandit.restless.planning.indices import in_sight, ranking_until
from bayesbandit.restless.planning.whittle import whittle_index

NEARLY_ONE = 0.9999  # the discount that stands in for average reward where that has no answer
_BATCH_CELLS = 8_192
_JUDGED = 200  # draws × rounds left, of an arm that leaves, that are tested for indexability

_until = float64(jax.jit(ranking_until, static_argnums=4))


class Drawn(NamedTuple):
    transitions: np.ndarray  # [draw, arm, state, action, next_state]
    rewards: np.ndarray
    discount: float
    cooldown: int
    left: np.ndarray  # [arm]: rounds

    @property
    def rest(self) -> int | str:
        return "once" if self.cooldown == ONCE else self.cooldown


def _unending(drawn: Drawn, transitions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    values, indexable, multichain = whittle_index(
        transitions, drawn.rewards, drawn.discount, cooldown=drawn.rest
    )
    if (unknown := multichain | ~np.isfinite(values.sum(-1))).any():
        values[unknown] = whittle_index(
            transitions[unknown], drawn.rewards, NEARLY_ONE, cooldown=drawn.rest
        ).indices
    return values, indexable & ~unknown


def _ending(drawn: Drawn, arms: np.ndarray) -> np.ndarray:
    draws, _, states = drawn.transitions.shape[:3]
    flat = drawn.transitions.swapaxes(0, 1)[arms].reshape(-1, states, 2, states)
    left, size = drawn.left[arms].repeat(draws), max(_BATCH_CELLS // (2 * states**2), 16)
    discount, values = min(drawn.discount, NEARLY_ONE), np.empty((len(flat), states))
    for start in range(0, len(flat), size):
        at = np.arange(start, start + size).clip(max=len(flat) - 1)
        values[at] = _until(flat[at], drawn.rewards, discount, left[at], drawn.cooldown)
    return values.reshape(len(arms), draws, states).swapaxes(0, 1)


def _split(drawn: Drawn) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The indices, which draws are indexable where the end is out of sight, and the other arms."""
    near = in_sight(drawn.left, drawn.discount)
    ending = np.flatnonzero(near)[np.argsort(drawn.left[near])]  # a batch runs to its longest
    if not ending.size:
        return *_unending(drawn, drawn.transitions), ending
    values = np.empty(drawn.transitions.shape[:3])
    indexable = np.ones(values.shape[:2], bool)
    values[:, ~near], indexable[:, ~near] = _unending(drawn, drawn.transitions[:, ~near])
    values[:, ending] = _ending(drawn, ending)
    return values, indexable, ending


def ruled_indices(drawn: Drawn) -> np.ndarray:
    """[draw, arm, state]"""
    return _split(drawn)[0]


def judged_indices(drawn: Drawn) -> tuple[np.ndarray, np.ndarray]:
    """The same, and the share of each arm's draws that are indexable."""
    values, indexable, ending = _split(drawn)
    share = indexable.mean(0)
    if ending.size:
        left = drawn.left[ending].clip(1)
        some = np.linspace(0, len(values) - 1, max(_JUDGED // left.max(), 1)).astype(int)
        given = drawn.transitions[some][:, ending], drawn.rewards, min(drawn.discount, NEARLY_ONE)
        share[ending] = whittle_index(*given, cooldown=drawn.rest, horizon=left).indexable.mean(0)
    return values, share
