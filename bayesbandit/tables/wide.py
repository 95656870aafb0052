"""A table with a column for each round, as one with a row for each."""

import re
from collections.abc import Collection

import numpy as np
import pandas as pd

from bayesbandit.core.errors import listing
from bayesbandit.tables import numbers, periods
from bayesbandit.tables.labels import as_text
from bayesbandit.tables.sources import header_key

_DATE = r"\d{4}-\d\d(-\d\d( 00:00:00)?)?|\d\d?[./]\d\d?[./]\d{2,4}"
_NUMBERED = re.compile(rf"(?P<stem>.*?)(?P<gap>[\s_.-]*)(?P<round>{_DATE}|\d+)")
_PREFIXED = re.compile(r"[^\W\d_]{1,5}(?P<gap>)(?P<round>\d+)[\s_.-]+(?P<stem>\D+)")  # w1_state
_NOTHING = numbers.MISSING - numbers.ERRORS - {"none"}

Spread = dict[str, dict[str, int]]  # for each name, the places of its columns by round


def stems(headers: list[str]) -> Spread:
    """For each name that heads several rounds' columns, their positions by round."""
    matches: dict[str, dict[int, re.Match[str]]] = {}
    for at, header in enumerate(headers):
        if parts := _NUMBERED.fullmatch(header) or _PREFIXED.fullmatch(header):
            matches.setdefault(header_key(parts["stem"]), {})[at] = parts
    found: Spread = {}
    for stem, columns in matches.items():
        rounds = [each["round"] for each in columns.values()]
        if all(map(str.isdecimal, rounds)):
            gaps = [each["gap"] if stem else " " + each["gap"] for each in columns.values()]
            rounds = list(map(str, periods.signed(gaps, list(map(int, rounds)))))
        found[stem] = dict(zip(rounds, columns, strict=True))
    return {stem: rounds for stem, rounds in found.items() if len(rounds) > 1}


def hint(headers: list[str]) -> str:
    if not (found := [stem for stem in stems(headers) if stem]):
        return ""
    return (
        " The table looks wide, with a column for each round: give each flag the name without the "
        f"number, from {listing(found)}. The first round's columns need their number too."
    )


def unnumbered(long: pd.DataFrame, headers: list[str], wanted: Collection[str]) -> list[str]:
    """Unread columns that look like one more round of a stem, as `state_final` does."""
    kept, asked = [as_text(each) for each in long.columns], set(map(header_key, wanted))
    read = (set(kept) - set(headers)) & stems(headers).keys()
    return [
        each
        for each in kept
        if each in headers
        and (key := header_key(each)) not in asked
        and any(key.startswith(stem) or key.endswith(stem) for stem in read)
    ]


def spread_out(headers: list[str], wanted: Collection[str], outcome: str) -> Spread:
    """The `wanted` names that head several rounds. Columns headed by rounds alone hold the
    `outcome`."""
    missing = set(map(header_key, wanted)) - set(map(header_key, headers))
    found = {stem or header_key(outcome): rounds for stem, rounds in stems(headers).items()}
    return {stem: rounds for stem, rounds in found.items() if stem in missing}


def lengthened(cells: pd.DataFrame, spread: Spread, time: str) -> pd.DataFrame:
    """A row for each round of each row, under the number of the row that it came from."""
    taken = {at for rounds in spread.values() for at in rounds.values()}
    shared = cells.iloc[:, [at for at in range(cells.shape[1]) if at not in taken]]
    parts = [
        shared.assign(
            **{
                stem: cells.iloc[:, at[round]].astype(object) if round in at else None
                for stem, at in spread.items()
            },
            **{time: round},
        )
        for round in dict.fromkeys(round for rounds in spread.values() for round in rounds)
    ]
    return pd.concat(parts).sort_index(kind="stable")


def blank_rounds(long: pd.DataFrame, spread: Spread) -> np.ndarray:
    """The rows of rounds whose cells are all blank, in which nothing may have been sent."""
    blank = [
        long[stem].isna() | long[stem].astype(str).str.strip().str.casefold().isin(_NOTHING)
        for stem in spread
    ]
    return np.all(blank, 0)
