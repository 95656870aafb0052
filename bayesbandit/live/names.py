"""The names of an agent's arms, checked, and their places in its arrays."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayesbandit.core import limits
from bayesbandit.core.errors import InputError, unknown_name
from bayesbandit.decisions.family import Pairs
from bayesbandit.tables.labels import as_text, label_key


def read_names(given: Any) -> list[str]:
    if isinstance(given, str) or not isinstance(given, Iterable):
        raise InputError('Name the arms with a list, as in arms=["a", "b"].')
    names = [as_text(name) for name in given]
    if not names or not all(names) or len(set(map(label_key, names))) < len(names):
        raise InputError("Arms need names that are not blank, and that differ in more than case.")
    limits.check_size("The number of arms", len(names), limits.ARMS, "Run several agents.")
    return names


class Slots:
    """A map from an arm's name, in any letter case, to its place in the agent's arrays."""

    def __init__(self, names: Iterable[str]) -> None:
        self._names: list[str] = []
        self._places: dict[str, int] = {}
        for name in names:
            self.add(name)

    def add(self, name: str) -> None:
        self._places[name] = len(self._names)
        self._places.setdefault(label_key(name), len(self._names))
        self._names.append(name)

    def get(self, name: Any) -> int | None:
        return self._places.get(as_text(name), self._places.get(label_key(name)))

    def __getitem__(self, name: Any) -> int:
        if (slot := self.get(name)) is None:
            raise unknown_name("arm", name, self._names)
        return slot

    def read(self, given: Any, what: str) -> tuple[np.ndarray, Pairs]:
        """Give the slots and the items of a mapping from arms."""
        if not isinstance(given, Mapping | pd.Series):
            raise InputError(f"Give each arm's {what} in a mapping, as in {{'a': 1}}.")
        pairs = list(given.items())
        places = self._places  # exact names are the usual case, and this runs in every round
        slots = [places[name] if name in places else self[name] for name, _ in pairs]
        if len(set(slots)) < len(slots):
            raise InputError(f"An arm's {what} is given twice. Give it once.")
        return np.array(slots, int), pairs
