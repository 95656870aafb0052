"""Reading a nudging log: the age of each nudge sent, and the control group."""

from typing import Any

import numpy as np
import pandas as pd

from bayesbandit.core import limits
from bayesbandit.core.errors import InputError, check_whole
from bayesbandit.summaries.log import CONTROL, CurveLog, assemble, read_calendar, read_units
from bayesbandit.summaries.outcomes import read_outcomes
from bayesbandit.summaries.people import after_log
from bayesbandit.summaries.running_totals import Series
from bayesbandit.tables import times
from bayesbandit.tables.assignment import keep_available
from bayesbandit.tables.labels import Labels, find_label
from bayesbandit.tables.rounds import Rounds, gaps_within, read_rounds
from bayesbandit.tables.table import Table, repeated

_CONTROL_WORDS = {"none", "control", "holdout", "placebo", "no nudge"}


def _arms(table: Table, control: Any) -> Labels:
    codes, names = table.labels("arm")
    if control is None:
        for name in names:
            if name.casefold() in _CONTROL_WORDS:
                table.notes.append(
                    f"{name!r} was fitted as a nudge. If it is the control group, "
                    f"add --control '{name}'."
                )
        return Labels(codes, names)
    at = find_label(control, names, "label", f" for --control in column {table.used['arm']!r}")
    return Labels(
        np.where(codes == at, CONTROL, codes - (codes > at)), names[:at] + names[at + 1 :]
    )


def _logged_ages(table: Table) -> np.ndarray:
    return table.whole("age", 0, limits.STEPS - 1, " If the column holds dates, use --time.")


def _gives_ages(table: Table) -> bool:
    """Whether the ages are to be taken from a column, whatever the times say."""
    if table.roles["age"] and table.roles["variant"]:
        raise InputError("--variant derives ages from times. Give --age or --variant, not both.")
    counted = table.roles["time"] or table.roles["variant"]
    return bool(table.roles["age"]) or (table.has("age") and not counted)


def _read_clocks(table: Table) -> tuple[np.ndarray | None, Rounds | None]:
    """The logged ages and the rounds, of which the log has at least one."""
    if _gives_ages(table):
        return _logged_ages(table), read_calendar(table)
    if not table.has("time"):
        raise InputError(
            f"{table.name} has no column 'age' or 'time'. Name one with --age or "
            f"--time.{table.wide_hint}"
        )
    logged = table.optional("age", _logged_ages)
    return logged, read_rounds(table, counted=logged is None)


def _counted_ages(
    table: Table, series: Series, nudged: np.ndarray, time: np.ndarray, logged: np.ndarray | None
) -> np.ndarray:
    """The rounds since each nudge was first sent, and NaN where none was. Where a column called
    age differs from them, a note says which were used."""
    keys = [series.unit, series.arm]
    if series.variant is not None:
        table.refuse("variant", (series.variant < 0) & nudged, "Name the nudge that was sent.")
        keys.append(series.variant)
    sent = pd.Series(np.where(nudged, time, np.nan))
    age = (sent - sent.groupby(keys).transform("min")).to_numpy()
    if logged is not None:
        name = table.used["age"]
        if (logged == age)[nudged].all():
            return logged
        if (logged[nudged] == 0).any() and not table.roles["variant"]:
            table.notes.append(
                f"Ages were taken from column {name!r}, and differ from the rounds since each "
                f"type's first use. Confirm that with --age '{name}', or rename the column to have "
                "ages counted from --time."
            )
            return logged
        del table.used["age"]
        table.notes.append(
            f"Column {name!r} was not used: ages were counted from each nudge's first use, and "
            f"differ from it. If it is the nudge's age, give --age '{name}' and no --variant."
        )
    table.refuse(
        "time",
        age >= limits.STEPS,
        f"That makes an age beyond the limit of {limits.STEPS:,} rounds. Use a longer --period, "
        "or name the individual nudges with --variant.",
    )
    return age


def _warn_of_sparse_dates(table: Table, rounds: Rounds, group: np.ndarray) -> None:
    """Where each person or type has a row about once a week or a month, each on its own day."""
    gaps = gaps_within(rounds, group)
    usual = float(np.median(gaps)) if len(gaps) > 2 else 0.0
    if usual > 6 * times.DAY and (np.abs(gaps - usual) < usual / 4).mean() > 0.8:
        table.doubt(
            f"The rows of each series are about {usual / times.DAY:.0f} days apart, but a round "
            "was taken to be a day, as if the nudge were sent daily.",
            f"If that gap is one round, give --period {times.as_period(usual)}. If not, give "
            "--period 1d.",
        )


def _warn_of_repeats(table: Table, keys: list[np.ndarray]) -> None:
    again = repeated(keys)
    if again.any():
        table.notes.append(
            f"{again.sum():,} rows share their unit, arm and round with an earlier one (the "
            f"first is row {table.row(again.argmax())}). Each was counted: remove any duplicates."
        )


def _creatives(series: Series, arms: int, controlled: bool) -> tuple[np.ndarray, np.ndarray | None]:
    """The units and the variants. Creatives differ as people do, so in a log of nothing else they
    are the units."""
    unit = series.unit
    if series.variant is None:
        return unit, None
    variant = np.where(series.arm == CONTROL, -1, series.variant * arms + series.arm)
    if len(np.unique(variant[variant >= 0])) <= arms:
        return unit, None
    return (unit, variant) if controlled or unit.any() else (variant, None)


def _earlier(
    table: Table, strand: np.ndarray, born: np.ndarray, time: np.ndarray
) -> np.ndarray | None:
    """[row]: how long before its nudge the unit's first of that type was born. None if the ages
    do not follow the times, or are those of many people whom the log does not tell apart."""
    known = np.flatnonzero(~np.isnan(born))
    strand, born, earlier = strand[known], born[known], np.zeros(len(born), np.int16)
    since = born - pd.Series(born).groupby(strand).transform("min").to_numpy()
    if since.any() and "age" in table.used and not table.has("variant"):
        order = np.lexsort([-born, time[known]])
        births = pd.Series(born[order]).groupby(strand[order])
        overtaken = (born[order] < births.cummax().to_numpy()).mean()
        moves = births.diff().to_numpy()
        # A new nudge is born after the last row of the one before it.
        gaps = born[order] - pd.Series(time[known][order]).groupby(strand[order]).shift().to_numpy()
        if overtaken > 0.05 or (gaps[moves > 0] < 0).sum() > 0.2 * (moves > 0).sum():
            return None
    earlier[known] = since.clip(max=limits.STEPS)
    return earlier


def read_log(
    table: Table, control: Any, max_life: int | None, cumulative: bool | None = None
) -> CurveLog:
    """A type's `current` age is that of its newest nudge."""
    keep_available(table)
    arm, units = _arms(table, control), read_units(table)
    unit, (logged, rounds) = units.codes, _read_clocks(table)
    variant = table.labels("variant", blank=True).codes if table.has("variant") else None
    series = Series(arm.codes, unit, logged if rounds is None else rounds.exact, variant)
    outcomes = read_outcomes(table, series, cumulative)
    nudged, time = (arm.codes != CONTROL) & outcomes.played, rounds and rounds.round
    if time is None or _gives_ages(table):
        assert logged is not None
        age = logged
    else:
        age = _counted_ages(table, series, nudged, time, logged)
    if rounds and table.dated and table.period is None and "age" not in table.used:
        _warn_of_sparse_dates(table, rounds, unit if unit.any() else arm.codes)
    clock = age if time is None else time.astype(float)
    if outcomes.kind == "estimates" or (time is not None and units.names):
        _warn_of_repeats(table, [unit, arm.codes, clock])

    # Control rows need an age only where the others give the control group's trend one.
    idle = arm.codes == CONTROL
    lacks = np.isnan(age) & outcomes.played
    lacks &= nudged | (time is None and not np.isnan(age[idle]).all())
    table.leave_out(lacks, "with no age")
    if control is not None and len(np.unique(clock[idle & ~np.isnan(clock)])) < 2:
        table.notes.append(
            "The control group has no times or ages, so its level is taken to be constant. "
            "Give --time to let it drift."
        )
    if (youngest := np.min(age, where=nudged & ~lacks, initial=np.inf)) not in (0, np.inf):
        table.notes.append(
            f"No age in column {table.used['age']!r} is below {youngest:,.0f}, so the start of "
            "each curve is extrapolation. A new nudge has age 0. If that column is something "
            "else, such as a person's age, give --time or another --age."
        )
    steps = int(np.max(age, where=nudged & ~lacks, initial=0)) + 1
    if max_life is not None:
        steps = check_whole("--max-life", max_life, 1, limits.STEPS)
    old = nudged & (age >= steps)
    table.leave_out(old, f"at ages of --max-life {steps} or more")
    step, clock = np.nan_to_num(age, nan=-1), np.nan_to_num(clock, nan=-1)
    groups, shared = _creatives(series, len(arm.names), control is not None)
    # A column of times that nobody asked for may count other rounds than the ages do.
    asked = table.roles["time"] or control is not None or "age" not in table.used
    earlier, people = None, None
    if time is not None:
        born = np.where(nudged, time - age, np.nan)
        if (earlier := _earlier(table, unit * len(arm.names) + arm.codes, born, time)) is not None:
            people = after_log(units, arm, time.max() + 1 - born)
    elif unit.any() and not repeated([unit[nudged], arm.codes[nudged], age[nudged]]).any():
        oldest = pd.Series(age).groupby(unit).transform("max").where(outcomes.played)
        people = after_log(units, arm, oldest.to_numpy() + 1)
    keep, timed = outcomes.played & ~lacks & ~old, time is not None
    log = assemble(
        table, outcomes, arm, step, steps, groups, clock, keep, timed, shared, earlier, people
    )
    if time is not None and asked and not unit.any():
        newest = pd.Series(born)[nudged].groupby(arm.codes[nudged]).max().dropna()
        log.current[newest.index] = time.max() + 1 - newest.to_numpy()
    return log


def counts_dates(log: CurveLog) -> bool:
    """Whether ages advance by one a round, so that many of a nudge's rows give it one birth."""
    rows, nudged = log.rows, log.rows.arm != CONTROL
    cells = pd.DataFrame({"cell": log.cell, "born": rows.clock - rows.step, "arm": rows.arm})
    cells = cells[nudged].drop_duplicates()
    return 2 * len(cells.drop_duplicates(["arm", "born"])) <= len(cells)
