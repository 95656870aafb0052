"""How a trial chose: who was available, and the chance of each logged choice."""

import numpy as np

from bayesbandit.core.errors import InputError
from bayesbandit.tables.table import Table


def _availability(table: Table) -> np.ndarray:
    values = table.numbers("available")
    table.refuse("available", ~np.isin(values, (0, 1)), "Write yes or no, or 1 or 0.")
    table.refuse(
        "available", np.full(len(values), not values.any()), "No row is available. Correct that."
    )
    return values == 1


def keep_available(table: Table) -> None:
    """Take out the rows at which nothing could be chosen, since they are no comparison group."""
    available = table.optional("available", _availability)
    if available is not None:
        table.leave_out(~available, f"marked unavailable in {table.used['available']!r}")
        table.cells = table.cells[available]


def _chances(table: Table) -> np.ndarray:
    values = table.numbers("propensity")
    table.refuse(
        "propensity",
        (values <= 0) | (values > 1 + 1e-9),
        "A propensity is the chance of the choice that the row logs: above 0, and at most 1.",
    )
    if np.isnan(values).all():
        raise InputError(f"Column {table.used['propensity']!r} is empty. Fill it in.")
    return values.clip(max=1)


def read_propensities(table: Table) -> np.ndarray | None:
    """With NaN where missing, or None if the log has none."""
    return table.optional("propensity", _chances)


def mislogged(propensity: np.ndarray, passive: np.ndarray) -> list[str]:
    """A warning if the chances cannot be those of the logged choices. If they are, the rows with
    no action, weighted by 1/chance, add up to all the rows (Horvitz and Thompson 1952)."""
    uncertain = propensity < 1
    stands_for = passive[uncertain] / propensity[uncertain]
    if len(stands_for) < 30 or not stands_for.any():
        return []
    if abs(stands_for.mean() - 1) < max(0.1, 4 * stands_for.std() / np.sqrt(len(stands_for))):
        return []
    return [
        "The propensities do not match how often nothing was sent, so the effects may be biased. "
        "Each must be the chance of the choice that its row logs: if the column holds the chance "
        "of sending, give 1 minus it in the rows where nothing was sent."
    ]
