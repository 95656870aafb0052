"""The log's moves against what the posterior predicts for them.

Each check averages the next reward over moves that were picked by their past alone. Picking by
anything later, such as how often an arm ended up in a state, would fail a model that is right.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesbandit.results.doubts import Doubt, Gravity
from bayesbandit.results.intervals import interval, number
from bayesbandit.transitions.moves import MoveLog, Moves
from bayesbandit.transitions.posterior import TransitionPosterior

_CELLS, _DRAWS = 40_000, 200  # the most moves × states that are checked, and the draws of each
_STATES = 4  # the commonest, which are checked one by one
_FAILED, _MATTERS = 3.5, 0.015  # standard deviations, and a share of the rewards' range


def predicted(
    posterior: TransitionPosterior,
    log: MoveLog,
    at: np.ndarray,
    draws: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """Draw the chances [draw, move, next_state] of the moves `at`, each in its own round."""
    moves, period = log.moves.where(at), log.moves.period[at]
    pieces = min(len(draws), 1 + len(draws) * len(at) * len(log.states) // 10**6)
    return np.concatenate(
        [posterior.of_moves(some, moves, period, rng) for some in np.array_split(draws, pieces)]
    )


def replicated(chances: np.ndarray, rewards: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draw the next rewards of moves that have these chances [..., next_state]."""
    return rewards[(chances.cumsum(-1)[..., :-1] < rng.random((*chances.shape[:-1], 1))).sum(-1)]


class _Check(NamedTuple):
    words: str  # which describe its moves
    chosen: np.ndarray  # [move]
    meaning: str  # of a miss there, and its cure


def _checks(log: MoveLog, moves: Moves) -> Iterator[_Check]:
    meaning = "The prior may not suit this log: fit with the default one, or widen yours."
    for state in np.sort(np.argsort(-np.bincount(moves.state), kind="stable")[:_STATES]):
        for action, name in enumerate(log.actions):
            chosen = (moves.state == state) & (moves.action == action)
            yield _Check(f"from state {log.states[state]}, action {name}", chosen, meaning)

    follows = np.append(False, (np.diff(moves.arm) == 0) & (np.diff(moves.round) == 1))
    change = moves.state - np.roll(moves.state, 1)
    meaning = (
        "The next state depends on more than the present one: put recent history in the state."
    )
    yield _Check("just after a move to a better state", follows & (change > 0), meaning)
    yield _Check("just after a move to a worse state", follows & (change < 0), meaning)

    acting = moves.action == 1
    after_acting = follows & np.roll(acting, 1)
    meaning = "An action's effect lingers or tires: put the last action in the state."
    yield _Check("when a rest follows an action", after_acting & ~acting, meaning)
    yield _Check("when one action follows another", after_acting & acting, meaning)

    early, late = moves.round < moves.round.max() / 3, moves.round > 2 / 3 * moves.round.max()
    meaning = "The effect may change with time: fit the latest rounds alone."
    yield _Check("on acting, in the first third of the log", early & acting, meaning)
    yield _Check("on acting, in the last third of the log", late & acting, meaning)


def check(
    log: MoveLog, posterior: TransitionPosterior, seed: int
) -> tuple[pd.DataFrame, list[Doubt]]:
    """Give the table of checks, and a warning for the worst clear failure of each kind."""
    rng = np.random.default_rng(seed)
    shuffled_arm = rng.permutation(len(log.arms))[log.moves.arm]
    at = np.sort(np.argsort(shuffled_arm, kind="stable")[: _CELLS // len(log.states)])
    moves = log.moves.where(at)
    draws = np.arange(0, posterior.stored, posterior.stored // _DRAWS)
    replicates = replicated(predicted(posterior, log, at, draws, rng), log.rewards, rng)
    rows, warnings = [], {}
    worst: dict[str, float] = {}
    for words, chosen, meaning in _checks(log, moves):
        if chosen.sum() < 5:
            continue
        weight = moves.weight * chosen / (moves.weight @ chosen)
        observed, expected = log.rewards[moves.reached] @ weight, replicates @ weight
        rows.append((f"Mean next reward {words}", observed, *interval(expected)[1:]))
        miss = abs(observed - expected.mean())
        z = miss / (expected.std() + 1e-12)
        if miss > _MATTERS * np.ptp(log.rewards) and z > worst.get(meaning, _FAILED):
            worst[meaning] = z
            warnings[meaning] = Doubt(
                Gravity.MODEL,
                "The model misses a pattern in the log.",
                meaning,
                f"The mean next reward {words} is {number(observed)}, where it predicts "
                f"{interval(expected)}.",
            )
    types = {"check": "str", "observed": "float", "lower": "float", "upper": "float"}
    return pd.DataFrame(rows, columns=list(types)).astype(types), list(warnings.values())
