"""A table's cells as text, for the terminal and the page."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesbandit.results.intervals import number

BRACKETS = "Brackets hold 90% intervals."
_SHARES = ("prob_", "share_of_", "borrowed", "propensity", "power", "coverage")


class Shown(NamedTuple):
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
    return "".join(each for each in str(value) if each.isprintable())


def shown(title: str, table: pd.DataFrame, most: int, note: str = "") -> Shown:
    """Each pair of bounds is folded into its estimate's cell."""
    head = table.head(most).astype(object)
    text = {name: [_cell(str(name), value) for value in head[name]] for name in map(str, head)}
    cells = {}
    for name, values in text.items():
        stem = "" if name == "mean" else f"{name}_"
        if f"{stem}lower" in text:
            bounds = zip(values, text[f"{stem}lower"], text[f"{stem}upper"], strict=True)
            cells[name] = [
                v if "–" in (v, low) else f"{v} [{low}, {high}]" for v, low, high in bounds
            ]
        elif f"{name}_se" in text:
            cells[name] = [f"{v} ± {se}" for v, se in zip(values, text[f"{name}_se"], strict=True)]
        elif not name.endswith(("_lower", "_upper", "_se")) and not (
            "mean" in text and name in ("lower", "upper")
        ):
            cells[name] = values
    if len(table) > most:
        note = f"{note} The first {most:,} of {len(table):,} rows; --json has them all.".strip()
    return Shown(title, pd.DataFrame(cells), note)


def shown_groups(table: pd.DataFrame, most: int) -> Shown:
    note = (
        "gain is what the group's calls add to the next round's reward. quota_cost is what the "
        "list would gain without that quota, in indices, which count later rounds too."
    )
    return shown("Groups", table, most, note)
