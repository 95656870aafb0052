"""An agent's history: one compact row for each arm and round that feedback can be about."""

import bisect
from typing import Any

import numpy as np

# name -> type code. `outcome` is NaN until it is known; `reported` is 1 once `observe` gave it.
COLUMNS = {"round": "i", "arm": "i", "state": "h", "action": "b", "outcome": "d", "reported": "b"}
COLUMNS |= {"available": "b", "propensity": "d"}  # the chance of the action
_BLOCK = 2**15  # rows

Rows = dict[str, np.ndarray]


def _empty(size: int) -> Rows:
    return {name: np.empty(size, code) for name, code in COLUMNS.items()}


class Ledger:
    """Rows are in order of round, then arm.

    They lie in blocks that never move, since arrays that grow leave holes in memory. A round is
    never split between two.
    """

    def __init__(self) -> None:
        self._room = _empty(0)  # the last block, whole
        self.blocks = [self._room]  # the filled part of each
        self._firsts = [-1]  # the round at which each begins

    def append(self, **values: Any) -> None:
        """Add a row for each `arm`, against which the other values are broadcast."""
        start, count = len(self.blocks[-1]["arm"]), len(values["arm"])
        if start + count > len(self._room["arm"]):
            start, self._room = 0, _empty(max(count, _BLOCK))
            self.blocks.append(self._room)
            self._firsts.append(int(np.min(values["round"])))
        for name, column in self._room.items():
            column[start : start + count] = values[name]
        self.blocks[-1] = {name: column[: start + count] for name, column in self._room.items()}

    def _view(self, round: int) -> Rows:
        block = self.blocks[bisect.bisect_right(self._firsts, round) - 1]
        start, stop = block["round"].searchsorted(np.array([round, round + 1], COLUMNS["round"]))
        return {name: column[start:stop] for name, column in block.items()}

    def read(self, round: int | None = None) -> Rows:
        """Give a copy of one round's rows, or of all."""
        parts = self.blocks if round is None else [self._view(round)]
        return {name: np.concatenate([part[name] for part in parts]) for name in COLUMNS}

    def write(self, round: int, rows: Rows) -> None:
        for name, column in self._view(round).items():
            column[:] = rows[name]
