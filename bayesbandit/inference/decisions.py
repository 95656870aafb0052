"""From posterior draws to this round's decision, with the propensity of each choice."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesbandit.core import limits
from bayesbandit.core.errors import InputError, check_whole, listing
from bayesbandit.inference.fit import Fit
from bayesbandit.tables.numbers import FALSE, TRUE
from bayesbandit.tables.sources import header_key
from bayesbandit.tables.table import Table
from bayesbandit.tables.writing import plain


@dataclasses.dataclass(frozen=True, eq=False)
class NextRound:
    """What to do now. A propensity is the chance that the policy makes that choice."""

    decisions: pd.DataFrame  # the chosen rows of `candidates`
    candidates: pd.DataFrame  # everything that could have been chosen
    warnings: list[str]

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
        return plain({"decisions": self.decisions, "warnings": self.warnings})


def conclude(candidates: pd.DataFrame, order: str, warnings: list[str]) -> NextRound:
    chosen = candidates[candidates["chosen"]].drop(columns="chosen")
    chosen = chosen.sort_values(order, ascending=False, kind="stable", ignore_index=True)
    return NextRound(chosen, candidates.reset_index(drop=True), warnings)


class Policy(NamedTuple):
    temperature: float  # 0 is the posterior mean
    rng: np.random.Generator  # picks the draw to act on

    def temper(self, draws: np.ndarray, mean: np.ndarray) -> np.ndarray:
        return mean + self.temperature * (draws - mean)


def top_mask(scores: np.ndarray, budget: int, rng: np.random.Generator) -> np.ndarray:
    """The `budget` highest scores of each row, ties at random. Minus infinity is never chosen."""
    arms = scores.shape[1]
    allowed = scores > -np.inf
    if budget >= arms:
        return allowed
    cut = np.partition(scores, arms - budget, axis=1)[:, [arms - budget]]
    chosen = (scores >= cut) & allowed
    for row in np.flatnonzero(chosen.sum(1) > budget):
        tied = np.flatnonzero(scores[row] == cut[row])
        chosen[row, rng.choice(tied, chosen[row].sum() - budget, replace=False)] = False
    return chosen


class Roster(NamedTuple):
    """The fit's arms, then the newcomers in today's table."""

    arms: list[str]
    available: np.ndarray  # [arm]
    at: np.ndarray  # [row of the table], positions in `arms`
    table: Table | None
    notes: list[str]

    def has(self, role: str) -> bool:
        return self.table is not None and self.table.has(role)

    def spread(self, values: np.ndarray, otherwise: np.ndarray, missing: float) -> np.ndarray:
        """A column of the table by arm. Unlisted arms keep `otherwise`, which covers the fit's."""
        filled = self.extend(otherwise, missing)
        filled[self.at] = values
        return filled

    def extend(self, values: np.ndarray, missing: float) -> np.ndarray:
        extra = np.full((len(self.arms) - len(values), *values.shape[1:]), missing, values.dtype)
        return np.concatenate([values, extra])


def read_roster(
    fit: Fit,
    current: Any,
    roles: Sequence[str],
    complete: bool,
    reading: dict[str, Any],
    covariates: Sequence[str] = (),
) -> Roster:
    """Read `--current`, whose columns have the log's names or those of their roles.

    With `complete`, a table that has the first role lists everyone who can be chosen.
    """
    arms = fit.arms
    if current is None:
        return Roster(arms, np.ones(len(arms), bool), np.zeros(0, int), None, [])
    logged = fit.settings["columns"]
    table = Table(
        current, dict.fromkeys(["arm", "available", *roles]), **reading, hints=logged.values()
    )
    present = {header_key(header) for header in table.headers}
    for role in ("arm", *roles):
        if role in logged and header_key(logged[role]) in present:
            table.roles[role] = logged[role]
    table.name_covariates(name for name in covariates if header_key(name) in present)
    codes, names = table.labels("arm")
    position = {name.casefold(): i for i, name in enumerate(arms)}
    newcomers = [name for name in names if name.casefold() not in position]
    position |= {name.casefold(): len(arms) + i for i, name in enumerate(newcomers)}
    at = np.array([position[name.casefold()] for name in names])[codes]
    table.refuse("arm", pd.Index(at).duplicated(), "That arm is listed twice. Keep one row.")

    notes = table.notes
    available = np.full(len(position), not (complete and table.has(roles[0])))
    available[at] = _availability(table)
    if unlisted := [arms[i] for i in np.setdiff1d(np.arange(len(arms)), at)]:
        fate = (
            "can still be chosen" if available[position[unlisted[0].casefold()]] else "are left out"
        )
        notes.append(f"Arms that {table.name} does not list {fate}: {listing(unlisted, 5)}.")
    if newcomers:
        notes.append(f"Not in the fit, so drawn from the population: {listing(newcomers, 5)}.")
    expected = [*table.roles, *filter(None, table.roles.values()), *logged.values()]
    if unused := [h for h in table.headers if h and header_key(h) not in map(header_key, expected)]:
        notes.append(
            f"Columns {listing(unused)} of {table.name} were not used. "
            f"It may have {listing(['arm', *roles, 'available'])}."
        )
    return Roster(arms + newcomers, available, at, table, notes)


def _availability(table: Table) -> np.ndarray:
    if not table.has("available"):
        return np.ones(len(table), bool)
    codes, names = table.labels("available")
    words = np.array([name.casefold() for name in names])[codes]
    table.refuse("available", ~np.isin(words, [*TRUE, *FALSE]), "Write yes or no.")
    return np.isin(words, list(TRUE))


def default_budget(given: int | None, usual: float | None) -> tuple[int, list[str]]:
    """The budget, and a line of advice if it had to be assumed."""
    if given is not None:
        return given, []
    budget = max(1, round(usual or 1))
    source = "as in the log's average round" if usual else "for want of another"
    return budget, [f"The budget is taken to be {budget:,}, {source}. Set it with --budget."]


def budget_of(fit: Fit | None, given: int | None) -> int:
    if given is None and fit is None:
        raise InputError("Say how many arms may be chosen in a round, with budget=.")
    budget = fit.settings["budget"] if fit and given is None else given
    return check_whole("--budget", budget, 1, limits.ARMS)
