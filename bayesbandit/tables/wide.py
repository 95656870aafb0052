"""A table with a column for each round, as one with a row for each."""

import re
from collections.abc import Collection

import numpy as np
import pandas as pd

from bayesbandit.core.errors import listing
from bayesbandit.tables import numbers
from bayesbandit.tables.labels import as_text
from bayesbandit.tables.sources import header_key

_DATE = r"\d{4}-\d\d(-\d\d( 00:00:00)?)?|\d\d?[./]\d\d?[./]\d{2,4}"
_NUMBERED = re.compile(rf"(?P<stem>.*?)[\s_.-]*(?P<round>{_DATE}|\d+)")
_PREFIXED = re.compile(r"[^\W\d_]{1,5}(?P<round>\d+)[\s_.-]+(?P<stem>\D+)")  # w1_state
_NOTHING = numbers.MISSING - numbers.ERRORS - {"none"}


def stems(headers: list[str]) -> dict[str, dict[str, int]]:
    """For each name that heads several rounds' columns, their positions by round."""
    found: dict[str, dict[str, int]] = {}
    for at, header in enumerate(headers):
        if parts := _NUMBERED.fullmatch(header) or _PREFIXED.fullmatch(header):
            round = parts["round"]
            found.setdefault(header_key(parts["stem"]), {})[
                str(int(round)) if round.isdecimal() else round
            ] = at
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


def lengthened(
    cells: pd.DataFrame, wanted: Collection[str], outcome: str, time: str
) -> pd.DataFrame | None:
    """None unless a `wanted` name heads several rounds. Columns headed by rounds alone hold the
    `outcome`. Rows keep their numbers. A round whose cells are all blank gets no row, since nothing
    may have been sent in it."""
    headers = [as_text(each) for each in cells.columns]
    missing = set(map(header_key, wanted)) - set(map(header_key, headers))
    found = {stem or header_key(outcome): rounds for stem, rounds in stems(headers).items()}
    found = {stem: rounds for stem, rounds in found.items() if stem in missing}
    if not found:
        return None
    spread = {at for rounds in found.values() for at in rounds.values()}
    shared = cells.iloc[:, [at for at in range(len(headers)) if at not in spread]]
    parts = [
        shared.assign(
            **{
                stem: cells.iloc[:, at[round]].astype(object) if round in at else None
                for stem, at in found.items()
            },
            **{time: round},
        )
        for round in dict.fromkeys(round for rounds in found.values() for round in rounds)
    ]
    long = pd.concat(parts).sort_index(kind="stable")
    blank = [
        long[stem].isna() | long[stem].astype(str).str.strip().str.casefold().isin(_NOTHING)
        for stem in found
    ]
    return long[~np.all(blank, 0)]
