"""How a trial chose: who was available, and the chance of each logged choice."""

import numpy as np
import pandas as pd

from bayesbandit.core.errors import InputError
from bayesbandit.tables.table import Table


def unavailable(table: Table, needed: np.ndarray | bool = True) -> np.ndarray:
    """Mark the rows, among those `needed`, at which nothing could be chosen. They are no comparison
    group, and are reported as left out."""

    def read(table: Table) -> np.ndarray:
        values = table.numbers("available")
        table.refuse("available", needed & ~np.isin(values, (0, 1)), "Write yes or no, or 1 or 0.")
        none = np.full(len(values), not values.any())
        table.refuse("available", none, "No row is available. Correct that.")
        return needed & (values == 0)

    if (rows := table.optional("available", read)) is None:
        return np.zeros(len(table), bool)
    table.leave_out(rows, f"marked unavailable in {table.used['available']!r}")
    return rows


def keep_available(table: Table) -> None:
    table.keep(~unavailable(table))


def read_propensities(table: Table, needed: np.ndarray | bool = True) -> np.ndarray | None:
    """Read the chance of each logged choice, with NaN where missing, or None if there are none."""

    def read(table: Table) -> np.ndarray:
        values = table.numbers("propensity")
        table.refuse(
            "propensity",
            needed & ((values <= 0) | (values > 1 + 1e-9)),
            "A propensity is the chance of the choice that the row logs: above 0, and at most 1.",
        )
        if np.isnan(values).all():
            raise InputError(f"Column {table.used['propensity']!r} is empty. Fill it in.")
        blank = (needed & np.isnan(values)).sum()
        rows = np.broadcast_to(needed, len(values)).sum()
        if table.roles["propensity"] is None and blank > rows / 10:
            raise InputError(
                f"It is blank in {blank:,} rows. Fill them in, or name it with --propensity to "
                "leave them out."
            )
        return values.clip(max=1)

    return table.optional("propensity", read)


def certain_choices(
    table: Table, keep: np.ndarray, chances: np.ndarray, needed: bool
) -> np.ndarray:
    """Return the rows to `keep`, less those whose choice was certain unless they are `needed`."""
    certain = keep & (chances == 1)
    if not needed:
        table.leave_out(certain, "whose choice was certain, with a propensity of 1")
        if certain.sum() > keep.sum() / 5:
            table.notes.append(
                "If a learner made those choices from this log alone, and nobody was unavailable, "
                "they are sound evidence: drop the propensity column to use them. A floor gives "
                "every choice a chance."
            )
        return keep & ~certain
    if certain.any():
        some = f"{certain.sum():,} of {keep.sum():,} choices were"
        table.notes.append(
            f"{some if certain.sum() < keep.sum() else 'Every choice was'} certain, with a "
            "propensity of 1. Those rows show what followed a choice, but cannot show that the "
            "choice caused it, nor what another would have done. Randomise some choices to learn "
            "that."
        )
    return keep


def propensity_warning(propensity: np.ndarray, passive: np.ndarray, round: np.ndarray) -> list[str]:
    """Return a warning if the chances cannot be those of the logged choices.

    If they are, the rows with no action, weighted by 1/chance, add up to all the rows (Horvitz and
    Thompson 1952).
    """
    uncertain = propensity < 1
    weights = passive[uncertain] / propensity[uncertain]
    if len(weights) < 30 or not weights.any():
        return []
    residuals = weights - weights.mean()
    by_round = np.bincount(pd.factorize(round[uncertain], use_na_sentinel=False)[0], residuals)
    # A round may have one choice for everyone, and then its rows count as one.
    error = np.sqrt(max(residuals @ residuals, by_round @ by_round)) / len(residuals)
    if abs(weights.mean() - 1) < max(0.1, 4 * error):
        return []
    return [
        "The propensities do not match how often nothing was sent, so the effects may be biased. "
        "Each must be the chance of the choice that its row logs: if the column holds the chance "
        "of sending, give 1 minus it in the rows where nothing was sent."
    ]
