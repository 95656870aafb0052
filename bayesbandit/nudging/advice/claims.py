"""How far a log supports a plan's two secondary claims: which type, and whether to replace it."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from bayesbandit.curves.fitting.checks import staggered
from bayesbandit.curves.fitting.results import CurveFit
from bayesbandit.decisions.verdict import SURE, Contest
from bayesbandit.nudging.advice import renewing
from bayesbandit.nudging.advice.plan import NOTHING, Plan, Prospects, best_plan, beyond, contest
from bayesbandit.nudging.long_run import restored_share, worn
from bayesbandit.results.doubts import Doubt, Gravity
from bayesbandit.results.fit import Fit, draws_of
from bayesbandit.results.intervals import every


class Claims(NamedTuple):
    type_chance: float  # that the plan's type is the best, if any is to be sent
    replacing: bool | None  # whether replacing pays within the fitted ages; None if unsettled
    break_even: float | None  # the least restoration at which replacing pays

    @property
    def type_settled(self) -> bool:
        return self.type_chance >= SURE


def _drift_could_be_decay(curves: CurveFit) -> bool:
    return curves.mixture.reduced.confounded and curves.mixture.log.timed


def _replacing_pays(curves: CurveFit, gains: np.ndarray, least_restoration: float | None) -> bool:
    """Replacing is claimed to pay if it does in most draws, the curves clearly change, and a log
    that replaced its nudges shows that a new one restores enough."""
    fit = curves.fit
    if (gains > 0).mean() < SURE or not fit.change_detected or _drift_could_be_decay(curves):
        return False
    if "restoration" not in fit.posterior or fit.settings["restoration"] is not None:
        return True
    return bool((draws_of(fit, "restoration") > (least_restoration or 0)).mean() >= SURE)


def claims_of(
    curves: CurveFit,
    draws: Prospects,
    means: Prospects,
    costs: np.ndarray,
    plan: Plan,
    prob_best: np.ndarray,
) -> Claims:
    if plan.arm == NOTHING:
        return Claims(prob_best[NOTHING], False, None)
    worth = draws.of_type(plan.arm, costs)
    least = renewing.break_even(means, plan.arm, costs[plan.arm])
    gains = beyond(worth.cycles.T, worth.kept.clip(0) if plan.stops else worth.kept)
    seen_to_age = np.count_nonzero(curves.fit.constant_data["count"].values[plan.arm]) > 1
    replacing = None
    if plan.replace and _replacing_pays(curves, gains[plan.cycle - 1], least):
        replacing = True
    elif seen_to_age and (gains > 0).mean(1).max() <= 1 - SURE:
        replacing = False
    among_types = prob_best[plan.arm] / max(prob_best[:NOTHING].sum(), 1e-300)
    return Claims(1.0 if len(costs) == 1 else among_types, replacing, least)


def design_doubts(curves: CurveFit, priced: bool) -> list[Doubt]:
    """Say which comparison the log does not make, if a plan needs it."""
    log, fit, doubts = curves.mixture.log, curves.fit, []
    if curves.mixture.reduced.confounded and not log.controlled and staggered(log):
        doubts.append(
            Doubt(
                Gravity.DESIGN,
                "The types ran on different dates, with no control group.",
                "Run them side by side, or keep a control group throughout.",
                "A drift in the outcome could then pass for a difference between them.",
            )
        )
    one_age_each = np.count_nonzero(fit.constant_data["count"].values, 1).max() == 1
    nothing_else_to_compare = len(log.arms) == 1 and not log.has_effects
    if one_age_each and (priced or nothing_else_to_compare):
        doubts.append(
            Doubt(
                Gravity.DESIGN,
                "Each type was seen at one age only.",
                "Keep some nudges running as they age, or leave out --cost to compare the types.",
                "The log says nothing of how a nudge wears off, or of replacing it.",
            )
        )
    return doubts


def unseen_ages(fit: Fit, plan: Plan) -> list[Doubt]:
    """Doubt a plan that sends its type at ages that the log did not reach."""
    if plan.arm == NOTHING or not len(seen := np.flatnonzero(fit.constant_data["count"][plan.arm])):
        return []
    name = fit.arms[plan.arm]
    if seen[0] > plan.cycle / 2:
        cause = f"The plan rests on ages below {seen[0]}, at which the log never saw {name!r}."
        return [Doubt(Gravity.DESIGN, cause, "Log some nudges from the round when they are new.")]
    if plan.cycle > seen[-1] + 1:
        cause = (
            f"The log never saw {name!r} beyond age {seen[-1]}, so later ages are extrapolation."
        )
        return [Doubt(Gravity.CAUTION, cause, "Keep some nudges running for longer.")]
    return []


def rests_on_replacing(
    curves: CurveFit, draws: Prospects, costs: np.ndarray, plan: Plan, result: Contest
) -> list[Doubt]:
    """With no control group, doubt a plan that wins only by replacing. Call this if the log does
    not settle that replacing pays."""
    if draws.anchored or not plan.replace or result.verdict != "act":
        return []
    if contest(draws, costs, plan._replace(replace=False)).verdict == "act":
        return []
    if _drift_could_be_decay(curves):
        cause = "What looks like a nudge wearing off could be a drift in the outcome."
        cure = "A control group, or nudges that start on many dates, would settle it."
    else:
        cause = "The gain comes from replacing, which the log does not clearly show to work."
        cure = "A larger pilot that replaces some of its nudges would settle it."
    return [Doubt(Gravity.DESIGN, cause, cure)]


def pays_for_some(fit: Fit, result: Contest) -> list[Doubt]:
    """The contest is for the average person, so it cannot rule out sending to some people only."""
    if result.verdict == "act" or "by_person" not in fit.tables or not fit.settings["anchored"]:
        return []
    best = fit.by_person.loc[fit.by_person["value"].idxmax()]
    if best["value"] <= 0:
        return []
    cause = f"Sending seems to pay for people with {best['who']}, though not clearly on average."
    cure = "Fit those people's rows alone, or give `next` a table of people to decide for each."
    return [Doubt(Gravity.DESIGN, cause, cure)]


def shapes_disagree(
    fit: Fit, means: Prospects, by_shape: Mapping[str, np.ndarray], costs: np.ndarray
) -> list[Doubt]:
    """`by_shape` has each plausible shape's mean curves of the outcome."""
    share, plans = restored_share(fit), dict[str, Plan]()
    for shape, mean in by_shape.items():
        first = -mean if fit.settings.get("minimise") else mean
        later = worn(first, 1.0 if share is None else float(share.mean()))
        under_it = means._replace(first=first, later=later[:, : fit.settings["max_life"]])
        plans[shape] = best_plan(under_it, costs)
    cycles = [plan.cycle for plan in plans.values()]
    if len({plan.arm for plan in plans.values()}) > 1:
        subject = "type"
    elif fit.change_detected and max(cycles) > 1.5 * min(cycles) + 1:
        subject = "cycle"
    else:
        return []

    def view(plan: Plan) -> str:
        if plan.arm == NOTHING:
            return "nothing"
        return f"{fit.arms[plan.arm]!r} {every(plan.cycle) if plan.replace else 'unreplaced'}"

    views = "; ".join(f"{shape} says {view(plan)}" for shape, plan in plans.items())
    return [
        Doubt(
            Gravity.CAUTION,
            f"The best {subject} depends on the shape of the decay, which the log leaves open.",
            "If you know the shape, name it with --shape.",
            f"The plausible shapes disagree: {views}.",
        )
    ]
