"""What the list of each number of calls adds over no calls, and what one more call would add.

A larger budget only lengthens the list. So one queue, made from the mean indices, holds the lists
of all budgets, and running totals along it score them all in each draw.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesbandit.restless.planning.lists import call_list
from bayesbandit.restless.reading.programme import Programme
from bayesbandit.results.intervals import interval

_FEW = 200  # arms, up to which every budget has a row
_EVEN_STEPS, _GROWING_STEPS = 50, 20  # of the grid for more, where the latter cover small budgets


class Queue(NamedTuple):
    """This holds the order in which a growing budget takes the arms, and the budgets to score."""

    arms: np.ndarray
    budgets: np.ndarray

    @property
    def calls(self) -> np.ndarray:
        """Give the length of each budget's list."""
        return np.minimum(self.budgets, len(self.arms))

    def score(self, values: np.ndarray) -> np.ndarray:
        """Sum `values` [draw, arm] over each list, and give the value of the next arm in the queue.

        The result is [draw, sum or next, budget]. Past the queue's end, the next value is 0.
        """
        queued = np.pad(values[:, self.arms], ((0, 0), (1, 1)))
        sums = queued.cumsum(1, dtype=float)
        return np.stack([sums[:, self.calls], queued[:, self.calls + 1]], 1)


def _grid(most: int) -> np.ndarray:
    if most <= _FEW:
        return np.arange(most + 1)
    even, growing = np.linspace(0, most, _EVEN_STEPS + 1), np.geomspace(1, most, _GROWING_STEPS)
    return np.append(even, growing).round().astype(int)


def queue_of(
    index: np.ndarray, eligible: np.ndarray, rules: Programme, budget: int, seed: int
) -> Queue:
    """Queue those whom the quotas take, and then the others by their mean `index`.

    Ties fall as on the list of the fit's own `budget`. No list has a budget below the quotas' sum.
    """
    least = sum(rules.quota)
    owed = 0 if rules.quotas is None else int(rules.quotas.owed(eligible).sum())
    by_quota, listed, ever = (
        call_list(index, eligible, calls, seed, rules.quotas, rules.cost)
        for calls in (owed, budget, max(len(index), least))
    )
    order = np.lexsort((-index, ~listed, ~by_quota))
    budgets = np.append(_grid(int(eligible.sum())), [least, budget, ever.sum()])
    return Queue(order[ever[order]], np.union1d(0, budgets[budgets >= least]))


def budget_table(
    queue: Queue, gains: np.ndarray, indices: np.ndarray, cost: float | None
) -> pd.DataFrame:
    """Tabulate the queue's scores, in the next round's reward (`gains`) and in `indices`."""
    (gain, next_gain), (lasting, next_lasting) = gains.swapaxes(0, 1), indices.swapaxes(0, 1)
    columns = {
        "budget": queue.budgets,
        "calls": queue.calls,
        **interval(gain).columns("gain"),
        **interval(lasting).columns("lasting_gain"),
        **interval(next_gain).columns("marginal_gain"),
        **interval(next_lasting).columns("marginal_lasting_gain"),
    }
    if cost is not None:
        columns |= interval(lasting - cost * queue.calls).columns("net_gain")
    return pd.DataFrame(columns)
