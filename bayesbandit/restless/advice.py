"""What a restless fit means, in plain words."""

import numpy as np

from bayesbandit.core.errors import listing
from bayesbandit.inference.summaries import Interval, chance, counted, interval
from bayesbandit.restless.indices import increments
from bayesbandit.restless.log import RestlessLog
from bayesbandit.restless.summary import ByArm, Competition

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


def average_effect(log: RestlessLog, population: np.ndarray) -> Interval:
    """What acting adds to the next round's reward, over the states in which arms were seen."""
    visits = log.counts.sum((0, 2, 3))
    return interval(increments(population, log.rewards) @ visits / visits.sum())


def _effect_in_words(log: RestlessLog, population: np.ndarray) -> list[str]:
    effect = average_effect(log, population)
    change = f"it changes an arm's reward in the next round by {effect} on average."
    if effect.lower > 0:
        return [f"Acting helps: {change}"]
    if effect.upper < 0:
        return [f"Acting does harm: {change} Check --active and --state-reward."]
    lines = [f"The action has no clear effect, and none is detectable in this log: {change}"]
    # A stricter bar, as one of several states will often pass a 90% one by chance.
    helps = (increments(population, log.rewards) > 0).mean(0)
    for verb, clear in (("help", helps > 0.995), ("do harm", helps < 0.005)):
        if clear.any():
            lines.append(f"It does seem to {verb} in state {listing(np.array(log.states)[clear])}.")
    return lines


def advise(
    log: RestlessLog,
    population: np.ndarray,
    by_arm: ByArm,
    listed: np.ndarray,
    competition: Competition,
) -> list[str]:
    arms = np.flatnonzero(listed)
    arms = arms[np.argsort(-by_arm.indices.mean[arms, log.current[arms]], kind="stable")]
    sure = competition.prob_top[arms, log.current[arms]]
    names = listing((log.arms[arm] for arm in arms), 5)
    unsure = " The list may be no better than a random one." if competition.gain.lower <= 0 else ""
    effect = average_effect(log, population)
    if not unsure and effect.lower <= 0 <= effect.upper:
        unsure = " With no clear effect overall, that leans on the model: treat it with caution."
    return [
        *_effect_in_words(log, population),
        f"In the states last seen, act on {counted(len(arms), 'arm')}: {names}. On average, a "
        f"listed arm truly belongs in the top {len(arms):,} with chance {chance(sure.mean())}.",
        f"Over a random list of that length, it adds {competition.gain} to the next round's "
        f"total reward.{unsure}",
        ASSOCIATION,
    ]


def caveats(log: RestlessLog, by_arm: ByArm) -> list[str]:
    warnings = []
    seen = log.counts.sum((0, 3))
    if unseen := [
        f"{log.states[s]} with action {log.actions[a]}" for s, a in np.argwhere(seen == 0)
    ]:
        warnings.append(
            f"The log has no move from state {listing(unseen, 4)}. Those rest on the prior."
        )
    if (share := 1 - by_arm.indexable.mean()) > 0:
        warnings.append(
            f"{share:.2%} of the draws were not indexable. They were ranked by the charge above "
            "which resting stays best; prob_indexable gives the share by arm."
        )
    return warnings
