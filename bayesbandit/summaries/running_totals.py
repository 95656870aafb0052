"""Running totals: how to notice them, and how to turn them into each round's own counts."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesbandit.core.errors import InputError
from bayesbandit.tables.table import Table, repeated

_RISES = 8  # in a row, which independent rounds show once in 362,880 logs
_RESTATED = 0.05  # the share of a running total's changes that may be corrections downward
_PARTS = 10  # rows, the most into which a report splits a round
_SEARCHED = 200_000  # rows, the most that are searched for running totals


class Series(NamedTuple):
    """A series is the rows of one arm and unit, over which a total would run."""

    arm: np.ndarray
    unit: np.ndarray
    time: np.ndarray | None  # or the age
    variant: np.ndarray | None = None

    def previous(self, known: np.ndarray, by_variant: bool) -> np.ndarray:
        """Find each row's predecessor among the `known` rows of its series, or -1."""
        assert self.time is not None
        keys = [self.unit, self.arm]
        if by_variant and self.variant is not None:
            keys.append(self.variant)
        rows = np.flatnonzero(known & ~np.isnan(self.time))
        rows = rows[np.lexsort([each[rows] for each in (self.time, *keys)])]
        follows = np.all([each[rows[1:]] == each[rows[:-1]] for each in keys], axis=0)
        previous = np.full(len(known), -1)
        previous[rows[1:][follows]] = rows[:-1][follows]
        return previous


def _keeps_rising(before: pd.Series, after: pd.Series) -> bool:
    """A total may be corrected now and then, and one for the week to date starts again."""
    rises, restarts = (after > before).sum(), (after < before / 2).sum()
    falls = (after < before).sum() - restarts
    return bool(rises >= max(_RISES, 4 * restarts) and falls <= _RESTATED * (rises + falls))


def are_running_totals(
    series: Series, outcome: np.ndarray, trials: np.ndarray | None, se: np.ndarray | None
) -> bool:
    """Say whether the counts keep rising along each series, or the standard errors keep falling."""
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
    before = by_series.shift()
    first, last = by_series.first().sum(), by_series.last().sum()

    if se is not None:
        # A running mean's standard error rises a little with a rare event, and halves in 4 rounds.
        falls = (rounds["size"] < before["size"]).sum()
        rises = (rounds["size"] > before["size"]).sum()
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
    """Say whether a type's total starts again with each variant, and does not run on over them."""
    if series.variant is None or series.time is None:
        return False
    if (repeated([series.unit, series.arm, series.time]) & known).any():
        return True
    previous = series.previous(known, by_variant=False)
    changes = (previous >= 0) & (series.variant != series.variant[previous])
    return bool(totals[changes].sum() < (1 - _RESTATED) * totals[previous][changes].sum())


def differenced(
    table: Table, series: Series, counts: dict[str, np.ndarray]
) -> dict[str, np.ndarray]:
    """Turn the running totals of each role into what each row added to the one before."""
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
