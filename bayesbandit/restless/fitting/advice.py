"""What a restless fit means, in plain words."""

from bayesbandit.core.errors import listing
from bayesbandit.inference.fit import Fit, draws_of, extended
from bayesbandit.inference.summaries import Interval, chance, counted
from bayesbandit.restless.planning.indices import increments

ASSOCIATION = (
    "Unless actions were assigned at random, the log shows association only: "
    "arms that were acted on may have differed anyway."
)
ASSUMPTIONS = [
    ASSOCIATION,
    "An arm's next state is assumed to depend only on its state and the action, in the same way "
    "in every round, and arms are assumed not to affect each other.",
    "Rounds are assumed to be missing for reasons that have nothing to do with the state.",
]


def _effect_in_words(fit: Fit) -> list[str]:
    effect, data = Interval(**fit.effect), fit.constant_data
    change = f"it changes an arm's reward in the next round by {effect} on average."
    if effect.lower > 0:
        return [f"Acting helps: {change}"]
    if effect.upper < 0:
        return [f"Acting does harm: {change} Check --active and --state-reward."]
    lines = [f"The action has no clear effect, and none is detectable in this log: {change}"]
    # A stricter bar, as one of several states will often pass a 90% one by chance.
    helps = (increments(draws_of(fit, "population"), data["reward"].values) > 0).mean(0)
    for verb, clear in (("help", helps > 0.995), ("do harm", helps < 0.005)):
        if clear.any():
            lines.append(f"It does seem to {verb} in state {listing(data['state'].values[clear])}.")
    return lines


def _list_in_words(fit: Fit) -> list[str]:
    listed = fit.summary[fit.summary["listed"]].sort_values("index", ascending=False, kind="stable")
    gain, unsure = Interval(**fit.gain), ""
    if gain.lower <= 0:
        unsure = " The list may be no better than a random one."
    elif not fit.effect_detected:
        unsure = " With no clear effect overall, that leans on the model: treat it with caution."
    return [
        f"In the states last seen, act on {counted(len(listed), 'arm')}: "
        f"{listing(listed['arm'], 5)}. On average, a listed arm truly belongs in the top "
        f"{len(listed):,} with chance {chance(listed['prob_top'].mean())}.",
        f"Over a random list of that length, it adds {gain} to the next round's "
        f"total reward.{unsure}",
    ]


def _caveats(fit: Fit) -> list[str]:
    warnings = []
    seen = fit.population.groupby(["state", "action"], sort=False)["count"].sum()
    if unseen := [f"{state} with action {action}" for state, action in seen.index[seen == 0]]:
        warnings.append(
            f"The log has no move from state {listing(unseen, 4)}. Those rest on the prior."
        )
    if (share := 1 - fit.summary["prob_indexable"].mean()) > 0:
        warnings.append(
            f"{share:.2%} of the draws were not indexable. They were ranked by the charge above "
            "which resting stays best; prob_indexable gives the share by arm."
        )
    return warnings


def advise(fit: Fit) -> Fit:
    advice = [*_effect_in_words(fit), *_list_in_words(fit), ASSOCIATION]
    return extended(fit, advice=advice, warnings=_caveats(fit), assumptions=ASSUMPTIONS)
