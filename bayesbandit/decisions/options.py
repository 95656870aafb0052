"""The keywords of a fit as typed records, and a log that has been read with them."""

import dataclasses
from collections.abc import Mapping
from typing import Any, Generic, NamedTuple, Self, TypeVar

from bayesbandit.tables.logs import Columns, Format
from bayesbandit.tables.table import Table

Model = TypeVar("Model")
Plan = TypeVar("Plan")
Log = TypeVar("Log")
Priors = TypeVar("Priors")


@dataclasses.dataclass(frozen=True)
class Options(Generic[Model, Plan]):
    """Where a log keeps its data, what to fit to them, and what the decision must respect."""

    columns: Columns
    format: Format
    model: Model
    plan: Plan
    seed: int = 0
    keep_cells: bool = False  # after reading, for a backtest to read a user's rules from them

    def with_keywords(self, keywords: Mapping[str, Any]) -> Self:
        """Put each of a fit's keywords into the record that has a field of that name."""

        def filled(record: Any) -> Any:
            own = {name: keywords[name] for name in vars(record) if name in keywords}
            return dataclasses.replace(record, **own)

        columns = {role: keywords.get(role) for role in self.columns}
        format, model, plan = map(filled, (self.format, self.model, self.plan))
        return type(self)(columns, format, model, plan, keywords.get("seed", self.seed))


class Reading(NamedTuple, Generic[Log, Priors]):
    """All that a fit needs, checked, before any sampling."""

    table: Table  # which by now holds only its notes and the names of its columns
    log: Log
    options: Options
    priors: Priors
