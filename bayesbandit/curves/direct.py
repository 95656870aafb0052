"""Each nudge against the control group, assuming no shape, as a check on the model."""

from collections.abc import Container
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from bayesbandit.curves.design import tenures
from bayesbandit.curves.log import CONTROL, CurveLog
from bayesbandit.curves.reduction import inverse_propensities, precisions
from bayesbandit.inference.contrasts import (
    Contrast,
    difference,
    log_ratio,
    regressors,
    standardised,
)
from bayesbandit.inference.fit import Fit, draws_of, extended
from bayesbandit.inference.summaries import Interval, number
from bayesbandit.tables.covariates import features_of

_PERIODS = 40  # at most, in each of which the chance of a nudge is estimated
_APART = 2.5  # standard errors
_Z = 1.645


def _balanced(sent: np.ndarray, weight: np.ndarray, clock: np.ndarray) -> np.ndarray:
    """For a log with no propensities: if the share sent clearly varies with time, the weights of
    each period's share. A period without both groups gets none."""
    codes, times = pd.factorize(clock, sort=True)
    period = codes * min(len(times), _PERIODS) // len(times)
    size, overall = np.bincount(period, weight), np.average(sent, weights=weight)
    share = np.bincount(period, weight * sent) / size
    worth = size**2 / np.bincount(period, weight**2)
    misfit = (worth * (share - overall) ** 2).sum() / (overall * (1 - overall))
    both = ((share > 0) & (share < 1 - 1e-12))[period]
    if not both.any() or special.chdtrc(max(len(size) - 1, 1), misfit) > 0.001:
        return weight
    chance = np.where(sent, share[period], 1 - share[period])
    return weight * both * np.where(sent, overall, 1 - overall) / chance


def row_weights(log: CurveLog) -> np.ndarray:
    return inverse_propensities(log) * precisions(log)


def baseline_clocks(log: CurveLog) -> np.ndarray:
    """[row, clock], along which the control group may drift."""
    rows, control = log.rows, log.rows.arm == CONTROL
    aged = rows.step[control].min() >= 0 and np.ptp(rows.step[control]) > 0
    times = [rows.clock * (np.ptp(rows.clock[control]) > 0), rows.step * aged]
    return standardised([*times, tenures(log) * log.timed], len(control))


def compared(log: CurveLog, arm: int, weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """An arm's rows with the control group's of the same time, and their weights."""
    rows, own, control = log.rows, log.rows.arm == arm, log.rows.arm == CONTROL
    during = control & (rows.clock >= rows.clock[own].min()) & (rows.clock <= rows.clock[own].max())
    at = np.flatnonzero(own | (during if during.any() else control))
    return at, weight[at] if log.weighted else _balanced(own[at], weight[at], rows.clock[at])


def contrasts(log: CurveLog) -> list[Contrast | None]:
    """One for each arm that has rows."""
    rows, weight, clocks = log.rows, row_weights(log), baseline_clocks(log)
    covariates = np.column_stack(
        [np.ones(len(weight)), standardised(rows.covariates.T, len(weight))]
    )
    people, found = bool(rows.unit.any()), list[Contrast | None]()
    for arm in range(len(log.arms)):
        if not (rows.arm == arm).any():
            found.append(None)
            continue
        at, balanced = compared(log, arm, weight)
        sent, clusters = (
            rows.arm[at] == arm,
            pd.factorize((rows.unit if people else rows.clock)[at])[0],
        )
        columns = rows.step[at] * sent, covariates[at], clocks[at], clusters
        found.append(Contrast(log.value[at], sent, balanced, *columns, people, log.traits[at]))
    return found


def _only_the_baseline(rows: Contrast) -> Interval | None:
    """The change in the log ratio over the log, if it is unclear while the baseline clearly falls
    with age."""
    found = log_ratio(rows, by_step=True)
    if found is None:
        return None
    step, weight = rows.step[rows.sent], rows.weight[rows.sent]
    along = weight * (step - np.average(step, weights=weight))
    drift, drift_se = found.of(np.append(along @ regressors(rows, True)[0][rows.sent], [0, 0]))
    slope, se = np.multiply(found.term(-1), np.ptp(step))
    if drift > -2 * drift_se or slope < -2 * se:
        return None
    return Interval(*np.exp([slope, slope - _Z * se, slope + _Z * se]))


def _disagreement(
    name: str, weight: np.ndarray, curve: np.ndarray, terms: dict[str, tuple]
) -> list[str]:
    """`curve` is the model's draws [draw, step], which are reduced to the same terms."""
    lever = weight * (np.arange(len(weight)) - np.average(np.arange(len(weight)), weights=weight))
    same = {"average": weight / weight.sum(), "slope": lever / (lever @ np.arange(len(lever)) or 1)}
    for term, words in (("average", "average effect"), ("slope", "change a round")):
        if term in terms:
            (estimate, se), draws = terms[term], curve @ same[term]
            if abs(draws.mean() - estimate) > _APART * max(se, draws.std(), 1e-3 * abs(estimate)):
                return [
                    f"The model and the direct estimate disagree on the {words} of {name!r}: "
                    f"{number(draws.mean())} against {number(estimate)} (standard error "
                    f"{number(se)}). The shapes may not fit, or who was nudged and when was not "
                    "random: try --shape smooth, and give --propensity if it was logged. Or people "
                    "with many rows differ from the rest: the model counts each person once, and "
                    "the direct estimate each row."
                ]
    return []


class Estimated(NamedTuple):
    """Of one nudge."""

    terms: dict[str, tuple[float, float]]
    weight: np.ndarray  # [step]: of its rows
    ratio_change: Interval | None  # if only the baseline clearly falls


def _moderated(
    log: CurveLog, rows: Contrast, taken: Container[str]
) -> dict[str, tuple[float, float]]:
    """The change in the effect for 1 more of each feature, the others being equal."""
    names = [name for _, name in features_of(log.moderators)]
    names = [f"{name} (moderator)" if name in taken else name for name in names]
    found = {"": difference(rows, by_step=False, moderated=True)}
    if log.kind == "binomial" and (ratio := log_ratio(rows, by_step=False, moderated=True)):
        found["log_ratio:"] = ratio
    varies = np.ptp(rows.traits[rows.sent], axis=0) > 0
    return {
        prefix + name: each.term(at - len(names)) if varies[at] else (np.nan, np.nan)
        for prefix, each in found.items()
        for at, name in enumerate(names)
    }


def _estimated(log: CurveLog, rows: Contrast) -> Estimated:
    terms, change = {"average": difference(rows, by_step=False).term(-1)}, None
    if np.ptp(rows.step[rows.sent & (rows.weight > 0)]):
        found = difference(rows, by_step=True)
        terms |= {"start": found.term(-2), "slope": found.term(-1)}
        change = _only_the_baseline(rows) if log.kind == "binomial" else None
    if log.kind == "binomial":
        ratio = log_ratio(rows, by_step=False)
        terms["log_ratio"] = ratio.term(-1) if ratio else (np.nan, np.nan)
    if log.moderators:
        terms |= _moderated(log, rows, terms)
    weight = np.bincount(rows.step[rows.sent], rows.weight[rows.sent], log.steps)
    return Estimated(terms, weight, change)


def estimate_directly(log: CurveLog) -> dict[str, Estimated]:
    """For each nudge that has rows. A log with no control group has none."""
    pairs = zip(log.arms, contrasts(log), strict=True) if log.controlled else ()
    return {name: _estimated(log, rows) for name, rows in pairs if rows is not None}


def beside(fit: Fit, estimates: dict[str, Estimated], falling: list[bool], by_age: bool) -> Fit:
    """The fit with the table `direct`. `falling` marks the arms that the model finds to. Only
    curves that are the effect `by_age` can be checked against it."""
    curves, records, warnings, advice = draws_of(fit, "curve"), [], [], []
    for name, (terms, weight, factor) in estimates.items():
        arm = fit.arms.index(name)
        warnings += _disagreement(name, weight, curves[:, arm], terms) if by_age else []
        if falling[arm] and factor:
            advice.append(
                f"The difference that {name!r} makes may shrink only because the baseline "
                "does. The control group's rate falls too, and the ratio of the two rates "
                f"shows no clear fall: it changes by a factor of {factor}. A new nudge would "
                "not restore the baseline."
            )
        records += [(name, term, *values) for term, values in terms.items()]
    table = pd.DataFrame(records, columns=["arm", "term", "estimate", "se"])
    return extended(fit, tables={"direct": table}, warnings=warnings, advice=advice)
