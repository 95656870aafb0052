"""Whether the answer rests on a few events, or on a few wild rows."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from bayesbandit.core.progress import stage
from bayesbandit.curves.fitting.results import CurveFit
from bayesbandit.decisions.options import Reading
from bayesbandit.decisions.verdict import FEW_EVENTS, Proposal
from bayesbandit.results.doubts import Doubt, Gravity
from bayesbandit.results.intervals import counted
from bayesbandit.summaries.log import CONTROL, CurveLog, in_order


class Advised(NamedTuple):
    """This is a fit of curves, and what its family would do."""

    curves: CurveFit
    proposal: Proposal
    arms: Sequence[int]  # those that the plan uses


def _events(log: CurveLog) -> np.ndarray | None:
    """Count each row's events: its rarer outcome, or 1 if it departs from what most rows have."""
    outcome, size = log.rows.outcome, log.rows.size
    if log.kind == "binomial":
        return outcome if 2 * outcome.sum() <= size.sum() else size - outcome
    departs = outcome != np.median(outcome)
    return 1.0 * departs if log.kind == "continuous" and departs.mean() < 0.5 else None


def few_events(log: CurveLog, arms: Sequence[int]) -> list[Doubt]:
    """The plan's arms have too few events if they would also have too few at the default's rate."""
    if (events := _events(log)) is None:
        return []
    used, size = np.isin(log.rows.arm, arms), log.rows.size
    default = log.rows.arm == CONTROL if log.controlled else slice(None)
    expected = size[used].sum() * events[default].sum() / size[default].sum()
    if events.sum() < FEW_EVENTS:
        count, rows = round(events.sum()), counted(len(events), "row")
        cause = f"The outcome has only {counted(count, 'event')} in {rows}."
        if not events.any():
            cause = f"The outcome is the same in all {rows}."
        elif count == 1 and log.outliers:
            cause = f"The outcome has only one event in {rows}, in row {log.outliers[0].row}."
    elif used.any() and max(events[used].sum(), expected) < FEW_EVENTS:
        cause = f"The plan rests on only {counted(round(events[used].sum()), 'event')}."
    else:
        return []
    cure = (
        f"Run the pilot until each arm has {FEW_EVENTS} events or more, or name a commoner outcome "
        "with --reward."
    )
    return [Doubt(Gravity.FRAGILE, cause, cure)]


def _wild_rows(
    reading: Reading, advised: Advised, advise: Callable[[Reading], Advised]
) -> list[Doubt]:
    """Fit again without the log's outliers, and see whether the answer changes."""
    log: CurveLog = reading.log
    if not log.outliers:
        return []
    at, numbers = map(list, zip(*log.outliers, strict=True))
    rows = f"row{'s' if len(at) > 1 else ''} {', '.join(map(str, sorted(numbers)))}"
    stage(f"Fitting again without {rows}")
    others = in_order(log.rows, np.delete(np.arange(len(log.value)), at))
    without = advise(reading._replace(log=dataclasses.replace(log, rows=others, people=None)))
    verdict, otherwise = (each.proposal.contest.verdict for each in (advised, without))
    whose, them = ("whose outcome is", "it") if len(at) == 1 else ("whose outcomes reach", "them")
    named = f"{rows}, {whose} {log.rows.outcome[at[0]]:,.7g}"
    cure = f"Check {rows}, and correct or remove any mistake."
    if verdict == otherwise and (verdict == "hold" or set(advised.arms) == set(without.arms)):
        same = f"The verdict is the same without {them}."
        return [Doubt(Gravity.CAUTION, f"The estimates lean on {named}.", cure, same)]
    evidence = (
        f"Without {them}, the verdict would be {otherwise!r}, and the best guess would be to "
        f"{without.proposal.plan}."
    )
    return [Doubt(Gravity.FRAGILE, f"The answer rests on {named}.", cure, evidence)]


def fragility(
    reading: Reading, advised: Advised, advise: Callable[[Reading], Advised]
) -> list[Doubt]:
    """`advise` is the family's function that gave `advised` from the `reading`."""
    return few_events(reading.log, advised.arms) or _wild_rows(reading, advised, advise)
