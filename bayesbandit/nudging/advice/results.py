"""From a posterior over decay curves to the plan, its tables, and the case for it."""

import dataclasses

import numpy as np

from bayesbandit.curves.fitting.fragility import Advised
from bayesbandit.curves.fitting.results import CurveFit
from bayesbandit.nudging.advice import claims, decay, renewing, tables, words
from bayesbandit.nudging.advice.plan import (
    NOTHING,
    Prospects,
    best_plan,
    challenger,
    chances_of_being_best,
    contest,
    values_of,
)
from bayesbandit.nudging.recent_sends import Dependence
from bayesbandit.results.fit import extended
from bayesbandit.results.intervals import interval

ASSUMPTIONS = [
    "Each curve is that of the average person on the average day. Unless the shape is smooth or "
    "your own, it is assumed to change in one direction.",
    "The effect is assumed not to depend on how many nudges the person was sent lately. The fit "
    "checks that only where it can see each person's sends vary over time. `fit fatigue` models "
    "it.",
    "Unless nudges were assigned at random, the curves show association only.",
]


def advise(
    curves: CurveFit,
    given_costs: np.ndarray | None,
    period: str | None,
    dependence: Dependence | None = None,
) -> Advised:
    """Plan on the mean curves, which is best in expectation, and value that plan on every draw.

    With no costs, the types are compared as if new nudges were free. `period` is a round's length,
    if the log has dates. If recent sends do harm, by their `dependence`, nothing is claimed of
    replacing, since a lull in the sends would pass for a new nudge's doing.
    """
    fit, priced = curves.fit, given_costs is not None
    fatigued = dependence is not None and dependence.harms
    if dependence is not None:  # it goes first, as it may be what the other checks have seen
        fit = dataclasses.replace(fit, _doubts=[dependence.doubt(), *fit._doubts])
    costs = np.zeros(len(fit.arms)) if given_costs is None else given_costs
    draws = Prospects.of(fit, decay.keepable(curves))
    means = draws.mean()

    # The plan, how it fares against the default, and how far the log supports its parts.
    plan = best_plan(means, costs, draws)
    rival = challenger(means, costs, plan)
    result = contest(draws, costs, rival)
    prob_best = chances_of_being_best(draws, costs, plan.stops)
    supported = claims.claims_of(curves, draws, means, costs, plan, prob_best)
    doubts = claims.design_doubts(curves, priced) + claims.unseen_ages(fit, plan)
    if not supported.replacing:
        doubts += claims.rests_on_replacing(curves, draws, costs, plan, result)
    if priced and plan.replace:
        doubts += claims.shapes_disagree(fit, means, curves.by_shape, costs)

    # The same, as findings and tables.
    least = supported.break_even if priced else None
    details = words.details(fit, draws, means, costs, plan) + renewing.in_words(fit, least)
    restoration, restoring = renewing.finding(fit, least), renewing.assumption(fit)
    if fatigued:
        details, restoring = [renewing.UNKNOWN], renewing.UNRELIABLE
        restoration = dict.fromkeys(restoration)
    record = tables.as_record(fit, plan) | {"replace": plan.replace}
    record |= interval(values_of(draws, costs, plan)).named("value")
    if priced and fit.settings["renewals"] is not None:
        line, record["renewal_worth"] = renewing.price_of_limit(fit, means, costs, plan)
        details.append(line)
    summary = tables.summary(fit, draws, costs, prob_best[:NOTHING]).join(decay.describe(curves))
    fit = extended(
        fit,
        details=[*decay.in_words(curves, summary, period), *details],
        assumptions=[restoring, *ASSUMPTIONS],
        findings={
            "plan": record if priced else None,
            "prob_nothing": float(prob_best[NOTHING]) if draws.anchored else None,
            "restoration": restoration,
        },
        tables={"summary": summary, "by_cost": tables.by_cost(fit, means, draws)},
        _doubts=doubts,
    )
    fit = tables.by_person(fit, means, costs)
    fit = extended(fit, _doubts=claims.pays_for_some(fit, result))
    proposal = words.propose(fit, plan, rival, result, supported, costs)
    if fatigued:
        proposal = words.under_fatigue(fit, plan, proposal)
    return Advised(curves._replace(fit=fit), proposal, [rival.arm])
