"""A log's outcomes: amounts, successes or estimates."""

from typing import NamedTuple

import numpy as np

from bayesbandit.core.errors import InputError
from bayesbandit.summaries.running_totals import Series, are_running_totals, differenced
from bayesbandit.tables.joined import agents_rows
from bayesbandit.tables.table import Table


class Outcomes(NamedTuple):
    kind: str  # "continuous", "binomial" or "estimates"
    outcome: np.ndarray  # [row]
    size: np.ndarray  # [row]: trials, or the standard error, or 1
    played: np.ndarray  # [row]: false where the trials show that nothing was sent


def _has_numbers(table: Table, role: str) -> bool:
    """A column that no flag named, and that holds no numbers, is something else of that name."""
    if not table.has(role) or table.roles[role] is not None:
        return table.has(role)
    cells = table.column(role).dropna()
    if any(part.astype(str).str.contains("[0-9]").any() for part in (cells.head(), cells)):
        return True
    table.note(f"Column {table.used.pop(role)!r} was not used, as it does not hold numbers.")
    return False


def _successes(table: Table, outcome: np.ndarray, trials: np.ndarray) -> Outcomes:
    table.refuse(
        "reward",
        (outcome < 0) | ((outcome > trials) & (trials > 0)),
        "With --trials the reward is a count of successes, from 0 to the number of trials.",
    )
    played = (trials > 0) | (np.isnan(trials) & (outcome > 0))
    table.leave_out(~played, f"with no trials in {table.used['trials']!r}, which count as no play")
    if late := np.nansum(outcome[~played]):
        table.note(
            f"Those rows have {late:g} successes, perhaps attributed late, which were not used."
        )
    rates = agents_rows(table) & np.isnan(trials)  # which are left out, for want of trials
    fractional = played & ~rates & (np.floor(outcome) < outcome)
    if fractional.any() and not (trials > 1).any():
        return Outcomes("continuous", outcome, trials, played)
    if fractional.any():
        table.refuse(
            "reward",
            fractional & ~(outcome > 1).any(),
            "That looks like a rate. With --trials, give the count of successes: the rate times "
            "the trials.",
        )
        table.note(
            f"Column {table.used['reward']!r} has fractions, which were read as counts, as "
            "attributed conversions are. If they are percentages or amounts, the fit is wrong."
        )
    return Outcomes("binomial", outcome, trials, played)


def read_outcomes(table: Table, series: Series, cumulative: bool | None) -> Outcomes:
    """`cumulative` says whether the rows are running totals. If it is None they are taken not to
    be, with a warning if they look it."""
    trials = table.whole("trials", 0, 10**12) if _has_numbers(table, "trials") else None
    outcome = table.numbers("reward")
    table.refuse("reward", np.abs(outcome) > 1e100, "That is too large. Correct it.")
    se = table.numbers("se") if _has_numbers(table, "se") else None
    if se is not None and trials is not None:
        raise InputError("The log has both trials and standard errors. Use only one of them.")
    if cumulative and se is not None:
        raise InputError(
            "--cumulative needs counts, since estimates with standard errors cannot be "
            "differenced. Give the running totals of successes, and of --trials."
        )
    if cumulative:
        counts = {"reward": outcome} | ({} if trials is None else {"trials": trials})
        # An agent's rows, after a pilot's, hold each round's own figures.
        own = (agents := agents_rows(table)) & ~agents.all()
        added = differenced(table, series, {k: np.where(own, np.nan, v) for k, v in counts.items()})
        counts = {role: np.where(own, counts[role], added[role]) for role in counts}
        outcome, trials = counts["reward"], counts.get("trials")
    elif cumulative is None and are_running_totals(series, outcome, trials, se):
        or_flag = ", or add --cumulative" if se is None else ""
        table.doubt(
            "The rows look like running totals, each of which counts the earlier rounds again.",
            f"If they are, the result is far too sure: give each round's own figures{or_flag}. If "
            "they are not, --no-cumulative says so.",
        )
    if trials is not None:
        return _successes(table, outcome, trials)
    played = np.ones(len(table), bool)
    if se is not None:
        table.refuse("se", se <= 0, "A standard error must be above 0. Correct it.")
        return Outcomes("estimates", outcome, se, played)
    binary = np.isin(outcome[~np.isnan(outcome)], (0, 1)).all()
    return Outcomes("binomial" if binary else "continuous", outcome, np.ones(len(table)), played)
