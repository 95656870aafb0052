"""Opening a log, as every family's fit does."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from bayesbandit.tables.joined import reconcile
from bayesbandit.tables.margins import leave_out_margins
from bayesbandit.tables.table import Table

# For each role, the column that a user named. None stands for the role's own name.
Columns = Mapping[str, Any]
ROLES = "arm", "time", "available", "propensity", "covariate"  # of every log; a family adds its own
_SEVERAL = "covariate", "moderator"  # roles that any number of columns may have


@dataclasses.dataclass(frozen=True)
class Format:
    """A format says how a file writes dates, numbers and text, and whether totals are kept."""

    period: str | None = None
    date_order: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    keep_totals: bool = False


def open_log(data: Any, columns: Columns, format: Format) -> Table:
    """Open a path or a frame as a table, without the rows that are notes or totals."""
    table = Table(
        data,
        {role: name for role, name in columns.items() if role not in _SEVERAL},
        covariates=columns["covariate"],
        moderators=columns.get("moderator"),
        period=format.period,
        date_order=format.date_order,
        decimal=format.decimal,
        encoding=format.encoding,
    )
    leave_out_margins(table, "reward" if "reward" in table.roles else "action", format.keep_totals)
    reconcile(table)
    return table
