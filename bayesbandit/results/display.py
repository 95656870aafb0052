"""A table's cells as text, for the terminal and the page."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesbandit.core.wording import printable
from bayesbandit.results.intervals import number

BRACKETS = "Brackets hold 90% intervals."
_SHARES = ("prob_", "share_of_", "borrowed", "propensity", "power", "coverage")


class TextTable(NamedTuple):
    title: str
    cells: pd.DataFrame  # of text
    note: str


def _cell(name: str, value: Any) -> str:
    if pd.isna(value):
        return "–"
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, float):
        return f"{value:.2f}" if name.startswith(_SHARES) else number(value)
    return printable(str(value))


def _with_interval(estimate: str, lower: str, upper: str) -> str:
    return estimate if "–" in (estimate, lower) else f"{estimate} [{lower}, {upper}]"


def text_table(title: str, table: pd.DataFrame, most: int, note: str = "") -> TextTable:
    """Format the first `most` rows. Bounds and standard errors join their estimate's cell."""
    head = table.head(most).astype(object)
    text = {name: [_cell(name, value) for value in head[name]] for name in map(str, head)}
    cells = {}
    for name, values in text.items():
        prefix = "" if name == "mean" else f"{name}_"
        bounds_the_mean = "mean" in text and name in ("lower", "upper")
        if f"{prefix}lower" in text:
            lower, upper = text[f"{prefix}lower"], text[f"{prefix}upper"]
            cells[name] = list(map(_with_interval, values, lower, upper))
        elif f"{name}_se" in text:
            cells[name] = list(map("{} ± {}".format, values, text[f"{name}_se"]))
        elif not (bounds_the_mean or name.endswith(("_lower", "_upper", "_se"))):
            cells[name] = values
    if len(table) > most:
        note = f"{note} The first {most:,} of {len(table):,} rows; --json has them all.".strip()
    return TextTable(title, pd.DataFrame(cells), note)


def groups_table(table: pd.DataFrame, most: int) -> TextTable:
    note = (
        "gain is what the group's calls add to the next round's reward. quota_cost is what the "
        "list would gain without that quota, in indices, which count later rounds too."
    )
    return text_table("Groups", table, most, note)
