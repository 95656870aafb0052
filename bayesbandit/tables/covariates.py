"""Covariate columns as a standardised matrix, and the recipe that repeats it for new rows."""

from typing import Any

import numpy as np
import pandas as pd

from bayesbandit.core import limits
from bayesbandit.core.errors import listing
from bayesbandit.tables.labels import text_key
from bayesbandit.tables.numbers import BLANK
from bayesbandit.tables.table import Table

_LEVELS = 50
_CODES = 12  # the most whole numbers that are a category
_CASES = 5  # the fewest cases for each of them

# How a column became features, as saved files hold it: "column", and "levels" (None for a number).
Recipe = dict[str, Any]


def _few_whole_numbers(values: np.ndarray, cases: int) -> bool:
    """Tell whether the values may be the codes of a category, with enough cases for each level."""
    seen = pd.unique(values[~np.isnan(values)])
    return 2 < len(seen) <= min(_CODES, cases / _CASES) and not (seen % 1).any()


def _levels(table: Table, role: str, cases: int) -> list[str] | None:
    """Return the levels of a column that is a category, and None for a number. A moderator of a few
    whole numbers stays a number, since its slope is reported."""
    if not table.is_numeric(role):
        return table.labels(role, blank=True).names
    values, name = table.numbers(role), table.used[role]
    declared = isinstance(table.column(role).dtype, pd.CategoricalDtype)
    if not (declared and table.column(role).nunique() <= _LEVELS):
        if not _few_whole_numbers(values, cases):
            return None
        if role in table.moderators:
            table.note(
                f"The effect was taken to change in a straight line with {name!r}. If its few "
                "numbers are the codes of a category, write them as words."
            )
            return None
        table.note(f"Covariate {name!r} has a few whole numbers, so it was read as a category.")
    codes, names = table.labels(role, blank=True)
    return [names[code] for code in np.unique(codes[~np.isnan(values)])]


def _indicators(table: Table, role: str, levels: list[str]) -> np.ndarray:
    """Make a 0/1 feature for each level but the first."""
    codes, names = table.labels(role, blank=True)
    what = f"The number of levels of {role.split()[0]} {table.used[role]!r}"
    limits.check_size(what, len(levels), _LEVELS, "Group them, or use fewer columns.")
    position = {text_key(level): at for at, level in enumerate(levels)}
    known = np.array([*(position.get(text_key(name), -1) for name in names), -1])[codes]
    expected = position.keys() | BLANK
    if unseen := [name for name in names if text_key(name) not in expected]:
        table.notes.append(
            f"{role.split()[0].capitalize()} {table.used[role]!r} has the new level "
            f"{listing(unseen)}, which was given the average of {listing(levels)}."
        )
    indicators = known[:, None] == np.arange(1, max(len(levels), 2))
    return np.where(known[:, None] < 0, np.nan, indicators)


def read_covariates(
    table: Table,
    recipes: list[Recipe] | None = None,
    roles: list[str] | None = None,
    cases: int | None = None,
) -> tuple[np.ndarray, list[Recipe]]:
    """Return a matrix [row, feature] with NaN where missing, and the recipe of each column.

    A category becomes 0/1 features, and a level that the given `recipes` lack counts as missing.
    `roles` stand in for the table's covariates. `cases` is the number of people that the rows
    describe, if that is not one each.
    """
    blocks = [np.zeros((len(table), 0))]
    made = []
    for i, role in enumerate(table.covariates if roles is None else roles):
        levels = recipes[i]["levels"] if recipes else _levels(table, role, cases or len(table))
        blocks.append(
            table.numbers(role)[:, None] if levels is None else _indicators(table, role, levels)
        )
        made.append({"column": table.used[role], "levels": levels})
    return np.hstack(blocks), made


def departures_from_a_line(values: np.ndarray) -> np.ndarray:
    """Make the features [row, feature] that give each of a moderator's few whole numbers a level.

    They are orthogonal to the moderator, so they leave its slope alone.
    """
    if not _few_whole_numbers(values, len(values)):
        return np.zeros((len(values), 0))
    levels, at, counts = np.unique(values, return_inverse=True, return_counts=True)
    known = ~np.isnan(levels)
    line = np.vander(levels[known], 2)
    weight = np.sqrt(counts[known])[:, None]
    features = np.full((len(levels), known.sum() - 2), np.nan)
    features[known] = np.linalg.qr(weight * line, mode="complete")[0][:, 2:] / weight
    return features[at]


def centre_and_spread(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each feature's mean and standard deviation, ignoring what is missing. A constant
    feature gets the spread 1."""
    masked = np.ma.masked_invalid(matrix)
    varies = np.ma.filled(masked.max(0) > masked.min(0), False) if matrix.size else False
    return np.ma.filled(masked.mean(0), 0), np.where(varies, np.ma.filled(masked.std(0), 1), 1)


def features_of(recipes: list[Recipe]) -> list[tuple[int, str]]:
    """List each feature's recipe, by position, and its name. That is the column's, with the level
    if there are several."""
    names = []
    for at, recipe in enumerate(recipes):
        column, levels = recipe["column"], recipe["levels"] or ()
        several = [f"{column}={level}" for level in levels[1:]] if len(levels) > 2 else [column]
        names += [(at, name) for name in several]
    return names


def columns_of(matrix: np.ndarray, recipes: list[Recipe]) -> dict[str, np.ndarray]:
    """Rebuild the columns from which `read_covariates` made the matrix."""
    owner = np.array([at for at, _ in features_of(recipes)])
    columns = {}
    for at, recipe in enumerate(recipes):
        own = matrix[:, owner == at]
        columns[recipe["column"]] = own[:, 0]
        if recipe["levels"] is not None:
            level = np.nan_to_num(own @ np.arange(1, own.shape[1] + 1), nan=-1).astype(int)
            columns[recipe["column"]] = np.array([*recipe["levels"], None], object)[level]
    return columns
