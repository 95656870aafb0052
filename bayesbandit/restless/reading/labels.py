"""The states and actions of a restless log, from the words that it uses for them."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from bayesbandit.core import limits
from bayesbandit.core.errors import InputError, check_number, listing, unknown
from bayesbandit.tables.labels import (
    Labels,
    as_text,
    by_label,
    find_label,
    label_key,
    natural_order,
)
from bayesbandit.tables.numbers import FALSE, MISSING, TRUE
from bayesbandit.tables.table import Table

_NO_VALUE = MISSING - {"none", "-", "?"}  # those three can well be states or actions


def state_key(label: Any) -> str:
    """Spellings of yes, and of no, are one state."""
    key = label_key(label)
    return "1" if key in TRUE else "0" if key in FALSE else key


def _obvious(names: Sequence[str]) -> bool:
    return {state_key(name) for name in names} <= {"0", "1"}


def _pair(names: Sequence[str]) -> list[str]:
    """The log's own words for no and yes."""
    return [next((name for name in names if state_key(name) == key), key) for key in "01"]


def ordered_states(given: Mapping[Any, float]) -> tuple[list[str], np.ndarray]:
    worth = {
        as_text(label): check_number("--state-reward", value) for label, value in given.items()
    }
    if len(set(worth.values())) < 2:
        raise InputError("--state-reward must make some states worth more than others.")
    limits.check_size("The number of states", len(worth), limits.STATES, "Group them.")
    states = sorted(worth, key=lambda name: (worth[name], natural_order(name)))
    return states, np.array([worth[name] for name in states])


def state_codes(labels: Labels, states: Sequence[str]) -> np.ndarray:
    """Positions in `states`; -1 where blank, and -2 for a label that is not a state."""
    key = state_key if _obvious(states) and len(states) == 2 else label_key
    position = {key(name): i for i, name in enumerate(states)}
    found = [
        position.get(key(name), -1 if label_key(name) in _NO_VALUE else -2) for name in labels.names
    ]
    return np.array([*found, -1])[labels.codes]


@functools.lru_cache(maxsize=1024)  # an agent looks up the same few labels in every round
def find_state(label: str, states: tuple[str, ...]) -> int:
    code = int(state_codes(Labels(np.zeros(1, int), [label]), states)[0])
    if code < 0:
        raise unknown("state", label, states)
    return code


def read_states(
    table: Table, columns: list[Labels], given: Mapping[Any, float] | None
) -> tuple[list[str], np.ndarray]:
    named = {label_key(label) for label in given or ()}
    seen = {label_key(name): name for labels in columns[::-1] for name in labels.names}
    names = [name for key, name in seen.items() if key in named or key not in _NO_VALUE]
    where = f"column {table.used['state']!r}"
    limits.check_size(
        f"The number of states in {where}",
        len(names),
        limits.STATES,
        "Group them, or name another --state.",
    )
    if _obvious(names) and _obvious(list(named)):
        pair = _pair(names)
        worth = {state_key(label): value for label, value in (given or {"0": 0, "1": 1}).items()}
        return ordered_states(
            dict(zip(pair, by_label(worth, ["0", "1"], "state", "--state-reward"), strict=True))
        )
    if not given:
        flags = " ".join(f"--state-reward '{name}=X'" for name in names[:4])
        raise InputError(
            f"The states in {where} are {listing(names)}. Say what each is worth: {flags}."
        )
    return ordered_states(
        dict(zip(names, by_label(given, names, "state", "--state-reward"), strict=True))
    )


def read_actions(table: Table, active: Any) -> tuple[list[str], np.ndarray]:
    codes, names = table.labels("action", blank=True)
    real = [name for name in names if label_key(name) not in _NO_VALUE]
    where = f"column {table.used['action']!r}"
    if active is None:
        if not _obvious(real):
            raise InputError(
                f"The actions in {where} are {listing(real)}. Name the active one with --active."
            )
        labels, acting = _pair(real), [name for name in real if state_key(name) == "1"]
    else:
        asked = active if isinstance(active, list | tuple) else [active]
        acting = [
            names[find_label(each, names, "action", f" for --active in {where}")] for each in asked
        ]
        resting = [name for name in real if name not in acting]
        if len(resting) > 1:
            table.notes.append(f"These actions were all read as passive: {listing(resting)}.")
        labels = ["/".join(resting[:3]) or "passive", "/".join(acting)]
    meaning = [1 if name in acting else 0 if name in real else -1 for name in names]
    return labels, np.array([*meaning, -1])[codes]


def find_states(labels: Any, states: Sequence[str]) -> list[int]:
    """Of one label, several or None."""
    several = labels if isinstance(labels, list | tuple | set) else [labels] * (labels is not None)
    return [find_state(as_text(each), tuple(states)) for each in several]
