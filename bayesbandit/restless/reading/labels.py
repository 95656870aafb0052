"""The states and actions of a restless log, from the words that it uses for them."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from bayesbandit.core import limits
from bayesbandit.core.errors import InputError, check_number, listing, unknown_name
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


def _state_key(label: Any) -> str:
    """Give a key under which all spellings of yes are one state, and so are those of no."""
    key = label_key(label)
    return "1" if key in TRUE else "0" if key in FALSE else key


def _yes_or_no(names: Sequence[str]) -> bool:
    return {_state_key(name) for name in names} <= {"0", "1"}


def _no_and_yes(names: Sequence[str]) -> list[str]:
    """Give the log's own words for no and yes."""
    return [next((name for name in names if _state_key(name) == key), key) for key in "01"]


def ordered_states(given: Mapping[Any, float]) -> tuple[list[str], np.ndarray]:
    """Give the states' names in order of reward, and their rewards."""
    worth = {
        as_text(label): check_number("--state-reward", value) for label, value in given.items()
    }
    if len(set(worth.values())) < 2:
        raise InputError("--state-reward must make some states worth more than others.")
    limits.check_size("The number of states", len(worth), limits.STATES, "Group them.")
    states = sorted(worth, key=lambda name: (worth[name], natural_order(name)))
    return states, np.array([worth[name] for name in states])


def state_codes(labels: Labels, states: Sequence[str]) -> np.ndarray:
    """Give each row's position in `states`: -1 where it is blank, and -2 where it is no state."""
    key = _state_key if _yes_or_no(states) and len(states) == 2 else label_key
    position = {key(name): i for i, name in enumerate(states)}
    codes = [
        position.get(key(name), -1 if label_key(name) in _NO_VALUE else -2) for name in labels.names
    ]
    return np.array([*codes, -1])[labels.codes]


@functools.lru_cache(maxsize=1024)  # an agent looks up the same few labels in every round
def find_state(label: str, states: tuple[str, ...]) -> int:
    code = int(state_codes(Labels(np.zeros(1, int), [label]), states)[0])
    if code < 0:
        raise unknown_name("state", label, states)
    return code


def read_states(
    table: Table, columns: list[Labels], given: Mapping[Any, float] | None
) -> tuple[list[str], np.ndarray]:
    """Give the states that the columns hold, in order of reward, and their rewards."""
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
    if _yes_or_no(names) and _yes_or_no(list(named)):
        worth = {_state_key(label): value for label, value in (given or {"0": 0, "1": 1}).items()}
        rewards = by_label(worth, ["0", "1"], "state", "--state-reward")
        return ordered_states(dict(zip(_no_and_yes(names), rewards, strict=True)))
    if not given:
        flags = " ".join(f"--state-reward '{name}=X'" for name in names[:4])
        raise InputError(
            f"The states in {where} are {listing(names)}. Say what each is worth: {flags}."
        )
    rewards = by_label(given, names, "state", "--state-reward")
    return ordered_states(dict(zip(names, rewards, strict=True)))


def read_actions(table: Table, active: Any) -> tuple[list[str], np.ndarray]:
    """Give the names of the passive and the active action, and each row's: 0, 1 or -1 if blank."""
    codes, names = table.labels("action", blank=True)
    real = [name for name in names if label_key(name) not in _NO_VALUE]
    where = f"column {table.used['action']!r}"
    if active is None:
        if not _yes_or_no(real):
            raise InputError(
                f"The actions in {where} are {listing(real)}. Name the active one with --active."
            )
        labels = _no_and_yes(real)
        acting = [name for name in real if _state_key(name) == "1"]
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
    """Give the positions of one label, of several, or of None."""
    if labels is None:
        return []
    several = labels if isinstance(labels, list | tuple | set) else [labels]
    return [find_state(as_text(each), tuple(states)) for each in several]
