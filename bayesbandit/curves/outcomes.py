"""A log's outcomes: amounts, successes or estimates, for each round or as running totals."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesbandit.core.errors import InputError
from bayesbandit.tables.table import Table, repeated

_RISES = 8  # in a row, which independent rounds show once in 362,880 logs
_RESTATED = 0.05  # the share of a running total's changes that may be corrections downward
_PARTS = 10  # rows, the most into which a report splits a round
_SEARCHED = 200_000  # rows, the most that are searched for running totals


class Outcomes(NamedTuple):
    kind: str  # "continuous", "binomial" or "estimates"
    outcome: np.ndarray  # [row]
    size: np.ndarray  # [row]: trials, or the standard error, or 1
    played: np.ndarray  # [row]: false where the trials show that nothing was sent


class Series(NamedTuple):
    """The rows over which a total would run."""

    arm: np.ndarray
    unit: np.ndarray
    time: np.ndarray | None  # or the age
    variant: np.ndarray | None = None

    def previous(self, known: np.ndarray, by_variant: bool) -> np.ndarray:
        """Each row's predecessor among the `known` rows of its series, or -1."""
        assert self.time is not None
        keys = [self.unit, self.arm, *([] if self.variant is None else [self.variant] * by_variant)]
        rows = np.flatnonzero(known & ~np.isnan(self.time))
        rows = rows[np.lexsort([each[rows] for each in (self.time, *keys)])]
        follows = np.all([each[rows[1:]] == each[rows[:-1]] for each in keys], axis=0)
        previous = np.full(len(known), -1)
        previous[rows[1:][follows]] = rows[:-1][follows]
        return previous


def _has_numbers(table: Table, role: str) -> bool:
    """A column that no flag named, and that holds no numbers, is something else of that name."""
    if not table.has(role) or table.roles[role] is not None:
        return table.has(role)
    cells = table.column(role).dropna()
    if any(part.astype(str).str.contains("[0-9]").any() for part in (cells.head(), cells)):
        return True
    table.note(f"Column {table.used.pop(role)!r} was not used, as it does not hold numbers.")
    return False


def _keeps_rising(before: np.ndarray, after: np.ndarray) -> bool:
    """A total may be corrected now and then, and one for the week to date starts again."""
    rises, restarts = (after > before).sum(), (after < before / 2).sum()
    falls = (after < before).sum() - restarts
    return bool(rises >= max(_RISES, 4 * restarts) and falls <= _RESTATED * (rises + falls))


def _are_running_totals(
    series: Series, outcome: np.ndarray, trials: np.ndarray | None, se: np.ndarray | None
) -> bool:
    """Whether the counts keep rising along each series, or the standard errors keep falling."""
    searched = series.unit < np.searchsorted(np.bincount(series.unit).cumsum(), _SEARCHED, "right")
    if series.time is None or not searched.any():
        return False
    size = trials if se is None else se
    columns = series._asdict() | {"outcome": outcome, "size": size, "rows": outcome}
    rows = pd.DataFrame({k: each[searched] for k, each in columns.items() if each is not None})
    # A report may split each round, as by device. The mean of its parts' totals is a total too.
    keys = [name for name in ("unit", "arm", "variant") if name in rows]
    summaries = {"outcome": "mean", "rows": "size"} | ({} if size is None else {"size": "mean"})
    rounds = rows.dropna().groupby([*keys, "time"]).agg(summaries)
    by_series = rounds.groupby(keys)
    before, first, last = by_series.shift(), by_series.first().sum(), by_series.last().sum()

    if se is not None:
        # A running mean's standard error rises a little with a rare event, and halves in 4 rounds.
        falls, rises = (
            (rounds["size"] < before["size"]).sum(),
            (rounds["size"] > before["size"]).sum(),
        )
        halves = last["size"] < first["size"] / 2 and falls > max(4 * rises, _RISES)
        return bool(halves) or _keeps_rising(rounds["size"], before["size"])
    if trials is not None and _keeps_rising(before["size"], rounds["size"]):
        corrected = (rounds["size"] > before["size"]) & (rounds["outcome"] < before["outcome"])
        return bool(corrected.mean() <= _RESTATED)
    # An effect that grows with age rises too, but seldom doubles without once falling. The mean
    # of many people's rows may do even that.
    doubles = last["outcome"] > 2 * first["outcome"] and rounds["outcome"].min() >= 0
    is_report = trials is not None or rounds["rows"].max() <= _PARTS
    return bool(doubles and is_report) and _keeps_rising(before["outcome"], rounds["outcome"])


def _restart_with_variants(series: Series, known: np.ndarray, totals: np.ndarray) -> bool:
    """Whether a type's total starts again with each variant, and does not run on over them."""
    if series.variant is None or series.time is None:
        return False
    if (repeated([series.unit, series.arm, series.time]) & known).any():
        return True
    previous = series.previous(known, by_variant=False)
    changes = (previous >= 0) & (series.variant != series.variant[previous])
    return bool(totals[changes].sum() < (1 - _RESTATED) * totals[previous][changes].sum())


def _differenced(
    table: Table, series: Series, counts: dict[str, np.ndarray]
) -> dict[str, np.ndarray]:
    """From the running totals of each role, what each row added to the one before."""
    if series.time is None:
        raise InputError("--cumulative needs the order of the rows. Name their --time.")
    known = ~np.isnan(series.time + sum(counts.values()))
    keys = [series.unit, series.arm, series.time]
    twice = repeated(keys if series.variant is None else [*keys, series.variant])
    table.refuse(
        "reward",
        twice & known,
        "With --cumulative an arm has one total at a time, but an earlier row has this arm and "
        "time. Name what sets them apart with --unit or --time.",
    )

    restarts = _restart_with_variants(series, known, counts.get("trials", counts["reward"]))
    previous = series.previous(known, by_variant=restarts)
    added = {
        role: np.where(known, totals - np.where(previous < 0, 0, totals[previous]), totals)
        for role, totals in counts.items()
    }
    added["reward"][~known] = np.nan
    for role, each in added.items():
        fix = "That running total is lower than the one before it. Correct one, or remove its row."
        table.refuse(role, each < 0, fix)
    table.note(
        "Running totals were read as what each row added to the one before. The first row of each "
        f"{'variant' if restarts else 'arm'} was taken as that round's own count."
    )
    if "trials" not in counts:
        gaps = pd.Series(series.time - series.time[previous]).where(previous >= 0)
        if (longer := (gaps > 1.5 * gaps.median()).to_numpy()).any():
            table.note(
                f"{longer.sum():,} rows follow a longer gap than usual (the first is row "
                f"{table.row(longer.argmax())}). All that they added was counted in one round."
            )
    return added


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
    fractional = played & (np.floor(outcome) < outcome)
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
    outcome, every = table.numbers("reward"), np.ones(len(table), bool)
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
        counts = _differenced(table, series, counts)
        outcome, trials = counts["reward"], counts.get("trials")
    elif cumulative is None and _are_running_totals(series, outcome, trials, se):
        table.doubt(
            "The rows look like running totals, each of which counts the earlier rounds again.",
            "If they are, the fit is far too sure: give each round's own figures"
            + ", or add --cumulative" * (se is None)
            + ". If they are not, --no-cumulative says so.",
        )
    if trials is not None:
        return _successes(table, outcome, trials)
    if se is not None:
        table.refuse("se", se <= 0, "A standard error must be above 0. Correct it.")
        return Outcomes("estimates", outcome, se, every)
    binary = np.isin(outcome[~np.isnan(outcome)], (0, 1)).all()
    return Outcomes("binomial" if binary else "continuous", outcome, np.ones(len(table)), every)
