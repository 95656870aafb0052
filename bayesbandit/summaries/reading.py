"""Reading what all logs of curves share. A family reads only its own clock of ages or delays."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from bayesbandit.core import limits
from bayesbandit.core.errors import InputError, listing
from bayesbandit.summaries.log import CONTROL, CurveLog, Outlier, Rows, row_order, rows_at
from bayesbandit.summaries.outcomes import Outcomes
from bayesbandit.summaries.outliers import influential_outliers
from bayesbandit.summaries.people import People
from bayesbandit.tables.assignment import certain_choices, propensity_warning, read_propensities
from bayesbandit.tables.covariates import (
    Recipe,
    departures_from_a_line,
    features_of,
    read_covariates,
)
from bayesbandit.tables.headers import header_key
from bayesbandit.tables.labels import Labels, find_label
from bayesbandit.tables.logs import ROLES
from bayesbandit.tables.rounds import Rounds, read_rounds
from bayesbandit.tables.table import Table

CURVE_ROLES = *ROLES, "reward", "unit", "trials", "se", "moderator"  # a family adds its steps
_CONTROL_WORDS = {"none", "control", "holdout", "placebo", "no nudge"}
_FEWER_ARMS = "Check that the columns are the right ones, or fit fewer arms at a time."


class StepColumn(NamedTuple):
    """A log may give its steps in this column, as whole numbers in this range."""

    role: str
    lowest: int
    highest: int

    def read(self, table: Table) -> np.ndarray:
        hint = " If the column holds dates, use --time."
        return table.whole(self.role, self.lowest, self.highest, hint)

    def missing(self, table: Table) -> InputError:
        """Make the error for a log that has neither this column nor times to count from."""
        return InputError(
            f"{table.name} has no column '{self.role}' or 'time'. Name one with --{self.role} or "
            f"--time.{table.wide_hint}"
        )


class Timing(NamedTuple):
    """A family works these out from a log's times. `Rows` and `CurveLog` explain the names."""

    steps: int
    step: np.ndarray
    clock: np.ndarray
    timed: bool
    usable: np.ndarray  # [row]: whether it is a play whose step is known
    earlier: np.ndarray | None = None
    people: People | None = None


def read_arms(table: Table, control: Any, an_arm: str) -> Labels:
    """Read the arms, with CONTROL for that label. `an_arm` is the family's word, as "a nudge"."""
    codes, names = table.labels("arm")
    if control is None:
        for name in names:
            if name.casefold() in _CONTROL_WORDS:
                table.notes.append(
                    f"{name!r} was fitted as {an_arm}. If it is the control group, "
                    f"add --control '{name}'."
                )
        return Labels(codes, names)
    at = find_label(control, names, "label", f" for --control in column {table.used['arm']!r}")
    renumbered = np.where(codes == at, CONTROL, codes - (codes > at))
    return Labels(renumbered, names[:at] + names[at + 1 :])


def read_units(table: Table) -> Labels:
    """A column called unit that no flag names, and that is blank throughout, is not used."""
    if table.has("unit"):
        units = table.labels("unit", blank=True)
        if units.names or table.roles["unit"]:
            table.refuse("unit", units.codes < 0, "Fill it in, or remove the row.")
            return units
    table.used.pop("unit", None)
    return Labels(np.zeros(len(table), int), [])


def read_calendar(table: Table) -> Rounds | None:
    """Read each row's round, in a log that gives its ages or delays itself."""
    return table.optional("time", lambda each: read_rounds(each, counted=False))


def _read_covariates(table: Table) -> tuple[np.ndarray, list[Recipe]]:
    """Read the features [row, feature], the moderators' first, and the moderators' recipes."""
    fix = "Name those that matter most, and adjust for the rest with --covariate."
    limits.check_size("The number of moderators", len(table.moderators), limits.MODERATORS, fix)
    roles: dict[str, str] = {}  # by column, since one may be named twice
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


def _complete_rows(table: Table, rows: Rows, keep: np.ndarray) -> np.ndarray:
    """Leave out the rows that lack a value, with a note for each reason."""
    feature = "covariate or moderator" if table.moderators else "covariate"
    for missing, reason in (
        (np.isnan(rows.outcome), f"with a missing outcome in {table.used['reward']!r}"),
        (np.isnan(rows.size), "with no trials or standard error"),
        (np.isnan(rows.covariates).any(1), f"with a missing {feature}"),
        (np.isnan(rows.propensity), "with no propensity"),
    ):
        table.leave_out(keep & missing, reason)
        keep = keep & ~missing
    return keep


def _randomised_rows(table: Table, rows: Rows, keep: np.ndarray) -> np.ndarray:
    """A certain choice has nothing to be compared with. So against a control group such rows are
    left out, unless the curves cannot be drawn without them."""
    control = rows.arm == CONTROL
    if control.any():
        table.notes += propensity_warning(rows.propensity[keep], control[keep], rows.clock[keep])
    uncertain = keep & (rows.propensity != 1)
    if np.array_equal(uncertain, keep):
        return keep
    cell = np.where(control, -1, rows.arm * limits.STEPS + rows.step)
    covered = np.isin(cell[keep & ~control], cell[uncertain])
    dispensable = (uncertain & control).any() and covered.mean() > 0.8
    return certain_choices(table, keep, rows.propensity, not dispensable)


def _check_enough(table: Table, arm: Labels, outcomes: Outcomes, keep: np.ndarray) -> None:
    kept_arms = arm.codes[keep]
    if len(kept_arms) < 3 or (kept_arms == CONTROL).all():
        raise InputError(
            " ".join([f"{table.name} has too few usable rows to fit. Add more.", *table.notes])
        )
    if CONTROL in arm.codes and CONTROL not in kept_arms:
        raise InputError("No row of the control group is usable. Fill in its outcomes.")
    if outcomes.kind == "continuous" and np.ptp(outcomes.outcome[keep]) == 0:
        raise InputError(
            f"Column {table.used['reward']!r} has one value in every row, so there is nothing "
            "to fit. Name the outcome with --reward."
        )
    if unseen := np.setdiff1d(np.arange(len(arm.names)), kept_arms).tolist():
        names = listing(arm.names[i] for i in unseen)
        table.notes.append(f"With no usable row, these arms rest on the population: {names}.")


def assemble(
    table: Table,
    outcomes: Outcomes,
    arm: Labels,
    timing: Timing,
    unit: np.ndarray,
    variant: np.ndarray | None = None,
) -> CurveLog:
    """Read the covariates and propensities, and make a log of the rows that lack nothing."""
    arms = len(arm.names)
    limits.check_size("The number of arms", arms, limits.CURVE_ARMS, _FEWER_ARMS)
    limits.check_size("Arms × steps", arms * timing.steps, limits.CURVE_CELLS, _FEWER_ARMS)
    covariates, moderators = _read_covariates(table)
    traits = covariates[:, : len(features_of(moderators))]
    slopes = arms * traits.shape[1]
    limits.check_size("Arms × the moderators' levels", slopes, limits.MODERATED, _FEWER_ARMS)
    propensity = read_propensities(table, outcomes.played)
    zeros = np.zeros(len(table), np.int8)
    rows = Rows(
        arm=arm.codes,
        step=timing.step,
        outcome=outcomes.outcome,
        size=outcomes.size,
        unit=unit,
        variant=zeros if variant is None else variant,
        clock=timing.clock,
        propensity=np.ones(len(table)) if propensity is None else propensity,
        covariates=covariates,
        earlier=zeros if timing.earlier is None else timing.earlier,
    )

    keep = _complete_rows(table, rows, timing.usable)
    counted_steps = not {"age", "delay"} & set(table.used)
    if counted_steps and np.isnan(rows.outcome + rows.size)[outcomes.played].any():
        table.notes.append(
            "A row with no outcome still counts as sent, for ages and delays. Remove any in which "
            "nothing was sent."
        )
    if propensity is not None:
        keep = _randomised_rows(table, rows, keep)
    _check_enough(table, arm, outcomes, keep)
    source = row_order(rows, np.flatnonzero(keep))
    ordered = rows_at(rows, source)
    log = CurveLog(
        arms=arm.names,
        steps=timing.steps,
        kind=outcomes.kind,
        rows=ordered,
        current=np.full(arms, -1),
        timed=timing.timed,
        weighted=bool((ordered.propensity < 1).any()),
        moderators=moderators,
        source=source,
        people=timing.people and timing.people.with_traits(traits, unit, timing.clock),
    )
    outliers = (Outlier(at, table.row(source[at])) for at in influential_outliers(log))
    return dataclasses.replace(log, outliers=tuple(outliers))
