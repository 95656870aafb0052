"""An agent's history: one compact row for each arm and round that feedback can be about."""

import array
import bisect
from typing import Any

import numpy as np

UNKNOWN = -1
# name -> type code. `outcome` is NaN until it is known; `reported` is 1 once `observe` gave it.
COLUMNS = {"round": "i", "arm": "i", "state": "h", "action": "b", "outcome": "d", "reported": "b"}


class Ledger:
    """Rows are in order of round, then arm."""

    def __init__(self) -> None:
        self._columns = {name: array.array(code) for name, code in COLUMNS.items()}

    def append(self, **values: Any) -> None:
        """Values are broadcast against `arm`."""
        for name, column in self._columns.items():
            block = np.empty(len(values["arm"]), column.typecode)
            block[:] = values[name]
            column.frombytes(block.tobytes())

    def _span(self, round: int) -> slice:
        rounds = self._columns["round"]
        return slice(bisect.bisect_left(rounds, round), bisect.bisect_right(rounds, round))

    def read(self, round: int | None = None) -> dict[str, np.ndarray]:
        """A copy of one round's rows, or of all."""
        span = slice(None) if round is None else self._span(round)
        return {
            name: np.frombuffer(column[span], column.typecode)
            for name, column in self._columns.items()
        }

    def write(self, round: int, rows: dict[str, np.ndarray]) -> None:
        span = self._span(round)
        for name, column in self._columns.items():
            column[span] = array.array(column.typecode, rows[name].tobytes())
