"""What a restless fit means, in plain words."""

import numpy as np

from bayesbandit.core.errors import listing
from bayesbandit.decisions.verdict import SURE, Contest, Proposal
from bayesbandit.restless.advice.explaining import listed_in_order
from bayesbandit.restless.reading.log import RestlessLog
from bayesbandit.results.fit import Fit, extended
from bayesbandit.results.intervals import Interval, chance, changed, counted
from bayesbandit.transitions.fitting.direct import Direct

ASSOCIATION = (
    "Unless actions were assigned at random, the log shows association only: "
    "arms that were acted on may have differed anyway."
)


def _assumptions(fit: Fit) -> list[str]:
    time = "in the same way in every round"
    if fit.settings["prior"] == "hierarchical":
        time = "in rounds that may be good or bad for everyone"
    assumptions = [
        ASSOCIATION,
        f"An arm's next state is assumed to depend only on its state and the action, {time}, and "
        "arms are assumed not to affect each other.",
        "Rounds are assumed to be missing for reasons that have nothing to do with the next state.",
    ]
    if "persistence" in fit.posterior:
        assumptions.append("Those who responded in the earlier fit are expected to respond still.")
    return assumptions


def _outcome(fit: Fit) -> tuple[str, str, bool]:
    """Name what acting changes for one arm and for a list, and say whether less of it is better."""
    rewards = fit.settings["state_reward"]
    if sorted(map(abs, rewards.values())) != [0, 1]:
        return "an arm's reward", "the total reward", False
    state = next(name for name, reward in rewards.items() if reward)
    event = f"{fit.settings['columns']['state']!r} = {state}"
    return f"an arm's chance of {event}", f"the number of arms with {event}", rewards[state] < 0


def _effect_in_words(fit: Fit) -> str:
    effect, (outcome, _, minimised) = Interval(**fit.effect), _outcome(fit)
    change = f"{changed(outcome, effect, minimised)} in the next round"
    if not fit.effect_detected:
        return f"Acting has no clear effect on average: it might {change}."
    return f"Acting {'helps' if effect.mean > 0 else 'does harm'} on average: it should {change}."


def _counting_the_cost(fit: Fit, proposal: Proposal, calls: int) -> Proposal:
    cost = f"cost of {fit.settings['cost']:g}"
    if not calls:
        objection = f"No arm that can be called has an index that reaches the {cost}."
    elif fit.prob_helps <= 1 - SURE:
        objection = f"The calls on the list are unlikely to be worth their {cost} each."
    else:
        net = (
            f"at a {cost} a call, its net gain over no calls is {Interval(**fit.net_gain)}, later "
            "rounds included."
        )
        return proposal._replace(worth=f"{proposal.worth.removesuffix('.')}; {net}")
    plan = (
        "make only the calls that the quotas require"
        if calls and any(fit.settings["quota"].values())
        else "act on nobody"
    )
    return proposal._replace(plan=plan, worth="", objection=objection)


def propose(fit: Fit, contest: Contest) -> Proposal:
    listed, (_, outcome, minimised) = listed_in_order(fit), _outcome(fit)
    gain = changed(outcome, contest.gain, minimised)
    leaders = listing(listed["arm"][:3])
    proposal = Proposal(
        contest,
        plan=f"choose the {counted(len(listed), 'arm')} on the list, led by {leaders}",
        worth=f"Against a random list, that {contest.should} {gain} in the next round.",
        aside=_effect_in_words(fit),
        assumption="This assumes that nothing unrecorded decided who was acted on in the log.",
        more_data="More rounds with the same arms could settle who responds most.",
    )
    if "cost" in fit.settings:
        return _counting_the_cost(fit, proposal, len(listed))
    if listed.empty:
        objection = "Every arm is in an absorbing state, resting or gone."
        return proposal._replace(plan="act on nobody", worth="", objection=objection)
    if fit.prob_helps <= 1 - SURE:
        return proposal._replace(
            plan="act on nobody",
            worth="",
            assumption="If that is a surprise, check --active, --state-reward and --minimise.",
            objection="Acting is unlikely to help, even those who would be on the list.",
        )
    return proposal


def _effect_details(fit: Fit, direct: Direct, by_state: np.ndarray | None) -> list[str]:
    if by_state is None:
        return []
    lines, states = [], fit.constant_data["state"].values
    if average := direct.term("average"):
        lines.append(f"With no model, acting adds {average} to an arm's next reward.")
    # The bar is stricter, as one of several states will often pass a 90% one by chance.
    for verb, sign in (("help", 1), ("do harm", -1)):
        if not fit.effect_detected and (clear := (sign * by_state > 1e-12).mean(0) > 0.995).any():
            lines.append(f"Acting does seem to {verb} in state {listing(states[clear])}.")
    return lines


def _rules_in_words(fit: Fit, log: RestlessLog) -> list[str]:
    lines = log.rules.in_words(len(log.arms))
    if "quota_cost" in fit.findings:
        if not any(fit.lasting_quota_cost.values()):
            return [*lines, "The quotas cost nothing today: the list meets them anyway."]
        if "cost" in fit.settings:
            lost = Interval(**fit.lasting_quota_cost)
            return [*lines, f"The quotas take {lost} from the net gain, later rounds included."]
        lines.append(
            f"The quotas cost {Interval(**fit.quota_cost)} of the next round's total reward, and "
            f"{Interval(**fit.lasting_quota_cost)} in indices, which count later rounds too."
        )
    return lines


def of_the_budget(fit: Fit) -> list[str]:
    """Say what the fit's budget adds over no calls, and what one more call would add."""
    table, (_, outcome, minimised) = fit.by_budget, _outcome(fit)
    row = table.set_index("budget").loc[fit.settings["budget"]]
    if not row["calls"]:
        return []

    def figure(name: str) -> Interval:
        return Interval(*row[[name, f"{name}_lower", f"{name}_upper"]])

    total = (
        f"Against no calls, the list of {counted(int(row['calls']), 'arm')} is expected to "
        f"{changed(outcome, figure('gain'), minimised)} in the next round."
    )
    if row["calls"] == table["calls"].max():
        worth = "is worth the cost of a call" if "cost" in fit.settings else "can be called"
        return [f"{total} A larger budget would add nothing, as nobody else {worth}."]
    return [
        f"{total} One more call would {changed('it', figure('marginal_gain'), minimised)}, and is "
        f"worth {figure('marginal_lasting_gain')} with later rounds included."
    ]


def with_details(fit: Fit, log: RestlessLog, direct: Direct, by_state: np.ndarray | None) -> Fit:
    """Add what the advice has no room for. `by_state` is the effect [draw, state], if modelled."""
    details = _effect_details(fit, direct, by_state)
    if len(listed := listed_in_order(fit)):
        details.append(
            f"The list is for the states last seen. On average, a listed arm truly belongs in the "
            f"top {len(listed):,} with a chance of {chance(listed['prob_top'].mean())}."
        )
    details += of_the_budget(fit) + _rules_in_words(fit, log)
    return extended(fit, details=details, assumptions=_assumptions(fit))


def of_the_priors(fit: Fit) -> list[str]:
    """Describe a fit of the priors alone."""
    return [
        "Under the priors, acting changes an arm's reward in the next round by "
        f"{Interval(**fit.effect)} on average.",
        "If that is not what you believe, set it with --prior effect=LOW..HIGH."
        if fit.settings["prior"] == "hierarchical"
        else "If that is not what you believe, change the prior.",
    ]
