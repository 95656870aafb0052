"""Opening a log, as every family's fit does."""

import dataclasses
from collections.abc import Sequence
from typing import Any

from bayesbandit.tables.margins import leave_out_margins
from bayesbandit.tables.table import Table

_SEVERAL = "covariate", "moderator"  # roles that any number of columns may have


@dataclasses.dataclass(frozen=True, kw_only=True)
class Columns:
    """Each field is the column that a user named for a role. None stands for the role's own name.

    These are the roles of every log, and each family adds its own.
    """

    arm: str | None = None
    time: str | None = None
    available: str | None = None
    propensity: str | None = None
    covariate: str | Sequence[str] | None = None


@dataclasses.dataclass(frozen=True, kw_only=True)
class Format:
    """A format says how a file writes dates, numbers and text, and whether totals are kept."""

    period: str | None = None
    date_order: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    keep_totals: bool = False


def open_log(data: Any, columns: Columns, format: Format) -> Table:
    """Open a path or a frame as a table, without the rows that are notes or totals."""
    named = vars(columns)
    table = Table(
        data,
        {role: name for role, name in named.items() if role not in _SEVERAL},
        covariates=columns.covariate,
        moderators=named.get("moderator"),
        period=format.period,
        date_order=format.date_order,
        decimal=format.decimal,
        encoding=format.encoding,
    )
    leave_out_margins(table, "reward" if "reward" in table.roles else "action", format.keep_totals)
    return table
