"""Whether a nudge's effect depends on what the person was sent lately, which the curves deny.

A row's dose is a fading count of the person's earlier sends, less what their own rate of sends
would give. The effect's slope in that dose is estimated within people, ages and dates. So neither
a decay with age, nor people who differ and are sent to at different rates, can pass for it.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import signal, stats

from bayesbandit.results.doubts import Doubt, Gravity
from bayesbandit.results.intervals import number
from bayesbandit.summaries.contrasts import Contrast, difference, standardised
from bayesbandit.summaries.controls import row_weights
from bayesbandit.summaries.log import CONTROL, CurveLog, Rows
from bayesbandit.tables.table import repeated

_MEMORY = 0.8  # the share of a dose that is left at the next decision, a half-life of about 3
_FALSE_ALARMS = 0.005  # the chance of each finding, in a log with no such dependence
_ROWS, _CELLS = 300_000, 5_000_000  # the most rows, and people × decisions, that are looked at


class Dependence(NamedTuple):
    """This is the change in a send's outcome for one more recent send."""

    slope: float
    se: float
    harms: bool  # whether recent sends make the outcome worse

    def doubt(self) -> Doubt:
        """The curves hold at the pilot's rate of sends, and the plan sends in every round."""
        evidence = (
            f"For the same person, age and date, one more recent send changes it by "
            f"{number(self.slope)} (standard error {number(self.se)})."
        )
        if not self.harms:
            cause = "A nudge seems to do better after other recent sends, which the curves ignore."
            cure = "If sends followed how people were doing, give that as a --covariate."
            return Doubt(Gravity.CAUTION, cause, cure, evidence)
        return Doubt(
            Gravity.DESIGN,
            "The effect of a nudge depends on how many the person was sent lately.",
            "Use `fit fatigue`, which finds how often to send.",
            evidence,
        )


def _decisions(rows: Rows) -> np.ndarray:
    """Count time from 0, in units of the usual gap between a person's rows."""
    order = np.lexsort([rows.clock, rows.unit])
    gaps = np.diff(rows.clock[order])[np.diff(rows.unit[order]) == 0]
    usual = np.median(gaps[gaps > 0]) if gaps.any() else 1
    return ((rows.clock - rows.clock.min()) // np.floor(usual)).astype(int)


def _one_in(count: int, log: CurveLog) -> CurveLog:
    """Keep the rows of one person in so many."""
    kept = log.rows.unit % count == 0
    rows = Rows(*(column[kept] for column in log.rows))
    return dataclasses.replace(log, rows=rows._replace(unit=rows.unit // count))


def excess_dose(unit: np.ndarray, time: np.ndarray, sent: np.ndarray) -> np.ndarray:
    """Give each row's dose, less what is usual for that person at that time."""
    sends, seen = np.zeros((2, unit.max() + 1, time.max() + 1))
    np.add.at(sends, (unit, time), sent * 1.0)
    seen[unit, time] = 1
    enrolled = (seen.cumsum(1) > 0) & (seen[:, ::-1].cumsum(1)[:, ::-1] > 0)
    by_person = enrolled * (sends.sum(1) / enrolled.sum(1))[:, None]
    usual = by_person * sends.sum(0) / by_person.sum(0).clip(1e-300)
    # dose[t] = memory × (dose[t − 1] + excess[t − 1])
    dose = signal.lfilter([0, _MEMORY], [1, -_MEMORY], sends - usual)
    return dose[unit, time].round(9)


def _strata(log: CurveLog, sent: np.ndarray) -> list[np.ndarray]:
    """List all else on which a baseline or an effect may depend, as factors."""
    rows = log.rows
    by_send = [2 * each + sent for each in (rows.unit, rows.clock, log.tenure)]
    ages = rows.step, rows.step + rows.earlier, rows.variant
    by_type = [each.astype(int) * (len(log.arms) + 1) + rows.arm + 1 for each in ages]
    factors: list[np.ndarray] = []
    for factor in (pd.factorize(each)[0] for each in (*by_send, *by_type)):
        if not any(np.array_equal(factor, other) for other in factors):
            factors.append(factor)
    return factors


def _dependence(log: CurveLog, sent: np.ndarray, level: float) -> Dependence | None:
    """Test the slope in each direction at that level. If some rows are not sends, it is the slope
    of the difference from them."""
    rows, time = log.rows, _decisions(log.rows)
    dose, strata = excess_dose(rows.unit, time, sent), _strata(log, sent)
    spare = len(sent) - sum(each.max() for each in strata)  # the degrees of freedom, at the least
    if not dose[sent].any() or spare <= 0:
        return None
    traits = (sent * each for each in log.traits.T)
    baseline = [*rows.covariates.T, *traits, *([] if sent.all() else [dose])]
    contrast = Contrast(
        outcome=log.value,
        sent=sent,
        weight=row_weights(log),
        precision=log.precision,
        step=dose,
        covariates=standardised(baseline, len(sent)),
        strata=strata,
        clusters=[rows.unit, time],
    )
    slope, se = difference(contrast, by_step=True).term(1)
    se *= np.sqrt(len(sent) / spare)  # since the strata have absorbed some of the noise
    clusters = min(len(pd.unique(each[sent])) for each in contrast.clusters)
    rounding = 1e-6 * log.value.std()
    if not abs(slope) > max(stats.t.isf(level, clusters - 1) * se, rounding):
        return None
    return Dependence(slope, float(se), harms=log.better * slope < 0)


def _follows_people(log: CurveLog) -> bool:
    """Ages serve as times if nobody has two rows at one age."""
    rows = log.rows
    if log.kind == "estimates" or not rows.unit.any() or rows.clock.min() < 0:
        return False
    return log.timed or not repeated([rows.unit, rows.clock]).any()


def dependence_on_recent_sends(log: CurveLog) -> Dependence | None:
    """Give the dependence, if the log clearly shows one."""
    if not _follows_people(log):
        return None
    log = _one_in(min(-(-len(log.value) // _ROWS), log.rows.unit.max()), log)
    cells = (log.rows.unit.max() + 1) * (_decisions(log.rows).max() + 1)
    log = _one_in(-(-cells // _CELLS), log)

    arm = log.rows.arm
    readings = [arm != CONTROL]
    if not log.controlled and np.ptp(arm):
        # The weakest type may be a control group that was not named.
        readings.append(arm != pd.Series(log.better * log.value).groupby(arm).mean().idxmin())
    findings = (_dependence(log, sent, _FALSE_ALARMS / len(readings)) for sent in readings)
    return max(filter(None, findings), key=lambda each: each.harms, default=None)
