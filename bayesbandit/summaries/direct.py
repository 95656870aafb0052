"""Each nudge against the control group, assuming no shape, as a check on the model."""

from collections.abc import Container
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesbandit.results.doubts import Doubt, Gravity, noted
from bayesbandit.results.fit import Fit, draws_of, extended
from bayesbandit.results.intervals import Interval, number
from bayesbandit.summaries.contrasts import Contrast, Estimates, difference, log_ratio, standardised
from bayesbandit.summaries.controls import concurrent_rows, other_clocks, row_weights
from bayesbandit.summaries.log import CurveLog
from bayesbandit.tables.covariates import features_of

_DISAGREEMENT = 2.5  # standard errors
_Z = 1.645
_UNKNOWN = np.nan, np.nan
_STRETCHES = Doubt(
    Gravity.CAUTION,
    "A round seldom holds both a nudge and the control group.",
    "Give --propensity, or such days as a --covariate.",
    "So nudges were compared with the rounds around them. If sends were likelier on better or "
    "worse days, such as weekends, that passes for an effect.",
)


def contrasts(log: CurveLog) -> list[Contrast | None]:
    """Set each arm against the control group. An arm that never ran beside it gets None."""
    rows, weight, size, clocks = log.rows, row_weights(log), log.precision, other_clocks(log)
    covariates = standardised(rows.covariates.T, len(weight))
    by_arm: list[Contrast | None] = []
    for arm in range(len(log.arms)):
        at, sent, stretch, merged = concurrent_rows(log, arm)
        if not sent.any():
            by_arm.append(None)
            continue
        round = pd.factorize(rows.clock[at])[0] if stretch.any() else np.arange(len(at))
        clusters = [rows.unit[at] if rows.unit.any() else round]
        baseline = covariates[at]
        if merged:
            # A round may have one choice for everyone, and then its rows share its luck.
            clusters.append(round)
            baseline = np.hstack([baseline, standardised([rows.clock[at]], len(at))])
        by_arm.append(
            Contrast(
                outcome=log.value[at],
                sent=sent,
                weight=weight[at],
                precision=size[at],
                step=rows.step[at] * sent,
                covariates=baseline,
                strata=[stretch, *(clock[at] for clock in clocks)],
                clusters=clusters,
                traits=log.traits[at],
                merged=merged,
            )
        )
    return by_arm


def _steady_ratio(rows: Contrast) -> Interval | None:
    """Give the change in the ratio of the rates over the log, if that change is unclear while the
    baseline clearly falls with age."""
    # Each control row stands for the average age of the nudges of its time.
    stretch, weight = rows.strata[0], rows.weight * rows.sent
    nudged = np.bincount(stretch, weight)[stretch]
    control = ~rows.sent & (nudged > 0)
    age = np.bincount(stretch, weight * rows.step)[stretch[control]] / nudged[control]
    if len(age) < 3 or not np.ptp(age) > 1e-9:
        return None
    line, errors = np.polyfit(
        age, rows.outcome[control], 1, w=rows.weight[control] ** 0.5, cov=True
    )
    baseline_falls = line[0] < -2 * errors[0, 0] ** 0.5
    if not baseline_falls or (ratio := log_ratio(rows, by_step=True)) is None:
        return None
    slope, se = np.multiply(ratio.term(1), np.ptp(rows.step[rows.sent]))
    if not slope >= -2 * se:
        return None
    return Interval(*np.exp([slope, slope - _Z * se, slope + _Z * se]))


class DirectEstimates(NamedTuple):
    """These are the estimates for one nudge."""

    terms: dict[str, tuple[float, float]]  # each estimate, with its standard error
    by_step: dict[str, np.ndarray]  # [step]: the weights that make a term of any curve
    ratio_change: Interval | None  # if only the baseline clearly falls
    cautions: list[Doubt]


def _moderator_terms(
    log: CurveLog, rows: Contrast, differences: Estimates, taken: Container[str]
) -> dict[str, tuple[float, float]]:
    """Give the change in the effect for 1 more of each feature, the others being equal."""
    names = [name for _, name in features_of(log.moderators)]
    names = [f"{name} (moderator)" if name in taken else name for name in names]
    by_prefix = {"": differences}
    if log.kind == "binomial" and (ratio := log_ratio(rows, moderated=True)):
        by_prefix["log_ratio:"] = ratio
    varies = np.ptp(rows.traits[rows.sent], axis=0) > 0
    return {
        prefix + name: each.term(1 + at) if varies[at] else _UNKNOWN
        for prefix, each in by_prefix.items()
        for at, name in enumerate(names)
    }


def _tied_to_age(log: CurveLog, arm: str, overall: Estimates, rows: Contrast) -> list[Doubt]:
    """A moderator that drifts as the nudges age takes on their decay, unless age is held fixed."""
    by_age, cautions = difference(rows, by_step=True, moderated=True), []
    for at, (_, name) in enumerate(features_of(log.moderators), 1):
        estimate, se = overall.term(at)
        adjusted, error = by_age.term(at)
        if abs(estimate - adjusted) > _DISAGREEMENT * se:
            cautions += noted(
                f"For {arm!r}, {name!r} moves with the nudge's age. So its direct estimate, "
                f"{number(estimate)}, includes the change with age. At equal ages, as in the "
                f"model's table, it is {number(adjusted)} (standard error {number(error)})."
            )
    return cautions


def _estimate_one(log: CurveLog, name: str, rows: Contrast | None) -> DirectEstimates:
    if rows is None:
        return DirectEstimates({"average": _UNKNOWN}, {}, None, [])
    # Weights of 1/propensity make the chance of a send the same in every round, so an average
    # needs no strata. That is the published estimator, as MRTAnalysis computes it.
    overall = rows._replace(strata=[np.zeros(len(rows.sent), int)]) if log.weighted else rows
    average = difference(overall)
    terms = {"average": average.term(0)}
    influences = {"average": average.influence[:, 0]}
    change = None
    if np.ptp(rows.step[rows.sent]):
        line = difference(rows, by_step=True)
        terms |= {"start": line.term(0), "slope": line.term(1)}
        influences["slope"] = line.influence[:, 1]
        change = _steady_ratio(rows) if log.kind == "binomial" else None
    if log.kind == "binomial":
        ratio = log_ratio(overall)
        terms["log_ratio"] = ratio.term(0) if ratio else _UNKNOWN
    cautions = [_STRETCHES] if rows.merged and not log.weighted else []
    if log.moderators:
        differences = difference(overall, moderated=True)
        if "slope" in terms:
            cautions += _tied_to_age(log, name, differences, rows)
        terms |= _moderator_terms(log, overall, differences, terms)
    by_step = {
        term: np.bincount(rows.step, each * rows.sent, log.steps)
        for term, each in influences.items()
    }
    return DirectEstimates(terms, by_step, change, cautions)


def estimate_directly(log: CurveLog) -> dict[str, DirectEstimates]:
    """Estimate each nudge's effect. A log with no control group has no estimates."""
    pairs = zip(log.arms, contrasts(log), strict=True) if log.controlled else ()
    return {name: _estimate_one(log, name, rows) for name, rows in pairs}


def _disagreement(name: str, curve: np.ndarray, direct: DirectEstimates) -> list[Doubt]:
    """Warn if the model's draws [draw, step], reduced to the same terms, are far from these."""
    for term, words in (("average", "average effect"), ("slope", "change a round")):
        estimate, se = direct.terms.get(term, _UNKNOWN)
        if np.isnan(se):
            continue
        draws = curve @ direct.by_step[term]
        if abs(draws.mean() - estimate) > _DISAGREEMENT * max(
            se, draws.std(), 1e-3 * abs(estimate)
        ):
            return [
                Doubt(
                    Gravity.MODEL,
                    f"The model and the direct estimate disagree on the {words} of {name!r}.",
                    "Try --shape smooth, and give --propensity if it was logged.",
                    f"The direct estimate is {number(estimate)} (standard error {number(se)}), and "
                    f"the model gives {number(draws.mean())} over the same rows and ages. The "
                    "shapes may not fit, or who was nudged and when was not random. Or people with "
                    "many rows differ from the rest: the model counts each person once, and the "
                    "direct estimate each row.",
                )
            ]
    return []


def with_direct_estimates(
    fit: Fit, estimates: dict[str, DirectEstimates], falling: list[bool], by_age: bool
) -> Fit:
    """Add the table `direct` to a fit. `falling` marks the arms whose curves clearly fall. Only
    curves that are the effect `by_age` can be checked against the table."""
    curves = draws_of(fit, "curve")
    records, doubts = [], []
    for name, direct in estimates.items():
        arm = fit.arms.index(name)
        doubts += direct.cautions
        doubts += _disagreement(name, curves[:, arm], direct) if by_age else []
        if falling[arm] and direct.ratio_change:
            doubts.append(
                Doubt(
                    Gravity.CAUTION,
                    f"The effect of {name!r} may shrink only because the baseline does, which a "
                    "new nudge would not restore.",
                    "Replace some nudges in the next pilot, to see whether that helps.",
                    "The control group's rate falls too, and the ratio of the two rates shows no "
                    f"clear fall: it changes by a factor of {direct.ratio_change}.",
                )
            )
        records += [(name, term, *values) for term, values in direct.terms.items()]
    table = pd.DataFrame(records, columns=["arm", "term", "estimate", "se"])
    return extended(fit, tables={"direct": table}, _doubts=doubts)
