"""Reading a fatigue log: what each person was sent in each round, and who left."""

from typing import Any

import numpy as np
import pandas as pd

from bayesbandit.core import limits
from bayesbandit.core.errors import InputError, listing
from bayesbandit.summaries.doses import DoseLog
from bayesbandit.summaries.log import CONTROL, CurveLog, Rows
from bayesbandit.summaries.outcomes import read_outcomes
from bayesbandit.summaries.reading import read_units
from bayesbandit.summaries.running_totals import Series
from bayesbandit.tables.assignment import propensity_warning, read_propensities
from bayesbandit.tables.covariates import read_covariates
from bayesbandit.tables.joined import note_layout
from bayesbandit.tables.labels import find_label
from bayesbandit.tables.rounds import read_rounds
from bayesbandit.tables.table import Table

MOST_TYPES = 30


def _read_options(table: Table, control: Any) -> tuple[np.ndarray, list[str]]:
    """Number the types from 0, and the control last. Give the labels in that order."""
    codes, names = table.labels("arm", blank=True)
    if control == "" and (codes < 0).any():
        control = next(x for x in ("none", "no send") if x not in map(str.casefold, names))
        codes, names = np.where(codes < 0, len(names), codes), [*names, control]
    table.refuse("arm", codes < 0, "If a blank means that nothing was sent, give --control ''.")
    if control is None:
        raise InputError(
            "Fatigue is measured against rounds in which nothing was sent. Name their label with "
            f"--control. Column {table.used['arm']!r} has {listing(names)}."
        )
    at = find_label(control, names, "label", f" for --control in column {table.used['arm']!r}")
    if len(names) == 1:
        raise InputError(f"Nothing was sent in {table.name}: every row is {names[0]!r}.")
    fix = "Name a column of broader types with --arm."
    limits.check_size("The number of types", len(names) - 1, MOST_TYPES, fix)
    option = np.where(codes == at, len(names) - 1, codes - (codes > at))
    return option, [*names[:at], *names[at + 1 :], names[at]]


def _yes_or_no(table: Table, role: str, blank: float) -> np.ndarray | None:
    def read(table: Table) -> np.ndarray:
        values = np.nan_to_num(table.numbers(role), nan=blank)
        table.refuse(role, ~np.isin(values, (0, 1)), "Write yes or no, or 1 or 0.")
        return values == 1

    return table.optional(role, read)


def _read_choices(table: Table, sent: np.ndarray, round: np.ndarray) -> tuple[np.ndarray, Any]:
    """Mark the rows that had a choice, and give their propensities if the log has them."""
    available = _yes_or_no(table, "available", blank=np.nan)
    free = np.ones(len(table), bool) if available is None else available
    if (chance := read_propensities(table, free)) is not None:
        for warning in propensity_warning(np.where(free, chance, 1), ~sent, round):
            sign, cure = warning.split(". ", 1)
            table.doubt(f"{sign}.", cure)
        free = free & (chance < 1)
        chance = np.where(free, chance, 1)
    if not free.all():
        table.note(
            f"{(~free).sum():,} rows had no choice, or no propensity. They count for the dose and "
            "for what earlier sends did, and not for the effect of their own."
        )
    return free, chance


def _until_leaving(table: Table, log: DoseLog, order: np.ndarray) -> DoseLog:
    """Drop each person's rows after the one that says that they left."""
    assert log.left is not None
    marks = pd.Series(log.left).groupby(log.unit).cumsum().to_numpy()
    after, leaving = marks > log.left, log.left & (marks == 1)
    if after.any() and log.first[leaving].all():
        raise InputError(
            f"Column {table.used['left']!r} marks every leaver from their first row on. Mark only "
            "the round after which they left."
        )
    table.leave_out(np.isin(np.arange(len(table)), order[after]), "after their person had left")
    # Rows that only record the leaving have no send, where by chance some would.
    no_chance = not log.seen[leaving].any() or (~log.sent).mean() ** leaving.sum() < 1e-3
    if leaving.any() and not (log.sent | log.first)[leaving].any() and no_chance:
        table.note(
            "No row that marks a leaving has a send, so each of those people was taken to have "
            "left after the row before. The marking rows were not fitted."
        )
        log.left[:], after = np.roll(leaving, -1), after | leaving
    return log.only(~after)


def _note_gaps(table: Table, log: DoseLog) -> None:
    """A join of a table of sends to one of events lacks the rounds that had neither."""
    missing = 1 - len(log.unit) / (log.tenure[log.last] + 1).sum()
    if missing < 0.1:
        return
    if_sent, if_not = ((log.outcome[x & log.seen] == 0).mean() for x in (log.sent, ~log.sent))
    if if_sent > 0.1 and if_not < if_sent / 2:
        table.doubt(
            "The rounds with no send and no outcome seem to have no row.",
            "Add them, with an outcome of 0, as they are what a send is compared with.",
        )
    else:
        table.note(
            f"{missing:.0%} of people's rounds have no row. They are taken to have had no send, "
            "and "
            "to be missing whatever the outcome."
        )


def read_log(table: Table, control: Any, cumulative: bool | None) -> tuple[DoseLog, str]:
    """Read the log, and give the control's label as the log has it."""
    blank_control = control == ""
    option, (*arms, control) = _read_options(table, control)
    units = read_units(table)
    if not table.has("time"):
        raise InputError(f"{table.name} has no column 'time'. Name one with --time.")
    rounds, sent = read_rounds(table), option < len(arms)
    note_layout(table, rounds, labels={"arm": [[control, None]]} if blank_control else None)
    series = Series(0 * option, units.codes, rounds.exact)
    outcomes = read_outcomes(table, series, cumulative)
    for role in {"trials", "se"} & set(table.used):
        raise InputError(
            f"A fatigue log has one row for each person and round, and so no {role}. Rename the "
            f"column {table.used[role]!r} if it means something else."
        )
    covariates = read_covariates(table)[0]
    free, propensity = _read_choices(table, sent, rounds.round)
    left = _yes_or_no(table, "left", blank=0)
    fix = "a person has one row a round. Name the people with --unit, or give a shorter --period."
    again = table.repeats([units.codes, rounds.round], [option, outcomes.outcome], fix)

    # A row that lacks its outcome or a covariate still counts for the dose.
    lacking = np.isnan(outcomes.outcome) | np.isnan(covariates).any(1)
    table.leave_out(lacking, "with no outcome or covariate, except that their sends count")
    order = np.lexsort([rounds.round, units.codes])
    order = order[~again[order]]
    log = DoseLog(
        arms=arms,
        names=np.array(units.names or ["the person"], object),
        unit=units.codes,
        round=rounds.round.astype(int),
        option=option,
        outcome=np.where(lacking, np.nan, outcomes.outcome),
        covariates=np.nan_to_num(covariates),
        free=free,
        propensity=propensity,
        left=left,
        source=np.arange(len(table)),
    ).only(order)
    if left is not None:
        log = _until_leaving(table, log, order)
    check_enough(log, table.name)
    _note_gaps(table, log)
    return log, control


def check_enough(log: DoseLog, name: str) -> None:
    for which, rows in (("a send", log.sent), ("nothing sent", ~log.sent)):
        if (rows & log.seen).sum() < 2:
            raise InputError(f"{name} has too few outcomes of rounds with {which}. Add more.")
    if log.rounds < 3:
        raise InputError(
            f"Nobody in {name} is followed for 3 rounds, so it cannot show fatigue. Check --unit, "
            "--time and --period."
        )


def outcomes_of(log: DoseLog, better: int = 1) -> CurveLog:
    """Give the rows that have an outcome as a log of flat curves, to share their checks."""
    seen = log.only(log.seen)
    ones, zeros = np.ones(len(seen.unit)), np.zeros(len(seen.unit), int)
    rows = Rows(
        arm=np.where(seen.sent, seen.option, CONTROL),
        step=zeros,
        outcome=seen.outcome,
        size=ones,
        unit=seen.unit,
        variant=zeros,
        clock=seen.round,
        propensity=ones if seen.propensity is None else seen.propensity,
        covariates=seen.covariates,
        earlier=zeros,
    )
    kind = "binomial" if np.isin(seen.outcome, (0, 1)).all() else "continuous"
    current, weighted = np.full(len(log.arms), -1), seen.propensity is not None
    return CurveLog(log.arms, 1, kind, rows, current, True, weighted, better=better)
