"""Opening a log, as every family's fit does."""

from collections.abc import Iterable
from typing import Any

from bayesbandit.tables.margins import leave_out_margins
from bayesbandit.tables.table import Table


def open_log(flags: dict[str, Any], roles: Iterable[str]) -> Table:
    """From the keywords of a fit, out of which it takes the `data`."""
    table = Table(
        flags.pop("data"),
        {role: flags[role] for role in roles},
        covariates=flags["covariate"],
        moderators=flags.get("moderator"),
        **{name: flags[name] for name in ("period", "date_order", "decimal", "encoding")},
    )
    leave_out_margins(
        table, "reward" if "reward" in table.roles else "action", flags["keep_totals"]
    )
    return table
