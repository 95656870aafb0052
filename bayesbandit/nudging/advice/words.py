"""A plan of nudges in plain words: what to send, what that is worth, and what is left open."""

import numpy as np

from bayesbandit.curves.direction import as_rewards, gain_in_words
from bayesbandit.decisions.verdict import SURE, Contest, Proposal, left_open
from bayesbandit.nudging.advice.claims import Claims
from bayesbandit.nudging.advice.plan import NOTHING, Plan, Prospects
from bayesbandit.nudging.long_run import restored_share
from bayesbandit.nudging.planning.cycles import best_of
from bayesbandit.results.fit import Fit, draws_of
from bayesbandit.results.intervals import chance, counted, every, interval

_RANDOMISED = "This assumes that the nudges in the log were assigned at random."
_NEEDS_A_COST = "How often to replace a nudge depends on what a new one costs, so give --cost."


def _untested(fit: Fit) -> bool:
    """Say whether the plan takes a new nudge to work like the first, with no evidence."""
    return "restoration" not in fit.posterior and fit.settings["restoration"] is None


def _cycle_in_words(fit: Fit, plan: Plan) -> str:
    lower, upper = fit.summary[["cycle_lower", "cycle_upper"]].iloc[plan.arm]
    if upper >= fit.settings["max_life"]:  # the fit cannot rule out cycles that it did not consider
        return f"{every(plan.cycle)} ({lower} or more)"
    return every(plan.cycle) + (f" ({lower} to {upper})" if lower < upper else "")


def _longest(fit: Fit) -> str:
    return counted(fit.settings["max_life"], "round")


def _first(rounds: int) -> str:
    return "first round" if rounds == 1 else f"first {rounds:,} rounds"


def _how_often(fit: Fit) -> str:
    """A gain is for one row of the log, and a person may have several in a round."""
    people, rounds = fit.settings["people"], fit.settings["rounds"] or fit.rows
    return "at each decision" if people > 1 and fit.rows > 1.5 * people * rounds else "a round"


def _what_to_send(fit: Fit, plan: Plan, claims: Claims) -> str:
    if plan.arm == NOTHING:
        return "send nothing"
    send = f"send {fit.arms[plan.arm]!r}"
    if plan.stops and plan.cycle < fit.posterior.sizes["step"]:
        return f"{send} in a person's {_first(plan.cycle)}, and then stop"
    if claims.replacing is None:
        return send
    if not claims.replacing:
        return f"{send}, and do not replace it until it is at least {_longest(fit)} old"
    when = "as it wears off" if fit.settings["cost"] is None else _cycle_in_words(fit, plan)
    condition = ", provided that a new one works like the first" if _untested(fit) else ""
    return f"{send}, and replace it {when}{condition}"


def _worth(fit: Fit, plan: Plan, rival: Plan, result: Contest) -> str:
    """The `rival` is the plan that was set against the default, which the `plan` may be."""
    if result.gain.lower == result.gain.upper:  # the plan is the default
        return ""
    cost = "before any cost" if fit.settings["cost"] is None else "after costs"
    change = f"{result.should} {gain_in_words(fit, result.gain)} {_how_often(fit)}, {cost}"
    if rival != plan:
        how = "sending" if fit.settings["anchored"] else "replacing"
        return f"The best alternative, {how} {fit.arms[rival.arm]!r}, {change}."
    if fit.settings["anchored"] and not plan.replace:
        rounds = plan.cycle if plan.stops else fit.posterior.sizes["step"]
        return f"Over its {_first(rounds)}, that {change}."
    if restored_share(fit) is not None:
        return f"In the long run, that {change}."
    if fit.settings["cost"] is None and plan.replace:
        return f"While it is new, that {change}."
    return f"That {change}."


def _left_open(fit: Fit, plan: Plan, claims: Claims) -> str:
    questions = []
    if plan.arm != NOTHING and not claims.type_settled:
        name, share = fit.summary[["arm", "prob_best"]].iloc[plan.arm]
        questions.append(f"which type is best ({name!r} has a chance of {chance(share)})")
    if claims.replacing is None and fit.settings["cost"] is not None:
        guess = f" (the best guess is {every(plan.cycle)})" if plan.replace else ""
        questions.append(f"whether replacing it pays{guess}")
    return left_open(fit, questions)


def _assumption(fit: Fit, plan: Plan, claims: Claims) -> str:
    if fit.settings["cost"] is None:
        return _NEEDS_A_COST
    if claims.replacing and _untested(fit) and claims.break_even:
        return (
            "The log does not test whether a new nudge restores the lost effect, and replacing "
            f"pays only if it restores {claims.break_even:.0%} or more."
        )
    if claims.replacing is False and not plan.stops:
        return "The log cannot show whether replacing an older nudge pays."
    return _RANDOMISED


def _if_it_lasts(fit: Fit, costs: np.ndarray) -> str | None:
    """Say when a nudge would repay its cost, if it clearly still pays at the last fitted age."""
    curves = draws_of(as_rewards(fit), "curve")
    mean, still_pays = curves.mean(0), (curves[..., -1] > 0).mean(0) >= SURE
    if not still_pays.any():
        return None
    further = np.where(still_pays, (costs - mean.sum(1)) / mean[:, -1].clip(1e-30), np.inf)
    rounds = mean.shape[1] + int(np.ceil(max(further.min(), 0)))
    return (
        f"If the effect of {fit.arms[further.argmin()]!r} outlasts the log, one nudge would repay "
        f"its cost after about {counted(rounds, 'round')}."
    )


def propose(
    fit: Fit, plan: Plan, rival: Plan, result: Contest, claims: Claims, costs: np.ndarray
) -> Proposal:
    # Beyond the fitted ages, a nudge may go on to repay its cost, or to wear off.
    lasting = _if_it_lasts(fit, costs) if plan.arm == NOTHING else None
    assumption = lasting or (_RANDOMISED if plan.arm == NOTHING else _assumption(fit, plan, claims))
    within = f", within the {_longest(fit)} that were fitted"
    return Proposal(
        result,
        plan=_what_to_send(fit, plan, claims),
        worth=_worth(fit, plan, rival, result),
        aside=_left_open(fit, plan, claims),
        assumption=assumption,
        scope=within if plan.arm != NOTHING or lasting else "",
    )


def under_fatigue(fit: Fit, plan: Plan, proposal: Proposal) -> Proposal:
    """Take back the advice to send in every round, and to replace."""
    aside = "Sending in every round may do worse than sending nothing."
    if plan.arm == NOTHING:
        return proposal._replace(aside="A nudge may yet pay if it is sent less often.")
    send = f"send {fit.arms[plan.arm]!r}, but no more often than the pilot did"
    return proposal._replace(plan=send, aside=aside)


def _first_nudge_pays(fit: Fit, draws: Prospects, means: Prospects, costs: np.ndarray) -> list[str]:
    """Where a new nudge restores only part, the first may pay though later ones do not."""
    if restored_share(fit) is None or not draws.anchored:
        return []
    arm, rounds, _ = best_of(means.worth(costs).once)
    total = interval(draws.of_type(arm, costs).once[:, rounds - 1])
    if total.lower <= 0:
        return []
    return [
        f"A person's first nudge does pay: {fit.arms[arm]!r}, sent for {counted(rounds, 'round')}, "
        f"should {gain_in_words(fit, total)} in all, after its cost."
    ]


def details(
    fit: Fit, draws: Prospects, means: Prospects, costs: np.ndarray, plan: Plan
) -> list[str]:
    """Say what the advice has no room for."""
    if fit.settings["cost"] is None:
        return [f"{_NEEDS_A_COST} Until then, the table by cost shows the best plan at each."]
    if plan.arm == NOTHING:
        return []
    lines = []
    if plan.cycle == fit.settings["max_life"]:
        lines.append(
            "A longer cycle may be better. --max-life extends the curves by extrapolation."
        )
    return lines + _first_nudge_pays(fit, draws, means, costs)
