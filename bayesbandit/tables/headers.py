"""Finding a table's header, and matching its names however they are spelt."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

from bayesbandit.tables.labels import tidy

SEARCHED_ROWS = 50


class Header(NamedTuple):
    matches: int  # how many of the wanted names it has
    width: int
    row: int  # from 0


def header_key(text: object) -> str:
    """Return what two spellings of one header have in common."""
    return re.sub(r"[\s_-]+", "_", tidy(text).casefold())


def find_header(rows: Sequence[Sequence[Any]], wanted: set[str]) -> Header:
    """Find the row with the most wanted names or, if none has any, the first of the usual width."""
    keys = [[header_key(cell) for cell in row if tidy(cell)] for row in rows[:SEARCHED_ROWS]]
    widths = Counter(len(row) for row in keys if row)
    if not widths:
        return Header(0, 0, 0)
    matches = [len(wanted.intersection(row)) for row in keys]
    if any(matches):
        at = matches.index(max(matches))
    else:
        usual = max(widths, key=lambda width: (widths[width], width))
        at = [len(row) >= usual for row in keys].index(True)
    return Header(matches[at], len(keys[at]), at)
