"""A table's cells as text, for the terminal and the page."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesbandit.core.wording import printable
from bayesbandit.results.intervals import Interval, number, rounded

BRACKETS = "Ranges in brackets are 90% intervals."
_SHARES = ("prob_", "share_of_", "borrowed", "propensity", "power", "coverage")


class TextTable(NamedTuple):
    title: str
    cells: pd.DataFrame  # of text
    note: str
    detail: bool = False  # whether the terminal shows it only with --verbose

    def in_detail(self) -> "TextTable":
        return self._replace(detail=True)


def _cell(name: str, value: Any) -> str:
    if pd.isna(value):
        return "–"
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, float):
        return f"{value:.2f}" if name.startswith(_SHARES) else number(value)
    return printable(str(value))


def _with_interval(name: str, *figures: Any) -> str:
    if pd.isna(list(figures[:2])).any():
        return _cell(name, figures[0])
    if isinstance(figures[0], float) and not name.startswith(_SHARES):
        return str(Interval(*figures))
    return "{} ({} to {})".format(*(_cell(name, each) for each in figures))


def _with_error(name: str, estimate: Any, se: Any) -> str:
    if pd.isna([estimate, se]).any():
        return f"{_cell(name, estimate)} ± {_cell(name, se)}"
    return " ± ".join(rounded([estimate, se], within=se))


def text_table(title: str, table: pd.DataFrame, most: int, note: str = "") -> TextTable:
    """Format the first `most` rows. Bounds and standard errors join their estimate's cell, which
    is rounded to its uncertainty."""
    head, cells = table.head(most).astype(object).rename(columns=str), {}
    for name in head:
        prefix = "" if name == "mean" else f"{name}_"
        bounds_the_mean = "mean" in head and name in ("lower", "upper")
        if f"{prefix}lower" in head:
            rows = head[[name, f"{prefix}lower", f"{prefix}upper"]].values
            cells[name] = [_with_interval(name, *row) for row in rows]
        elif f"{name}_se" in head:
            cells[name] = [_with_error(name, *row) for row in head[[name, f"{name}_se"]].values]
        elif not (bounds_the_mean or name.endswith(("_lower", "_upper", "_se"))):
            cells[name] = [_cell(name, value) for value in head[name]]
    if len(table) > most:
        note = f"{note} The first {most:,} of {len(table):,} rows; --json has them all.".strip()
    return TextTable(title, pd.DataFrame(cells), note)


def groups_table(table: pd.DataFrame, most: int) -> TextTable:
    note = (
        "gain is what the group's calls add to the next round's reward. quota_cost is what the "
        "list would gain without that quota, in indices, which count later rounds too."
    )
    return text_table("Groups", table, most, note)
