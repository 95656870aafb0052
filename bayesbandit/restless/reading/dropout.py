"""How people drop out of a log: into states that nobody leaves, or by missing rounds."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import special

from bayesbandit.core.errors import InputError, listing
from bayesbandit.results.intervals import chance
from bayesbandit.tables.table import Table

_LEAVERS, _STAYS = 3, 30  # either shows that a state which nobody leaves is absorbing


def find_absorbing(
    table: Table,
    states: Sequence[str],
    named: list[int],
    state: np.ndarray,
    reached: np.ndarray,
    stops: np.ndarray,
) -> np.ndarray:
    """Mark the absorbing states: those that the user `named`, and those that the log shows.

    `state` and `reached` are of every move seen, and `stops` are the states in which arms' rows
    stop before the log does.
    """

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
    """Warn if whether the next round is `lost` clearly depends on the row's state."""
    size = np.bincount(state)
    if not 0 < lost.sum() < len(lost) or np.count_nonzero(size) < 2:
        return []
    rate, overall = pd.Series(lost).groupby(state).mean(), lost.mean()
    chi_square = (size[rate.index] * (rate - overall) ** 2).sum() / (overall * (1 - overall))
    common = rate[size[rate.index] >= 20]
    large = common.max() > 1.5 * common.min() + 0.01
    if special.chdtrc(len(rate) - 1, chi_square) > 0.001 or not large:
        return []
    most, least = common.idxmax(), common.idxmin()
    return [
        f"Missing rounds depend on the state: the next round is missing {chance(rate[most])} of "
        f"the time after {states[most]!r}, and {chance(rate[least])} after {states[least]!r}. The "
        "fit assumes that they do not, so its chances may be biased. To make it a state, add a row "
        "with the state 'missing' for each such round, and give --state-reward missing=X."
    ]
