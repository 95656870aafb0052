"""Finding totals by their place in a report: rows that add up a round, an arm or a block.

Small counts often add up by chance. So a match is weighed by log(1 + the value matched), which is
about minus the log of that chance.
"""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesbandit.tables.subtotals import MOSTLY, STRONG_EVIDENCE, VARIED, ends_a_run, tolerance

TOTAL_WORD = re.compile(
    r"\b(sub|grand ?)?tota(l|ls|le|al|is|les)\b|\bsum(me|a|ma)?\b|gesamt|"
    r"итог|всего|合计|总计|合計|총계|toplam|razem|"
    r"^(all|overall|average|account)$|^all (ads|ad \w+|campaigns|creatives|devices|items)$",
    re.IGNORECASE,
)


class Report(NamedTuple):
    """A report is a log that may hold totals."""

    values: np.ndarray  # [row, column], for the columns that may add up
    is_outcome: np.ndarray  # [column]
    arm: pd.Series  # in lower case, with "" for a blank
    time: pd.Series  # likewise

    def says_total(self) -> np.ndarray:
        """Mark the rows whose arm is called a total."""
        return _containing(self.arm, TOTAL_WORD)

    def evidence(self) -> np.ndarray:
        """Weigh a match in each cell [row, column].

        Unless an arm is called a total, only its outcome counts: by design, one arm often has as
        many trials as all the others.
        """
        return np.log1p(np.abs(self.values)) * (self.says_total()[:, None] | self.is_outcome)


class Sum(NamedTuple):
    """A sum is one thing that each cell [row, column] could be the total of."""

    value: np.ndarray
    terms: np.ndarray  # how many of its terms are not 0


def find_totals(report: Report) -> np.ndarray:
    """Mark the rows that are totals."""
    values, _, arm, time = report
    says_total = report.says_total()
    has_time = _containing(time, re.compile(r"\d"))
    lacks_time = ~has_time & has_time.any()
    lacks_arm = (arm == "").to_numpy()

    # A row is taken at its word if its time says "total", or its arm does and never has a time.
    never_has_time = _sum_by(has_time, arm)[:, 0] == 0
    declared = _containing(time, TOTAL_WORD) | (says_total & lacks_time & never_has_time)
    irregular = declared | lacks_arm | lacks_time

    # An arm may be a total in every round.
    total_arms = _total_arms(report, irregular)

    # Any other total has an irregular or a rare label, and must add up the ordinary rows.
    rare = _sum_by(np.ones(len(arm)), arm)[:, 0] <= np.where(says_total, 2, 1)
    suspects = irregular | total_arms | rare
    sums = list(_possible_sums(values, suspects, time, arm))
    matches = [
        _equal(values, each.value) & (says_total[:, None] | (each.terms > 1)) for each in sums
    ]
    evidence = (np.any(matches, axis=0) * report.evidence()).sum(1)
    convincing = suspects & (evidence > np.where(says_total, 1, 5))

    # A blank label is no evidence, since control rows often have no age. Such rows go by kind.
    unlabelled = (lacks_arm | lacks_time) & ~(declared | says_total)
    varied = pd.DataFrame(values[~suspects]).nunique().to_numpy() >= VARIED
    largest = np.abs(values[~unlabelled]).max(0, initial=0)
    totals = declared | total_arms | (convincing & ~unlabelled)
    for kind in (lacks_arm & ~lacks_time, lacks_time & ~lacks_arm, lacks_arm & lacks_time):
        if (rows := kind & unlabelled).any():
            totals |= _unlabelled_totals(values, rows, sums, report.is_outcome | varied, largest)
    return totals


def _total_arms(report: Report, irregular: np.ndarray) -> np.ndarray:
    """Mark the rows of the arms that are totals round after round."""
    values = report.values
    arm = pd.factorize(report.arm)[0]
    rows_of_arm = np.bincount(arm)[arm, None]
    testable = _sum_by(report.evidence(), arm) > STRONG_EVIDENCE  # [row, column]
    eligible = testable & (rows_of_arm > 2) & ~irregular[:, None]

    # A first look picks suspects: arms that seem to add up, and arms that are called totals.
    rest_of_round = _sum_by(values * ~irregular[:, None], report.time) - values
    adds_up = _equal(values, rest_of_round) | ends_a_run(values) | (values == 0)
    by_sum = (eligible & (_sum_by(adds_up, arm) > MOSTLY * rows_of_arm)).any(1)
    by_name = eligible.any(1) & report.says_total()

    totals = np.zeros(len(values), bool)
    for suspects in (by_sum, by_sum | by_name):
        while suspects.any():
            share = (_share_adding_up(report, suspects | irregular) * testable).max(1)
            worst = share[suspects].min()
            if worst >= MOSTLY:
                break
            # A real arm among the suspects is missing from the others' sums, so the worst go first.
            suspects = suspects & (share >= min(worst + 0.2, MOSTLY))
        totals |= suspects
    return totals


def _share_adding_up(report: Report, left_out: np.ndarray) -> np.ndarray:
    """Return the share of each row's arm that equals one kind of sum, the best [row, column].

    An arm that is called a total may be 5% off, as when a report hides some rows.
    """
    values = report.values
    arm = pd.factorize(report.arm)[0]
    rows_of_arm = np.bincount(arm)[arm, None]
    says_total = report.says_total()[:, None]
    shares = []
    for sums, terms in _possible_sums(values, left_out, report.time):
        nearly = says_total & (terms > 1) & (np.abs(values - sums) < 0.05 * values)
        agreeing = _sum_by(_equal(values, sums) | nearly, arm)
        compared = _sum_by((values != 0) | (sums != 0), arm).clip(1)
        # An arm that merely equals one other arm is no total, unless it is called one.
        several_terms = _sum_by(terms, arm) > 1.5 * rows_of_arm
        shares.append(agreeing / compared * (several_terms | (says_total & report.is_outcome)))
    return np.max(shares, axis=0)


def _unlabelled_totals(
    values: np.ndarray, rows: np.ndarray, sums: list[Sum], columns: np.ndarray, largest: np.ndarray
) -> np.ndarray:
    """Mark the totals among `rows`, which all lack the same labels.

    Most of them must add up in one of the `columns`. The matches must also be beyond chance, or
    one must exceed the `largest` value of the labelled rows.
    """
    matches = [_equal(values, each.value) & columns for each in sums]
    agrees = np.any(matches, axis=(0, 2))
    nonzero = rows & (values * columns).any(1)
    if not nonzero.any() or agrees[nonzero].mean() < MOSTLY:
        return np.zeros(len(values), bool)
    of_several = [match & (each.terms > 1) for match, each in zip(matches, sums, strict=True)]
    matched = (np.abs(values) * np.any(of_several, axis=0))[rows]
    convincing = (matched > largest).any() or np.log1p(matched).max(1).sum() > STRONG_EVIDENCE
    return rows & (agrees | ~nonzero) & convincing


def _possible_sums(values: np.ndarray, left_out: np.ndarray, *keys: pd.Series) -> Iterator[Sum]:
    """Sum the rows that are not `left_out`, in each way that a total among those could do it.

    The ways are all rows, the block above, the block below, and the rows that share each key.
    """
    after_left_out = np.append(False, left_out[:-1])
    all_rows = np.zeros(len(values), int)
    block_above = np.cumsum(after_left_out & ~left_out)
    block_below = np.cumsum(left_out & ~after_left_out)
    terms = values * ~left_out[:, None]
    for group in (all_rows, block_above, block_below, *keys):
        yield Sum(_sum_by(terms, group), _sum_by(terms != 0, group))


def _sum_by(values: np.ndarray, group: Any) -> np.ndarray:
    """Give each row the sum over its group [row, column]."""
    return pd.DataFrame(values).groupby(np.asarray(group)).transform("sum").to_numpy()


def _equal(values: np.ndarray, sums: np.ndarray) -> np.ndarray:
    return (np.abs(values - sums) <= tolerance(values)) & (values != 0)


def _containing(labels: pd.Series, pattern: re.Pattern) -> np.ndarray:
    return labels.isin([each for each in labels.unique() if pattern.search(each)]).to_numpy()
