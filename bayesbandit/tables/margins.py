"""Rows that are no data: units under the header, notes at the foot, totals and subtotals."""

import re
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from bayesbandit.core.errors import listing
from bayesbandit.tables import numbers, subtotals
from bayesbandit.tables.labels import as_text
from bayesbandit.tables.subtotals import LARGE, MOSTLY
from bayesbandit.tables.table import Table

_EDGE, _SAMPLE = 20, 200  # rows at either end that may be notes; rows that tell a column's kind
_SUMMED = 100_000  # rows, beyond which a file is no report with totals
_PARTS = 30  # labels, beyond which a column does not split a report's lines
_TOTAL = re.compile(
    r"\b(sub|grand ?)?tota(l|ls|le|al|is|les)\b|\bsum(me|a|ma)?\b|gesamt|"
    r"итог|всего|合计|总计|合計|총계|toplam|razem|"
    r"^(all|overall|average|account)$|^all (ads|ad \w+|campaigns|creatives|devices|items)$",
    re.IGNORECASE,
)


def _number(cell: Any, mark: str) -> float:
    text = as_text(cell)
    value = None if text.isalpha() else numbers.parse(text, mark)
    return np.nan if value is None else value


def _blank(cell: Any) -> bool:
    return bool(pd.isna(cell)) or as_text(cell).casefold() in numbers.MISSING - {"none"}


def _numeric_columns(cells: pd.DataFrame) -> dict[int, str]:
    """Their positions, and decimal marks."""
    found = {}
    for at in range(cells.shape[1]):
        sample = [as_text(each) for each in cells.iloc[:_SAMPLE, at] if not _blank(each)]
        mark = next(iter(numbers.marks_shown(sample)), "point")
        if sum(not np.isnan(_number(each, mark)) for each in sample) > len(sample) / 2:
            found[at] = mark
    return found


def _edges(table: Table, numeric: dict[int, str]) -> tuple[np.ndarray, np.ndarray]:
    """The rows of units, and of notes. Neither has a number, nor an arm that has other rows."""
    cells, arm = table.cells, table.column("arm")
    units, notes = np.zeros((2, len(cells)), bool)

    def wordy(at: int) -> bool:
        counted = any(
            not np.isnan(_number(cells.iat[at, each], mark)) for each, mark in numeric.items()
        )
        return not counted and (_blank(arm.iat[at]) or (arm == arm.iat[at]).sum() == 1)

    for at in range(min(3, len(cells) // 3)):
        words = sum(not _blank(cells.iat[at, each]) for each in numeric)
        if not (wordy(at) and (words > 1 or _blank(arm.iat[at]))):
            break
        units[at] = True
    for at in range(len(cells) - 1, max(len(cells) - _EDGE, 1), -1):
        if sum(not _blank(each) for each in cells.iloc[at]) > max(
            cells.shape[1] / 2, 1
        ) or not wordy(at):
            break
        notes[at] = True
    return units, notes


def _equal(values: np.ndarray, sums: np.ndarray) -> np.ndarray:
    return (np.abs(values - sums) <= subtotals.slack(values)) & (values != 0)


def _summed(values: np.ndarray, by: Any) -> np.ndarray:
    return pd.DataFrame(values).groupby(np.asarray(by)).transform("sum").to_numpy()


def _having(labels: pd.Series, pattern: re.Pattern) -> np.ndarray:
    return labels.isin([each for each in labels.unique() if pattern.search(each)]).to_numpy()


def _sums(values: np.ndarray, apart: np.ndarray, *keys: Any) -> Iterator[tuple[Any, Any]]:
    """What a row that is set `apart` may add up: all the others, the block above it, the block
    below, or those that share a key. Each with its number of parts that are not 0."""
    plain, before = ~apart[:, None], np.append(False, apart[:-1])
    for by in (0 * apart, np.cumsum(before & ~apart), np.cumsum(apart & ~before), *keys):
        yield _summed(values * plain, by), _summed((values != 0) & plain, by)


def _recurring(
    values: np.ndarray, outcome: np.ndarray, marked: np.ndarray, arm: pd.Series, time: pd.Series
) -> np.ndarray:
    """The rows of labels that are sums nine times in ten. One that is called a total may be 5% off,
    as when a report hides some rows."""
    named, label = _having(arm, _TOTAL)[:, None], pd.factorize(arm)[0]
    rows = np.bincount(label)[label, None]
    large = _summed(np.log1p(np.abs(values)) * (named | outcome), label) > LARGE

    def confirmed(suspects: np.ndarray) -> np.ndarray:
        while suspects.any():
            shares = []
            for sums, count in _sums(values, suspects | marked, time):
                near = named & (count > 1) & (np.abs(values - sums) < 0.05 * values)
                agrees = _summed(_equal(values, sums) | near, label)
                share = agrees / _summed((values != 0) | (sums != 0), label).clip(1)
                several = _summed(count, label) > 1.5 * rows
                shares.append(share * large * (several | (named & outcome)))
            share = np.max(shares, (0, 2))
            if (least := share[suspects].min()) >= MOSTLY:
                break
            # A real arm among them spoils the others' sums, so the worst go first.
            suspects = suspects & (share >= min(least + 0.2, MOSTLY))
        return suspects

    rest = _summed(values * ~marked[:, None], time) - values
    adds_up = _equal(values, rest) | subtotals.ends_a_run(values) | (values == 0)
    likely = _summed(adds_up, label) > MOSTLY * rows
    exact, called = (~marked & (large & (rows > 2) & each).any(1) for each in (likely, named))
    return confirmed(exact) | confirmed(exact | called)


def _unlabelled_totals(
    values: np.ndarray, telling: np.ndarray, blank: np.ndarray, sums: list[tuple[Any, Any]]
) -> np.ndarray:
    """Which of the rows that lack an arm or a time are totals.

    A blank is no evidence, since control rows often have no age. So rows that are `blank` in the
    same way must add up nine times in ten, in a `telling` column, and to more than chance would.
    """
    found = np.zeros(len(values), bool)
    agrees = np.any([_equal(values, each) for each, _ in sums], axis=0) & telling
    adds_up = np.any([_equal(values, each) & (parts > 1) for each, parts in sums], axis=0) & telling
    largest = np.abs(values[blank == 0]).max(0, initial=0)
    for way in set(blank[blank > 0]):
        rows = blank == way
        counted = rows & (values * telling).any(1)
        if not counted.any() or agrees[counted].any(1).mean() < MOSTLY:
            continue
        sizes = np.abs(values[rows]) * adds_up[rows]
        if (sizes > largest).any() or np.log1p(sizes).max(1).sum() > LARGE:
            found |= rows & (agrees.any(1) | ~counted)
    return found


def _totals(values: np.ndarray, outcome: np.ndarray, arm: pd.Series, time: pd.Series) -> np.ndarray:
    """From the columns [row, column] that may add up, and the rows' labels, with "" for a blank. A
    row with ordinary labels must add up in an `outcome` column: half of the trials are often one
    arm's by design."""
    dated, named = _having(time, re.compile(r"\d")), _having(arm, _TOTAL)
    timeless, nameless = ~dated & dated.any(), (arm == "").to_numpy()
    called = _having(time, _TOTAL) | (timeless & named & (_summed(dated, arm)[:, 0] == 0))
    marked = nameless | timeless | called
    recurring = _recurring(values, outcome, marked, arm, time)

    odd = marked | recurring | (_summed(np.ones(len(arm)), arm)[:, 0] <= 1 + named)
    sums = list(_sums(values, odd, time, arm))
    matches = np.any(
        [_equal(values, each) & (named[:, None] | (n > 1)) for each, n in sums], axis=0
    )
    weight = np.log1p(np.abs(values)) * (named[:, None] | outcome)
    sure = (matches * weight).sum(1) > np.where(named, 1, 5)
    varied = pd.DataFrame(values[~odd]).nunique().to_numpy() >= subtotals.VARIED
    blank = (nameless + 2 * timeless) * ~(called | named)
    unlabelled = _unlabelled_totals(values, outcome | varied, blank, sums)
    return recurring | called | unlabelled | (odd & sure & (blank == 0))


def _readings(column: pd.Series) -> list[np.ndarray]:
    """As numbers, under either decimal mark, with 0 for anything else."""
    if pd.api.types.is_numeric_dtype(column):
        return [np.nan_to_num(column.to_numpy(float, na_value=0), posinf=0, neginf=0)]
    codes, distinct = pd.factorize(column)
    if len(distinct) > _SUMMED / 5:
        return []
    both = (
        [*(_number(each, mark) for each in distinct.tolist()), 0] for mark in ("point", "comma")
    )
    return [np.nan_to_num(np.array(each, float), posinf=0, neginf=0)[codes] for each in both]


def leave_out_margins(table: Table, outcome: str, keep_totals: bool = False) -> None:
    """`outcome` is the role of the column that a report would add up."""
    if not table.has("arm") or len(table) < 4:
        return
    numeric = _numeric_columns(table.cells)
    units, notes = _edges(table, numeric)
    table.leave_out(units, "of units or descriptions under the header")
    table.leave_out(notes, "of notes at the foot")
    table.keep(~(units | notes))
    if keep_totals:
        return
    if len(table) <= _SUMMED:
        _leave_out_totals(table, outcome, numeric)
    if outcome == "reward":
        _point_out(table, table.used["arm"], table.distinct("arm")[1])


def _point_out(table: Table, column: Any, labels: Iterable[str]) -> None:
    if named := list(filter(_TOTAL.search, labels)):
        table.notes.append(
            f"In column {column!r}, rows of {listing(named, 3)} were not found to be sums of "
            "others, and were fitted. Remove them if they are totals."
        )


def _leave_out_totals(table: Table, outcome: str, numeric: dict[int, str]) -> None:
    keys = [role for role in ("time", "age", "delay") if role in table.roles and table.has(role)]
    labelled = {
        table.position(role)
        for role in ("arm", "unit", *keys)
        if role in table.roles and table.has(role)
    }
    columns = [
        (at, each)
        for at in numeric.keys() - labelled
        for each in _readings(table.cells.iloc[:, at])
    ]
    if not (columns and table.has(outcome)):
        return
    at, values = map(np.array, zip(*columns, strict=True))
    arm = table.texts("arm").replace(["--", "-", "–", "—"], "")
    time = table.texts(keys[0]) if keys else arm.str[:0]
    totals = np.array(_totals(values.T, at == table.position(outcome), arm, time))
    if keys and outcome == "reward":
        taken = {*numeric, table.position("arm"), table.position(keys[0])}
        parts = sorted(set(range(table.cells.shape[1])) - taken)
        words = table.cells.iloc[~totals, parts]
        for reading in np.unique(values[at == table.position(outcome)][:, ~totals], axis=0):
            if (found := _hidden(reading, arm[~totals], time[~totals], words)).any():
                totals[~totals] = found
                break
        # A rate for all devices is no sum, but it shares its arm and round with theirs.
        shared = pd.DataFrame({"arm": arm, "time": time})[~totals].duplicated(keep=False).to_numpy()
        for name, column in table.cells.iloc[np.flatnonzero(~totals)[shared], parts].items():
            if 2 < column.nunique() <= _PARTS:
                _point_out(table, name, map(as_text, column.dropna().unique()))
    table.leave_out(totals, "of totals or subtotals, which --keep-totals would keep")
    table.keep(~totals)


def _hidden(values: np.ndarray, arm: pd.Series, time: pd.Series, words: pd.DataFrame) -> np.ndarray:
    """Subtotals among the arms, of an arm's periods, or in any column of `words` that splits an
    arm's round."""
    key = pd.MultiIndex.from_arrays([arm, time]).factorize()[0]
    found = subtotals.of_labels(values, arm, time) | subtotals.of_periods(values, arm, key)
    if np.bincount(key).max(initial=0) >= 3:
        for _, column in words.items():
            found |= subtotals.of_labels(values, column, key)
    return found
