"""A table with a column for each round, as one with a row for each.

A stem is a header without its round: `state` is the stem of `state1` and of `w2_state`.
"""

import re
from collections.abc import Collection

import numpy as np
import pandas as pd

from bayesbandit.core.errors import listing
from bayesbandit.tables import numbers, periods
from bayesbandit.tables.headers import header_key
from bayesbandit.tables.labels import as_text

_DATE = r"\d{4}-\d\d(-\d\d( 00:00:00)?)?|\d\d?[./]\d\d?[./]\d{2,4}"
_NUMBERED = re.compile(rf"(?P<stem>.*?)(?P<gap>[\s_.-]*)(?P<round>{_DATE}|\d+)")
_PREFIXED = re.compile(r"[^\W\d_]{1,5}(?P<gap>)(?P<round>\d+)[\s_.-]+(?P<stem>\D+)")  # w1_state
_NOTHING = numbers.BLANK - numbers.ERRORS

Stems = dict[str, dict[str, int]]  # for each stem, the positions of its columns by round


def stems(headers: list[str]) -> Stems:
    """Find the stems that head several rounds' columns."""
    matches: dict[str, dict[int, re.Match[str]]] = {}
    for at, header in enumerate(headers):
        if parts := _NUMBERED.fullmatch(header) or _PREFIXED.fullmatch(header):
            matches.setdefault(header_key(parts["stem"]), {})[at] = parts
    by_stem: Stems = {}
    for stem, columns in matches.items():
        rounds = [each["round"] for each in columns.values()]
        if all(map(str.isdecimal, rounds)):
            gaps = [each["gap"] if stem else " " + each["gap"] for each in columns.values()]
            rounds = list(map(str, periods.signed(gaps, list(map(int, rounds)))))
        by_stem[stem] = dict(zip(rounds, columns, strict=True))
    return {stem: rounds for stem, rounds in by_stem.items() if len(rounds) > 1}


def hint(headers: list[str]) -> str:
    if not (names := [stem for stem in stems(headers) if stem]):
        return ""
    return (
        " The table looks wide, with a column for each round: give each flag the name without the "
        f"number, from {listing(names)}. The first round's columns need their number too."
    )


def unnumbered(long: pd.DataFrame, headers: list[str], wanted: Collection[str]) -> list[str]:
    """List the unread columns that look like one more round of a stem, as `state_final` does."""
    columns = [as_text(each) for each in long.columns]
    stems_read = tuple((set(columns) - set(headers)) & stems(headers).keys())
    asked = set(map(header_key, wanted))
    keys = [(each, header_key(each)) for each in columns if each in headers]
    return [
        header
        for header, key in keys
        if key not in asked and (key.startswith(stems_read) or key.endswith(stems_read))
    ]


def wanted_stems(headers: list[str], wanted: Collection[str], outcome: str) -> Stems:
    """Find the `wanted` names that are stems. Columns headed by a bare round hold the `outcome`."""
    missing = set(map(header_key, wanted)) - set(map(header_key, headers))
    by_stem = {stem or header_key(outcome): rounds for stem, rounds in stems(headers).items()}
    return {stem: rounds for stem, rounds in by_stem.items() if stem in missing}


def to_long(cells: pd.DataFrame, by_stem: Stems, time: str) -> pd.DataFrame:
    """Make a row for each round of each row, under the number of the row that it came from."""
    taken = {at for columns in by_stem.values() for at in columns.values()}
    shared = cells.iloc[:, [at for at in range(cells.shape[1]) if at not in taken]]
    parts = []
    for round in dict.fromkeys(round for columns in by_stem.values() for round in columns):
        of_round = {
            stem: cells.iloc[:, columns[round]].astype(object) if round in columns else None
            for stem, columns in by_stem.items()
        }
        parts.append(shared.assign(**of_round, **{time: round}))
    return pd.concat(parts).sort_index(kind="stable")


def blank_rounds(long: pd.DataFrame, by_stem: Stems) -> np.ndarray:
    """Mark the rounds whose cells are all blank, in which nothing may have been sent."""
    blank = [
        long[stem].isna() | long[stem].astype(str).str.strip().str.casefold().isin(_NOTHING)
        for stem in by_stem
    ]
    return np.all(blank, 0)
