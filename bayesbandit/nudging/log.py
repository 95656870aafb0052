"""Reading a nudging log: the age of each nudge sent, and the control group."""

from typing import Any

import numpy as np
import pandas as pd

from bayesbandit.core import limits
from bayesbandit.core.errors import InputError, check_whole
from bayesbandit.summaries.log import CONTROL, CurveLog
from bayesbandit.summaries.outcomes import read_outcomes
from bayesbandit.summaries.people import people_after_log
from bayesbandit.summaries.reading import (
    StepColumn,
    Timing,
    assemble,
    read_arms,
    read_calendar,
    read_units,
)
from bayesbandit.summaries.running_totals import Series
from bayesbandit.tables import times
from bayesbandit.tables.assignment import keep_available
from bayesbandit.tables.joined import agents_rows, note_layout, only_the_agent_has
from bayesbandit.tables.rounds import Rounds, gaps_within, read_rounds
from bayesbandit.tables.table import Table, repeated

_AGE = StepColumn("age", 0, limits.STEPS - 1)


def _gives_ages(table: Table) -> bool:
    """Say whether the ages are to be taken from a column, whatever the times say."""
    if table.roles["age"] and table.roles["variant"]:
        raise InputError("--variant derives ages from times. Give --age or --variant, not both.")
    counted = table.roles["time"] or table.roles["variant"] or only_the_agent_has(table, "age")
    return bool(table.roles["age"]) or (table.has("age") and not counted)


def _read_clocks(table: Table) -> tuple[np.ndarray | None, Rounds | None]:
    """Read the logged ages and the rounds, of which the log has at least one."""
    if _gives_ages(table):
        return _AGE.read(table), read_calendar(table)
    if not table.has("time"):
        raise _AGE.missing(table)
    logged = table.optional("age", _AGE.read)
    return logged, read_rounds(table, counted=logged is None or only_the_agent_has(table, "age"))


def _read_variants(
    table: Table, pair: np.ndarray, rounds: Rounds | None
) -> tuple[np.ndarray | None, np.ndarray]:
    """Read the variants, and mark the rows in which an agent kept a nudge from before its time.

    It leaves those blank, and they are the newest that the `pair` of a unit and a type had.
    """
    agents = agents_rows(table)
    if not table.has("variant"):
        return None, np.zeros_like(agents)
    variant = table.labels("variant", blank=True).codes
    inherited = agents & (variant < 0)
    if only_the_agent_has(table, "variant"):
        return variant + 1, inherited
    if inherited.any() and rounds is not None:
        named = pd.DataFrame({"pair": pair, "variant": variant, "round": rounds.round})
        named = named[(variant >= 0) & ~agents].sort_values(["round", "variant"])
        newest = named.drop_duplicates(["pair", "variant"]).groupby("pair")["variant"].last()
        variant = np.where(inherited, newest.reindex(pair, fill_value=variant.max() + 1), variant)
    return variant, inherited


def _counted_ages(
    table: Table,
    series: Series,
    nudged: np.ndarray,
    time: np.ndarray,
    logged: np.ndarray | None,
    inherited: np.ndarray,
) -> np.ndarray:
    """Count the rounds since each nudge was first sent, with NaN where none was. If a column called
    age differs from them, a note says which were used."""
    keys = [series.unit, series.arm]
    if series.variant is not None:
        table.refuse("variant", (series.variant < 0) & nudged, "Name the nudge that was sent.")
        keys.append(series.variant)
    sent = pd.Series(np.where(nudged, time, np.nan))
    age = (sent - sent.groupby(keys).transform("min")).to_numpy()
    if logged is not None and only_the_agent_has(table, "age"):
        table.note("The pilot's ages were counted from each nudge's first use, beside the agent's.")
        age = np.where(np.isnan(logged), age, logged)
    elif logged is not None:
        name = table.used["age"]
        if (logged == age)[nudged & ~inherited].all():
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
    """Warn if each person or type has a row about once a week or a month, on a day of its own."""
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


def _count_steps(table: Table, ages: np.ndarray, max_life: int | None) -> int:
    """Give the length of the curves, from the ages of the nudges that were sent."""
    if len(ages) and ages.min() > 0:
        table.notes.append(
            f"No age in column {table.used['age']!r} is below {ages.min():,.0f}, so the start of "
            "each curve is extrapolation. A new nudge has age 0. If that column is something "
            "else, such as a person's age, give --time or another --age."
        )
    if max_life is None:
        return int(ages.max(initial=0)) + 1
    return check_whole("--max-life", max_life, 1, limits.STEPS)


def _units_and_variants(
    series: Series, arms: int, controlled: bool
) -> tuple[np.ndarray, np.ndarray | None]:
    """Creatives differ as people do, so in a log of nothing else they are the units."""
    if series.variant is None:
        return series.unit, None
    variant = np.where(series.arm == CONTROL, -1, series.variant * arms + series.arm)
    if len(np.unique(variant[variant >= 0])) <= arms:
        return series.unit, None
    return (series.unit, variant) if controlled or series.unit.any() else (variant, None)


def _follow_each_other(pair: np.ndarray, born: np.ndarray, time: np.ndarray) -> bool:
    """Say whether each unit has one nudge of a type at a time, as one person would."""
    order = np.lexsort([-born, time])
    pair, born, time = pair[order], born[order], time[order]
    births = pd.Series(born).groupby(pair)
    outdated = born < births.cummax().to_numpy()
    is_new = births.diff().to_numpy() > 0
    # A new nudge is born after the last row of the one before it.
    born_too_soon = is_new & (born < pd.Series(time).groupby(pair).shift().to_numpy())
    return outdated.mean() <= 0.05 and born_too_soon.sum() <= 0.2 * is_new.sum()


def _since_first_nudge(
    table: Table, pair: np.ndarray, born: np.ndarray, time: np.ndarray
) -> np.ndarray | None:
    """Count the rounds from the birth of each `pair` of a unit and a type's first nudge to that of
    each row's nudge. There is no answer if the ages do not follow the times, or are those of many
    people whom the log does not tell apart."""
    dated = ~np.isnan(born)
    pair, born, time = pair[dated], born[dated], time[dated]
    since = born - pd.Series(born).groupby(pair).transform("min").to_numpy()
    only_ages_tell = "age" in table.used and not table.has("variant")
    if since.any() and only_ages_tell and not _follow_each_other(pair, born, time):
        return None
    by_row = np.zeros(len(dated), np.int16)
    by_row[dated] = since.clip(max=limits.STEPS)
    return by_row


def read_log(
    table: Table, control: Any, max_life: int | None, cumulative: bool | None = None
) -> CurveLog:
    """Read the log. A type's `current` age is that of its newest nudge."""
    keep_available(table)
    arm, units = read_arms(table, control, "a nudge"), read_units(table)
    unit, is_control = units.codes, arm.codes == CONTROL
    logged, rounds = _read_clocks(table)
    pair = np.where(is_control, -1, unit * len(arm.names) + arm.codes)
    variant, inherited = _read_variants(table, pair, rounds)
    series = Series(arm.codes, unit, logged if rounds is None else rounds.exact, variant)
    outcomes = read_outcomes(table, series, cumulative)
    nudged = ~is_control & outcomes.played

    # Each row's age, and its clock, which is the age in a log with no times.
    time = None if rounds is None else rounds.round
    if time is None or _gives_ages(table):
        assert logged is not None
        age = logged
    else:
        age = _counted_ages(table, series, nudged, time, logged, inherited)
    note_layout(table, rounds, logged if "age" in table.used else None)
    clock = age if time is None else time.astype(float)
    if rounds and table.dated and table.period is None and "age" not in table.used:
        _warn_of_sparse_dates(table, rounds, unit if unit.any() else arm.codes)
    if outcomes.kind == "estimates" or (time is not None and units.names):
        _warn_of_repeats(table, [unit, arm.codes, clock])

    # Control rows need an age only where the others give the control group's trend one.
    controls_need_ages = time is None and not np.isnan(age[is_control]).all()
    ageless = np.isnan(age) & (outcomes.played if controls_need_ages else nudged)
    table.leave_out(ageless, "with no age")
    if control is not None and len(np.unique(clock[is_control & ~np.isnan(clock)])) < 2:
        table.notes.append(
            "The control group has no times or ages, so its level is taken to be constant. "
            "Give --time to let it drift."
        )
    steps = _count_steps(table, age[nudged & ~ageless], max_life)
    too_old = nudged & (age >= steps)
    table.leave_out(too_old, f"at ages of --max-life {steps} or more")

    # When nudges were replaced, and where each person stands after the log.
    earlier = people = None
    if time is not None:
        born = np.where(nudged, time - age, np.nan)
        next_age = time.max() + 1 - born
        earlier = _since_first_nudge(table, unit * len(arm.names) + arm.codes, born, time)
        if earlier is not None:
            people = people_after_log(units, arm, next_age)
    elif unit.any() and not repeated([unit[nudged], arm.codes[nudged], age[nudged]]).any():
        oldest = pd.Series(age).groupby(unit).transform("max").where(outcomes.played)
        people = people_after_log(units, arm, oldest.to_numpy() + 1)

    timing = Timing(
        steps=steps,
        step=np.nan_to_num(age, nan=-1),
        clock=np.nan_to_num(clock, nan=-1),
        timed=time is not None,
        usable=outcomes.played & ~ageless & ~too_old,
        earlier=earlier,
        people=people,
    )
    groups = _units_and_variants(series, len(arm.names), control is not None)
    log = assemble(table, outcomes, arm, timing, *groups)
    # A column of times that nobody asked for may count other rounds than the ages do.
    times_count = table.roles["time"] or control is not None or "age" not in table.used
    if time is not None and times_count and not unit.any():
        newest = pd.Series(next_age)[nudged].groupby(arm.codes[nudged]).min().dropna()
        log.current[newest.index] = newest.to_numpy()
    return log


def ages_follow_dates(log: CurveLog) -> bool:
    """Say whether ages advance by one a round, so that many of a nudge's rows give it one birth."""
    rows = log.rows
    cells = pd.DataFrame({"cell": log.cell, "born": rows.clock - rows.step, "arm": rows.arm})
    cells = cells[rows.arm != CONTROL].drop_duplicates()
    return 2 * len(cells.drop_duplicates(["arm", "born"])) <= len(cells)
