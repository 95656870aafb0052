"""The log's moves against what the posterior predicts for them.

Each check averages the next reward over moves that were picked by their past alone. Picking by
anything later, such as how often an arm ended up in a state, would fail a model that is right.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from bayesbandit.restless.inference.posterior import ArmPosterior
from bayesbandit.restless.reading.log import RestlessLog
from bayesbandit.results.intervals import interval, number
from bayesbandit.transitions.moves import Moves

_CELLS, _DRAWS, _STATES = 40_000, 200, 4  # of the moves checked × states; the states checked
_FAILED, _MATTERS = 3.5, 0.015  # standard deviations, and a share of the rewards' range


def predicted(
    posterior: ArmPosterior,
    log: RestlessLog,
    at: np.ndarray,
    draws: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """[draw, move, next_state]: the chances of the moves `at`, each in its own round."""
    moves, period = log.moves.where(at), log.moves.period[at]
    pieces = min(len(draws), 1 + len(draws) * len(at) * len(log.states) // 10**6)
    return np.concatenate(
        [posterior.chances(some, moves, period, rng) for some in np.array_split(draws, pieces)]
    )


def replicated(chances: np.ndarray, rewards: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """[...]: the next rewards of other such moves."""
    return rewards[(chances.cumsum(-1)[..., :-1] < rng.random((*chances.shape[:-1], 1))).sum(-1)]


def _groups(log: RestlessLog, moves: Moves) -> Iterator[tuple[str, np.ndarray, str]]:
    """Some moves, in words and as a mask, and what a miss there means."""
    for state in np.sort(np.argsort(-np.bincount(moves.state), kind="stable")[:_STATES]):
        for action, name in enumerate(log.actions):
            yield (
                f"from state {log.states[state]}, action {name}",
                (moves.state == state) & (moves.action == action),
                "The prior may not suit this log.",
            )
    follows = np.append(False, (np.diff(moves.arm) == 0) & (np.diff(moves.round) == 1))
    memory = "The next state depends on more than the present one: put recent history in the state."
    for words, sign in (("better", 1), ("worse", -1)):
        changed = follows & (sign * (moves.state - np.roll(moves.state, 1)) > 0)
        yield f"just after a move to a {words} state", changed, memory
    for action, words in enumerate(("resting", "acting")):
        yield (
            f"on {words}, a round after acting",
            follows & (np.roll(moves.action, 1) == 1) & (moves.action == action),
            "An action's effect lingers or tires: put the last action in the state.",
        )
    late = moves.round > 2 / 3 * moves.round.max()
    for words, when in (("first", moves.round < moves.round.max() / 3), ("last", late)):
        yield (
            f"on acting, in the {words} third of the log",
            when & (moves.action == 1),
            "The effect may change with time, and the fit uses its average.",
        )


def check(log: RestlessLog, posterior: ArmPosterior, seed: int) -> tuple[pd.DataFrame, list[str]]:
    """The table of checks, and warnings for those that clearly fail."""
    rng, arm = np.random.default_rng(seed), log.moves.arm
    order = rng.permutation(len(log.arms))[arm]
    at = np.sort(np.argsort(order, kind="stable")[: _CELLS // len(log.states)])
    moves, draws = log.moves.where(at), np.arange(0, posterior.stored, posterior.stored // _DRAWS)
    again = replicated(predicted(posterior, log, at, draws, rng), log.rewards, rng)
    rows, failed = [], dict[str, tuple[float, str]]()
    for words, chosen, meaning in _groups(log, moves):
        if chosen.sum() < 5:
            continue
        weight = moves.weight * chosen / (moves.weight @ chosen)
        seen, means = log.rewards[moves.reached] @ weight, again @ weight
        rows.append((f"Mean next reward {words}", seen, *interval(means)[1:]))
        miss = abs(seen - means.mean())
        size = miss / (means.std() + 1e-12)
        matters = miss > _MATTERS * np.ptp(log.rewards)
        if matters and size > max(_FAILED, failed.get(meaning, (0,))[0]):
            warning = (
                "The model misses a pattern in the log, so the indices and the gain may be off. "
                f"The mean next reward {words} is {number(seen)}, where it predicts "
                f"{interval(means)}. {meaning}"
            )
            failed[meaning] = size, warning
    table = pd.DataFrame(rows, columns=["check", "observed", "lower", "upper"])
    table = table.astype({"check": "str", "observed": float, "lower": float, "upper": float})
    return table, [text for _, text in failed.values()]
