"""Covariate columns as a standardised matrix, and the recipe that repeats it for new rows."""

from typing import Any

import numpy as np

from bayesbandit.core import limits
from bayesbandit.core.errors import listing
from bayesbandit.tables.table import Table

_LEVELS = 50

Recipe = dict[str, Any]  # "column", and "levels" (None for a number)


def read_covariates(
    table: Table, recipes: list[Recipe] | None = None, roles: list[str] | None = None
) -> tuple[np.ndarray, list[Recipe]]:
    """A matrix [row, feature] with NaN where missing. Words get one 0/1 feature a level, and
    one that the recipes lack counts as missing. `roles` stand in for the table's covariates."""
    blocks, made = [np.zeros((len(table), 0))], []
    for i, role in enumerate(table.covariates if roles is None else roles):
        levels = recipes[i]["levels"] if recipes else None
        if (levels is None) if recipes else table.is_numeric(role):
            blocks.append(table.numbers(role)[:, None])
        else:
            codes, names = table.labels(role, blank=True)
            levels = levels or names
            what = f"The number of levels of {role.split()[0]} {table.used[role]!r}"
            limits.check_size(what, len(levels), _LEVELS, "Group them, or use fewer columns.")
            position = {level.casefold(): at for at, level in enumerate(levels)}
            known = np.array([*(position.get(name.casefold(), -1) for name in names), -1])[codes]
            if unseen := [name for name in names if name.casefold() not in position]:
                table.notes.append(
                    f"{role.split()[0].capitalize()} {table.used[role]!r} has the new level "
                    f"{listing(unseen)}, which was given the average of {listing(levels)}."
                )
            indicators = known[:, None] == np.arange(1, max(len(levels), 2))
            blocks.append(np.where(known[:, None] < 0, np.nan, indicators))
        made.append({"column": table.used[role], "levels": levels})
    return np.hstack(blocks), made


def centre_and_spread(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of each feature, ignoring what is missing. A constant feature gets the spread 1."""
    masked = np.ma.masked_invalid(matrix)
    varies = np.ma.filled(masked.max(0) > masked.min(0), False) if matrix.size else False
    return np.ma.filled(masked.mean(0), 0), np.where(varies, np.ma.filled(masked.std(0), 1), 1)


def features_of(recipes: list[Recipe]) -> list[tuple[int, str]]:
    """Each feature's recipe, and its name: the column's, with the level if there are several."""
    names = []
    for at, recipe in enumerate(recipes):
        column, levels = recipe["column"], recipe["levels"] or ()
        several = [f"{column}={level}" for level in levels[1:]] if len(levels) > 2 else [column]
        names += [(at, name) for name in several]
    return names


def columns_of(matrix: np.ndarray, recipes: list[Recipe]) -> dict[str, np.ndarray]:
    """The columns from which `read_covariates` made the matrix."""
    owner, columns = np.array([at for at, _ in features_of(recipes)]), {}
    for at, recipe in enumerate(recipes):
        own = matrix[:, owner == at]
        columns[recipe["column"]] = own[:, 0]
        if recipe["levels"] is not None:
            level = np.nan_to_num(own @ np.arange(1, own.shape[1] + 1), nan=-1).astype(int)
            columns[recipe["column"]] = np.array([*recipe["levels"], None], object)[level]
    return columns
