"""The columns that nudging and recharging logs share: outcome, unit, chance and covariates."""

import dataclasses
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bayesbandit.core import limits
from bayesbandit.core.errors import InputError, listing
from bayesbandit.summaries.outcomes import Outcomes
from bayesbandit.summaries.people import People
from bayesbandit.tables.assignment import certain_choices, mislogged, read_propensities
from bayesbandit.tables.covariates import (
    Recipe,
    departures_from_a_line,
    features_of,
    read_covariates,
)
from bayesbandit.tables.labels import Labels
from bayesbandit.tables.logs import Columns
from bayesbandit.tables.rounds import Rounds, read_rounds
from bayesbandit.tables.sources import header_key
from bayesbandit.tables.table import Table

CONTROL = -1


@dataclasses.dataclass(frozen=True, kw_only=True)
class CurveColumns(Columns):
    """The roles that every log of curves has. A family adds the column of its steps."""

    reward: str | None = None
    unit: str | None = None
    trials: str | None = None
    se: str | None = None
    moderator: str | Sequence[str] | None = None


class Rows(NamedTuple):
    arm: np.ndarray  # CONTROL for the control group
    step: np.ndarray  # counts from 0; -1 for a control row with no age
    outcome: np.ndarray
    size: np.ndarray  # trials, or the standard error, or 1
    unit: np.ndarray
    variant: np.ndarray  # the creative, where people share it; else 0
    clock: np.ndarray  # the round, as far as the log tells it; else 0
    propensity: np.ndarray  # 1 where the log gives none
    covariates: np.ndarray  # [row, feature], the moderators' first
    earlier: np.ndarray  # rounds from the unit's first nudge of the type to this nudge's birth


@dataclasses.dataclass(frozen=True, eq=False)
class CurveLog:
    arms: list[str]
    steps: int
    kind: str  # "continuous", "binomial" or "estimates"
    rows: Rows
    current: np.ndarray  # [arm]: the age or delay in the round after the log, or -1
    timed: bool  # whether the clock is a column of times
    weighted: bool  # whether rows are weighted by their propensities
    usual: float | None = None  # plays in an average round
    moderators: list[Recipe] = dataclasses.field(default_factory=list)
    people: People | None = None  # in the round after the log
    # A row's mean is ρ·curve[step] + (1 − ρ)·curve[step + earlier]. This is ρ's mean.
    restoration: float = 1.0
    restored: tuple[np.ndarray, np.ndarray] | None = None  # its distribution: chances, and shares

    @property
    def traits(self) -> np.ndarray:
        """[row, feature], of the moderators."""
        return self.rows.covariates[:, : len(features_of(self.moderators))]

    @property
    def exposure(self) -> np.ndarray:
        return np.minimum(self.rows.step + self.rows.earlier, self.steps - 1)

    @property
    def blend(self) -> list[tuple[float, np.ndarray]]:
        """The shares and cells of which a row's mean is made."""
        share, cell = self.restoration, self.cell
        if share == 1:
            return [(1.0, cell)]
        exposed = cell + (self.exposure - self.rows.step) * (self.rows.arm != CONTROL)
        return [(share, cell), (1 - share, exposed)]

    @cached_property
    def value(self) -> np.ndarray:
        """Each row's outcome, as a rate where it counts successes."""
        return self.rows.outcome / self.rows.size if self.kind == "binomial" else self.rows.outcome

    @cached_property
    def bounds(self) -> tuple[float, float]:
        """Between which the mean outcome must lie."""
        if self.kind == "estimates" or self.rows.outcome.min() < 0:
            return -np.inf, np.inf
        return 0.0, 1.0 if self.value.max() <= 1 else np.inf

    @cached_property
    def controlled(self) -> bool:
        return bool((self.rows.arm == CONTROL).any())

    @property
    def cell(self) -> np.ndarray:
        """Each row's place in the flattened curves. The control group's is one past the end."""
        arm, step = self.rows.arm, self.rows.step
        return np.where(arm == CONTROL, len(self.arms) * self.steps, arm * self.steps + step)


def read_units(table: Table) -> Labels:
    """A column called unit that no flag names, and that is blank throughout, is not used."""
    if table.has("unit"):
        units = table.labels("unit", blank=True)
        if units.names or table.roles["unit"]:
            table.refuse("unit", units.codes < 0, "Fill it in, or remove the row.")
            return units
    table.used.pop("unit", None)
    return Labels(np.zeros(len(table), int), [])


def _read_traits(table: Table) -> tuple[np.ndarray, list[Recipe]]:
    """The moderators' features and then the other covariates', and the moderators' recipes."""
    fix = "Name those that matter most, and adjust for the rest with --covariate."
    limits.check_size("The number of moderators", len(table.moderators), limits.MODERATORS, fix)
    roles: dict[str, str] = {}
    for role in (*table.moderators, *table.covariates):
        roles.setdefault(header_key(str(table.roles[role])), role)
    matrix, recipes = read_covariates(table, roles=list(roles.values()))
    moderators = recipes[: len(set(roles.values()) & set(table.moderators))]
    departures = [
        departures_from_a_line(matrix[:, feature])
        for feature, (at, _) in enumerate(features_of(moderators))
        if moderators[at]["levels"] is None
    ]
    return np.hstack([matrix, *departures]), moderators


def read_calendar(table: Table) -> Rounds | None:
    """Each row's round, in a log that gives its ages or delays itself."""
    return table.optional("time", lambda each: read_rounds(each, counted=False))


def _randomised(table: Table, rows: Rows, keep: np.ndarray) -> np.ndarray:
    """The rows to keep. A certain choice has nothing to be compared with, so against a control
    group such rows go, unless the curves cannot be drawn without them."""
    certain, control = keep & (rows.propensity == 1), rows.arm == CONTROL
    if control.any():
        table.notes += mislogged(rows.propensity[keep], control[keep], rows.clock[keep])
    if not certain.any():
        return keep
    cell = np.where(control, -1, rows.arm * limits.STEPS + rows.step)
    left = keep & ~certain
    spare = (left & control).any() and np.isin(cell[keep & ~control], cell[left]).mean() > 0.8
    return certain_choices(table, keep, rows.propensity, not spare)


def in_order(rows: Rows, kept: np.ndarray) -> Rows:
    """One order whatever the file's, so that sorting a file changes no digit of its fit. A unit's
    rows of an arm lie together, which keeps sums over them in the processor's cache."""

    def small(key: np.ndarray) -> np.ndarray:  # NumPy sorts these several times as fast
        short = key.clip(-1, 2**15 - 1).astype(np.int16)
        return short if np.array_equal(short, key) else key

    minor = *rows.covariates.T, rows.earlier, rows.propensity, rows.variant, rows.size, rows.outcome
    keys = (key[kept] for key in (*minor, rows.step, rows.clock, rows.unit, rows.arm))
    order = kept[np.lexsort([small(key) for key in keys if np.ptp(key)] or [kept])]
    rows = Rows(*(column[order] for column in rows))
    unit = (np.cumsum(np.bincount(rows.unit) > 0) - 1)[rows.unit]
    return rows._replace(step=rows.step.astype(int), unit=unit)


def from_rows(
    arms: int,
    steps: int,
    arm: np.ndarray,
    step: np.ndarray,
    outcome: np.ndarray,
    unit: np.ndarray,
    clock: np.ndarray,
) -> CurveLog:
    """A simulated log with a continuous outcome, which needs no reading."""
    ones, zeros = np.ones(len(arm)), np.zeros(len(arm), np.int8)
    rows = Rows(
        arm, step, outcome, ones, unit, zeros, clock * ones, ones, np.zeros((len(arm), 0)), zeros
    )
    names, rows = list(map(str, range(arms))), in_order(rows, np.arange(len(arm)))
    return CurveLog(names, steps, "continuous", rows, np.full(arms, -1), True, False)


def assemble(
    table: Table,
    outcomes: Outcomes,
    arm: Labels,
    step: np.ndarray,
    steps: int,
    unit: np.ndarray,
    clock: np.ndarray,
    keep: np.ndarray,
    timed: bool,
    variant: np.ndarray | None = None,
    earlier: np.ndarray | None = None,
    people: People | None = None,
) -> CurveLog:
    """Add the outcomes and covariates to the rows to `keep`, and report those that lack them."""
    fix = "Check that the columns are the right ones, or fit fewer arms at a time."
    limits.check_size("The number of arms", len(arm.names), limits.CURVE_ARMS, fix)
    limits.check_size("Arms × steps", len(arm.names) * steps, limits.CURVE_CELLS, fix)
    kind, outcome, size, played = outcomes
    covariates, moderators = _read_traits(table)
    features = len(features_of(moderators))
    limits.check_size(
        "Arms × the moderators' levels", len(arm.names) * features, limits.MODERATED, fix
    )
    if people is not None:
        people = people.described(covariates[:, :features], unit, clock)
    chances = read_propensities(table, played)
    propensity = np.ones(len(table)) if chances is None else chances
    for missing, reason in (
        (np.isnan(outcome), f"with a missing outcome in {table.used['reward']!r}"),
        (np.isnan(size), "with no trials or standard error"),
        (
            np.isnan(covariates).any(1),
            "with a missing covariate" + " or moderator" * bool(features),
        ),
        (np.isnan(propensity), "with no propensity"),
    ):
        table.leave_out(keep & missing, reason)
        keep = keep & ~missing
    if np.isnan(outcome + size)[played].any() and not {"age", "delay"} & set(table.used):
        table.notes.append(
            "A row with no outcome still counts as sent, for ages and delays. Remove any in which "
            "nothing was sent."
        )
    variant, earlier = (
        np.zeros(len(table), np.int8) if x is None else x for x in (variant, earlier)
    )
    rows = Rows(
        arm.codes, step, outcome, size, unit, variant, clock, propensity, covariates, earlier
    )
    if chances is not None:
        keep = _randomised(table, rows, keep)
    if keep.sum() < 3 or (arm.codes[keep] == CONTROL).all():
        raise InputError(
            " ".join([f"{table.name} has too few usable rows to fit. Add more.", *table.notes])
        )
    if (arm.codes == CONTROL).any() and not (arm.codes[keep] == CONTROL).any():
        raise InputError("No row of the control group is usable. Fill in its outcomes.")
    if kind == "continuous" and np.ptp(outcome[keep]) == 0:
        raise InputError(
            f"Column {table.used['reward']!r} has one value in every row, so there is nothing "
            "to fit. Name the outcome with --reward."
        )
    if unseen := np.setdiff1d(np.arange(len(arm.names)), arm.codes[keep]).tolist():
        names = listing(arm.names[i] for i in unseen)
        table.notes.append(f"With no usable row, these arms rest on the population: {names}.")
    rows = in_order(rows, np.flatnonzero(keep))
    current, weighted = np.full(len(arm.names), -1), bool((rows.propensity < 1).any())
    return CurveLog(
        arm.names, steps, kind, rows, current, timed, weighted, None, moderators, people
    )
