"""A log's moves, and what their pattern says of how the actions were chosen.

A *move* is one arm's state, the action then taken, and its state a round later.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

PERIODS = 60  # more rounds are merged with their neighbours
TENURES = np.array([0, 1, 2, 3, 5, 8, 12, 20])  # the rounds after joining at which stages begin


class Moves(NamedTuple):
    """Each field is [move], in order of arm and round."""

    arm: np.ndarray
    state: np.ndarray
    action: np.ndarray
    reached: np.ndarray  # the next state
    round: np.ndarray  # from 0; all 0 in a log with no times
    weight: np.ndarray  # 1, unless the log has propensities
    tenure: np.ndarray  # the arm's stage; all 0 unless arms joined at different times

    @property
    def period(self) -> np.ndarray:
        """Give the rounds, merged with their neighbours if they are many."""
        span = int(self.round.max()) + 1
        return self.round // math.ceil(span / PERIODS)

    @property
    def first(self) -> np.ndarray:
        """Mark each arm's first move."""
        return np.diff(self.arm, prepend=-1) != 0

    def where(self, kept: np.ndarray) -> "Moves":
        return Moves(*(each[kept] for each in self))

    def counts(self, arms: int, states: int, weight: np.ndarray | None = None) -> np.ndarray:
        """Count the moves, or sum their `weight`, as [arm, state, action, next_state]."""
        shape = (arms, states, 2, states)
        cells = np.ravel_multi_index((self.arm, self.state, self.action, self.reached), shape)
        return np.bincount(cells, weight, math.prod(shape)).reshape(shape)


@dataclasses.dataclass(frozen=True, kw_only=True)
class MoveLog:
    """This is all that the posterior of transitions needs of a log."""

    arms: list[str]
    states: list[str]  # in order of reward
    actions: list[str]  # passive, active
    rewards: np.ndarray  # [state]
    absorbing: np.ndarray  # [state]
    moves: Moves
    counts: np.ndarray  # [arm, state, action, next_state]
    current: np.ndarray  # [arm]: the last state seen, or -1
    tenure: np.ndarray  # [arm]: its stage in the log's last round
    covariates: np.ndarray  # [arm, covariate], standardised
    scaling: dict[str, Any]  # how the covariates were made, as a fit's settings store it
    randomised: bool  # whether the log has propensities

    @property
    def visits(self) -> np.ndarray:
        """Count the moves from each state."""
        return self.counts.sum((0, 2, 3))


def from_counts(counts: np.ndarray) -> Moves:
    """List the moves that were counted. They have no times."""
    cells = np.repeat(np.argwhere(counts), counts[counts > 0], axis=0)
    arm, state, action, reached = cells.T
    return Moves(arm, state, action, reached, 0 * arm, np.ones(len(cells)), 0 * arm)


def tenure_stages(since: np.ndarray, joined: np.ndarray) -> np.ndarray:
    """Give the stage that lies so many rounds `since` joining. It is 0 unless the rounds in which
    the arms `joined` differ."""
    if np.ptp(np.quantile(joined, [0.05, 0.95])) <= 1:
        return np.zeros(len(since), int)
    return np.searchsorted(TENURES, since, "right") - 1


def inverse_weights(moves: Moves, chances: np.ndarray) -> np.ndarray:
    """Weigh each move by 1/propensity, scaled so that the weights of each state and action add up
    to their effective number. A certain choice counts as an average one."""
    cell = 2 * moves.state + moves.action
    inverse = pd.Series(1 / chances).where(chances < 1)
    weight = (inverse / inverse.groupby(cell).transform("mean")).fillna(1).to_numpy()
    return weight * (np.bincount(cell, weight)[cell] / np.bincount(cell, weight**2)[cell])


def kept_to_one_action(moves: Moves) -> bool:
    """Say whether the arms form parallel groups: of those who were ever acted on, or else of those
    who ever rested, under a fifth were seen under the other action too."""
    rested, acted = (np.bincount(moves.arm, moves.action == action) > 0 for action in (0, 1))
    return bool((rested & acted).sum() < min(rested.sum(), acted.sum()) / 5)


def chosen_by_record(moves: Moves, rewards: np.ndarray) -> bool:
    """Say whether, within a state and round, the action clearly follows an arm's mean reward so
    far: by 4 standard errors, clustered by arm."""
    record = pd.Series(rewards[moves.state]).groupby(moves.arm)
    pair = pd.DataFrame({"record": record.cumsum() / (record.cumcount() + 1), "act": moves.action})
    pair -= pair.groupby([moves.state, moves.round]).transform("mean")
    by_arm = (pair["record"] * pair["act"]).groupby(moves.arm).sum()
    return bool(abs(by_arm.sum()) > 4 * by_arm.std() * len(by_arm) ** 0.5)
