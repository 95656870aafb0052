"""What a restless fit means, in plain words."""

import numpy as np

from bayesbandit.core.errors import listing
from bayesbandit.models.splits import FEW_STATES
from bayesbandit.restless.advice.explaining import listed_in_order
from bayesbandit.restless.advice.quotas import unmet
from bayesbandit.restless.reading.log import RestlessLog
from bayesbandit.results.fit import Fit, extended
from bayesbandit.results.intervals import Interval, chance, counted, number
from bayesbandit.transitions.fitting.direct import Direct, unexplained_slope
from bayesbandit.transitions.moves import chosen_by_record, kept_to_one_action

ASSOCIATION = (
    "Unless actions were assigned at random, the log shows association only: "
    "arms that were acted on may have differed anyway."
)
UNSUPPORTED = "There is no clear gain from choosing by the indices."
_APART = 2.5  # standard errors
_ABSENT = 3  # rounds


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


def _effect_in_words(fit: Fit, direct: Direct, by_state: np.ndarray | None) -> list[str]:
    effect, states = Interval(**fit.effect), fit.constant_data["state"].values
    change = f"it changes an arm's reward in the next round by {effect} on average."
    if (average := direct.term("average")) and by_state is not None:
        change += f" A direct comparison gives {average}."
    if fit.effect_detected and effect.mean > 0:
        return [f"Acting helps: {change}"]
    if fit.effect_detected:
        return [f"Acting does harm: {change} Check --active and --state-reward."]
    lines = [f"The action has no clear effect, and none is detectable in this log: {change}"]
    if effect.lower > 0 or effect.upper < 0:
        lines = [f"The action has no clear effect, though the log hints at one: {change}"]
    if by_state is None:
        return lines
    # The bar is stricter, as one of several states will often pass a 90% one by chance.
    for verb, sign in (("help", 1), ("do harm", -1)):
        if (clear := (sign * by_state > 1e-12).mean(0) > 0.995).any():
            lines.append(f"It does seem to {verb} in state {listing(states[clear])}.")
    return lines


def _list_in_words(fit: Fit) -> list[str]:
    listed = listed_in_order(fit)
    if listed.empty:
        return [
            "Every arm is in an absorbing state, resting or gone, so there is nobody to act on."
        ]
    names = f"{counted(len(listed), 'arm')}: {listing(listed['arm'], 5)}"
    if fit.verdict != "act":
        lead = "Do not act on the list." if fit.verdict == "hold" else UNSUPPORTED
        return [
            f"{lead} {fit.reason}",
            f"In the states last seen, the highest indices are of {names}.",
        ]
    return [
        f"In the states last seen, act on {names}. On average, a listed arm truly belongs in the "
        f"top {len(listed):,} with chance {chance(listed['prob_top'].mean())}.",
        f"Over a random list of that length, it adds {Interval(**fit.gain)} to the next round's "
        "total reward.",
    ]


def _rules_in_words(fit: Fit, log: RestlessLog) -> list[str]:
    lines = log.rules.in_words(len(log.arms))
    if "quota_cost" in fit.findings:
        if not any(fit.lasting_quota_cost.values()):
            return [*lines, "The quotas cost nothing today: the list meets them anyway."]
        lines.append(
            f"The quotas cost {Interval(**fit.quota_cost)} of the next round's total reward, and "
            f"{Interval(**fit.lasting_quota_cost)} in indices, which count later rounds too."
        )
    return lines


def _design_warnings(fit: Fit, log: RestlessLog, direct: Direct) -> list[str]:
    """Warn of comparisons that the log does not make."""
    warnings = []
    seen = log.counts.sum((0, 3))
    shared = len(log.states) > FEW_STATES and fit.settings["prior"] == "hierarchical"
    if unseen := [
        f"{log.states[state]} with action {log.actions[action]}"
        for state, action in np.argwhere((seen == 0) & ~log.absorbing[:, None])
    ]:
        warnings.append(
            f"The log has no move from state {listing(unseen, 4)}. Those rest on "
            + ("the steps seen from neighbouring states." if shared else "the prior.")
        )
    if seen.any(0).all() and direct.shares @ seen.sum(1) == 0:
        warnings.append(
            "No state was seen under both actions at about the same time, so a drift in the "
            "outcome could pass for their effect. Leave some arms at rest in every round."
        )
    if kept_to_one_action(log.moves):
        both = int(np.count_nonzero(log.counts.sum((1, 3)).min(1)))
        few = f"Only {both:,} of {len(log.arms):,} arms" if both else "No arms"
        warnings.append(
            f"{few} were seen under both actions, so the log cannot tell who responds more, beyond "
            "their state and covariates. The effect assumes that the groups were formed at random."
        )
    return warnings


def _absent(fit: Fit, log: RestlessLog) -> list[str]:
    """Warn of listed arms that have not been seen lately."""
    listed = fit.summary["listed"].to_numpy().reshape(len(log.arms), -1).any(1)
    if not (absent := int((log.unseen[listed] >= _ABSENT).sum())):
        return []
    return [
        f"The list has {counted(absent, 'arm')} with no row in the last {_ABSENT} rounds. The "
        "gain assumes that they are still there, in their last state. If they have left, end "
        "their rows with a state such as 'gone', or give `next` today's roster with --current."
    ]


def changing_effect(fit: Fit, log: RestlessLog, direct: Direct) -> list[str]:
    """Warn of a slope in time that a change in who was called does not explain."""
    start, slope = direct.term("start"), direct.term("slope")
    if not (start and slope and abs(slope.value) > _APART * slope.se > 0):
        return []
    first, last = start.value, start.value + slope.value * log.moves.round.max()
    if np.isclose(first, last, rtol=0.2, atol=0):  # a large log shows the slightest change
        return []
    expected = fit.summary[["if_rested", "if_acted"]].to_numpy().reshape(len(log.arms), -1, 2)
    unexplained = unexplained_slope(log, expected)
    least = max(_APART * unexplained.se, abs(slope.value) / 2)
    if not unexplained.value * np.sign(slope.value) > least:
        return []
    return [
        f"The effect seems to change with time, from about {number(first)} at first to "
        f"{number(last)} at the end, and a change in who was called does not explain that. The "
        "indices and the gain use its average."
    ]


def _targeting(fit: Fit, log: RestlessLog) -> list[str]:
    """Warn that arms were chosen by their record, unless the model or propensities allow for it."""
    exposed = fit.settings["prior"] == "independent" and "propensity" not in fit.settings["columns"]
    if not (exposed and chosen_by_record(log.moves, log.rewards)):
        return []
    return [
        "Arms were chosen by their record, so those acted on differ from the rest, and the effect "
        "is biased under the independent prior. Use the default prior, or give --propensity."
    ]


def _disagreement(log: RestlessLog, direct: Direct, by_state: np.ndarray | None) -> list[str]:
    """Warn if the model's effect is far from the direct estimate."""
    if by_state is None or not (average := direct.term("average")):
        return []
    draws = by_state @ direct.shares
    if abs(draws.mean() - average.value) <= _APART * max(average.se, draws.std()):
        return []
    why = (
        "Arms kept to one action, so those who are in the same state differ between the groups. "
        "That biases the direct estimate, and the model's correction rests on its assumptions."
        if kept_to_one_action(log.moves)
        else "If arms were chosen by their record, the model allows for that and the direct "
        "estimate needs --propensity. If they were chosen at random, trust the direct estimate."
    )
    return [
        f"The model and the direct estimate disagree on the effect. The direct estimate is "
        f"{average}, and over the same states the model gives {number(draws.mean())}. The effect "
        "in the advice counts all moves, and these two only those of states and times that saw "
        f"both actions. {why}"
    ]


def advise(fit: Fit, log: RestlessLog, direct: Direct, by_state: np.ndarray | None) -> Fit:
    """Add the advice and warnings. `by_state` is the effect [draw, state], if it is modelled."""
    warnings = [*_design_warnings(fit, log, direct), *_disagreement(log, direct, by_state)]
    warnings += [*_absent(fit, log), *_targeting(fit, log)]
    warnings += unmet(fit.groups) if "groups" in fit.tables else []
    if (share := 1 - fit.summary["prob_indexable"].mean()) >= 0.01:
        warnings.append(
            f"{chance(share).capitalize()} of the draws were not indexable. They were ranked by "
            "the charge above which resting stays best; prob_indexable gives the share by arm."
        )
    advice = [*_effect_in_words(fit, direct, by_state), *_list_in_words(fit)]
    advice += [*_rules_in_words(fit, log), ASSOCIATION]
    return extended(fit, advice=advice, warnings=warnings, assumptions=_assumptions(fit))


def before_the_data(fit: Fit) -> Fit:
    """Describe a fit of the priors alone."""
    reason = "The fit was made with --prior-only, so no move of the log counts."
    advice = [
        f"{reason} Under the priors, acting changes an arm's reward in the next round by "
        f"{Interval(**fit.effect)} on average.",
        "If that is not what you believe, set it with --prior effect=LOW..HIGH."
        if fit.settings["prior"] == "hierarchical"
        else "If that is not what you believe, change the prior.",
    ]
    return extended(fit, advice=advice, findings={"verdict": "unclear", "reason": reason})


def without_a_log(fit: Fit) -> Fit:
    """Describe a fit of draws that were made elsewhere."""
    effect = (
        "In the states that they are in, acting changes an arm's reward in the next round by "
        f"{Interval(**fit.effect)} on average."
    )
    assumption = "The draws were made elsewhere, and nothing here checks their model."
    return extended(fit, advice=[effect, *_list_in_words(fit)], assumptions=[assumption])
