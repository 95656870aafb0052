"""A restless log's moves, and what their pattern says of the programme."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from bayesbandit.core.errors import InputError, listing
from bayesbandit.results.intervals import chance
from bayesbandit.tables.assignment import certain_choices, mislogged
from bayesbandit.tables.table import Table

PERIODS = 60  # more rounds are merged with their neighbours
TENURES = np.array([0, 1, 2, 3, 5, 8, 12, 20])  # the rounds after joining at which stages begin
_LEAVERS, _STAYS = 3, 30  # either shows that a state which nobody leaves is absorbing


class Moves(NamedTuple):
    """Each [move], in order of arm and round."""

    arm: np.ndarray
    state: np.ndarray
    action: np.ndarray
    reached: np.ndarray
    round: np.ndarray  # from 0; all 0 in a log with no times
    weight: np.ndarray  # 1, unless the log has propensities
    tenure: np.ndarray  # the arm's stage; all 0 unless arms joined at different times

    @property
    def period(self) -> np.ndarray:
        """Rounds, merged if they are many."""
        span = int(self.round.max()) + 1
        return self.round // -(-span // PERIODS)

    def where(self, kept: np.ndarray) -> "Moves":
        return Moves(*(each[kept] for each in self))

    def counts(self, arms: int, states: int, weight: np.ndarray | None = None) -> np.ndarray:
        """[arm, state, action, next_state]"""
        shape = (arms, states, 2, states)
        cells = np.ravel_multi_index((self.arm, self.state, self.action, self.reached), shape)
        return np.bincount(cells, weight, int(np.prod(shape))).reshape(shape)


def from_counts(counts: np.ndarray) -> Moves:
    """With no times."""
    cells = np.repeat(np.argwhere(counts), counts[counts > 0], axis=0)
    arm, state, action, reached = cells.T
    return Moves(arm, state, action, reached, 0 * arm, np.ones(len(cells)), 0 * arm)


def kept_to_one_action(moves: Moves) -> bool:
    """Whether the arms form parallel groups: of those who were ever acted on, or else of those who
    ever rested, under a fifth were seen under the other action too."""
    rested, acted = (np.bincount(moves.arm, moves.action == action) > 0 for action in (0, 1))
    return bool((rested & acted).sum() < min(rested.sum(), acted.sum()) / 5)


def tenure_stages(since: np.ndarray, joined: np.ndarray) -> np.ndarray:
    """Of so many rounds `since` joining, given the round in which each arm `joined`."""
    staggered = np.ptp(np.quantile(joined, [0.05, 0.95])) > 1
    return (np.searchsorted(TENURES, since, "right") - 1) * staggered


def find_absorbing(
    table: Table,
    states: Sequence[str],
    named: list[int],
    state: np.ndarray,
    reached: np.ndarray,
    stops: np.ndarray,
) -> np.ndarray:
    """[state]. `state` and `reached` are of every move seen, and `stops` the states in which arms'
    rows stop before the log does."""

    def tally(values: np.ndarray) -> np.ndarray:
        return np.bincount(values, minlength=len(states))

    out, entered = tally(state[state != reached]), tally(reached[state != reached])
    for at in named:
        if out[at]:
            raise InputError(
                f"State {states[at]!r} cannot be absorbing: the log has {out[at]:,} moves out of "
                "it. Remove those rows, or leave it out of --absorbing."
            )
    absorbing = (out == 0) & (entered > 0) & ((tally(stops) >= _LEAVERS) | (tally(state) >= _STAYS))
    absorbing[named] = False
    if absorbing.any():
        table.notes.append(
            f"Nobody is seen to move on from state {listing(np.array(states)[absorbing])}, so it "
            "was taken to be absorbing: arms there have index 0, and are never listed. Confirm "
            "that with --absorbing. If they can come back, add the rows that show it."
        )
    absorbing[named] = True
    return absorbing


def missing_by_state(states: Sequence[str], state: np.ndarray, lost: np.ndarray) -> list[str]:
    """A warning if whether the next round is `lost` depends on the row's state."""
    size = np.bincount(state)
    if not 0 < lost.sum() < len(lost) or np.count_nonzero(size) < 2:
        return []
    rate, overall = pd.Series(lost).groupby(state).mean(), lost.mean()
    misfit = (size[rate.index] * (rate - overall) ** 2).sum() / (overall * (1 - overall))
    common = rate[size[rate.index] >= 20]
    if (
        special.chdtrc(len(rate) - 1, misfit) > 0.001
        or not common.max() > 1.5 * common.min() + 0.01
    ):
        return []
    most, least = common.idxmax(), common.idxmin()
    return [
        f"Missing rounds depend on the state: the next round is missing {chance(rate[most])} of "
        f"the time after {states[most]!r}, and {chance(rate[least])} after {states[least]!r}. The "
        "fit assumes that they do not, so its chances may be biased. To make it a state, add a row "
        "with the state 'missing' for each such round, and give --state-reward missing=X."
    ]


def randomised(
    table: Table, moved: np.ndarray, action: np.ndarray, chances: np.ndarray, time: np.ndarray
) -> np.ndarray:
    """The rows to keep. A certain choice has nothing to be compared with, so such rows go, unless
    the rest lack one of the actions."""
    table.leave_out(moved & np.isnan(chances), "with no propensity")
    moved = moved & ~np.isnan(chances)
    table.notes += mislogged(chances[moved], action[moved] == 0, time[moved])
    left = moved & (chances < 1)
    needed = np.bincount(action[left], minlength=2).min() < min(20, moved.sum() / 20)
    return certain_choices(table, moved, chances, needed)


def inverse_weights(moves: Moves, chances: np.ndarray) -> np.ndarray:
    """1/propensity, scaled in each state and action to add up to the moves that they are worth.
    A certain choice counts as an average one."""
    cell, inverse = 2 * moves.state + moves.action, pd.Series(1 / chances).where(chances < 1)
    weight = (inverse / inverse.groupby(cell).transform("mean")).fillna(1).to_numpy()
    return weight * (np.bincount(cell, weight)[cell] / np.bincount(cell, weight**2)[cell])


def chosen_by_record(moves: Moves, rewards: np.ndarray) -> bool:
    """Whether, within a state and round, the action clearly follows an arm's mean reward so far."""
    record = pd.Series(rewards[moves.state]).groupby(moves.arm)
    pair = pd.DataFrame({"record": record.cumsum() / (record.cumcount() + 1), "act": moves.action})
    pair -= pair.groupby([moves.state, moves.round]).transform("mean")
    by_arm = (pair["record"] * pair["act"]).groupby(moves.arm).sum()
    return bool(abs(by_arm.sum()) > 4 * by_arm.std() * len(by_arm) ** 0.5)
