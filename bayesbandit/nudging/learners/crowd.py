"""The rule of `commitment.on_the_mean`, for many people at once."""

import numpy as np

from bayesbandit.curves.learning.crowd import Context, Crowds, Offer, Scores
from bayesbandit.nudging.learners import thompson
from bayesbandit.nudging.planning.cycles import allowed, cycle_values, running_mean
from bayesbandit.nudging.problem import Known, is_idle


def _novel_gains(values: np.ndarray, novelty: np.ndarray) -> np.ndarray:
    """[arm, exposure]: how much novelty adds to the best value of a new nudge's cycle."""
    life = values.shape[1]
    ahead = np.pad(novelty, ((0, 0), (0, life)))
    best = [(values + running_mean(ahead[:, x : x + life])).max(1) for x in range(novelty.shape[1])]
    return np.column_stack(best) - values.max(1, keepdims=True)


def _scores(known: Known, mean: np.ndarray, draws: np.ndarray, context: Context) -> Scores:
    life, arm, idle, costs = (
        known.max_life,
        np.arange(known.arms),
        is_idle(known),
        np.asarray(known.costs),
    )
    mean, draws = mean * ~idle[:, None], draws * ~idle[:, None]
    values = allowed(cycle_values(mean, costs), known.shortest)
    last, index = values.argmax(1), values.max(1)
    table = cycle_values(draws, costs)[:, arm, last].T
    reach, slack = 3 * table.std(1), 1e-9 * np.abs(mean).max()
    # The most that a live nudge can earn a round from each age on.
    onward = np.column_stack([running_mean(mean[:, age:]).max(1) for age in range(life)])
    novelty = np.zeros((known.arms, 1)) if context.novelty is None else context.novelty
    gains = _novel_gains(values, novelty)

    def offer(step: np.ndarray, exposure: np.ndarray, available: np.ndarray) -> Offer:
        available, step = available | idle, np.where(idle, -1, step)
        live = available & (step >= 0) & ((step < life) | known.lasts)
        early = ((step >= 0) & (step < known.shortest) & (known.shortest > 1)).any(1, keepdims=True)
        fresh, age = available & (idle | ~early), step.clip(0, life - 1)
        since = exposure.clip(0, novelty.shape[1] - 1)
        gain, novel = gains[arm, since], novelty[arm, since]
        own = index + gain
        top, safe = (
            np.where(fresh, each, -np.inf).max(1, keepdims=True) for each in (own, own - reach)
        )
        bar = np.where(fresh & (own + reach >= safe), own.clip(0 if idle.any() else -np.inf), top)
        going = live & (onward[arm, age] + novel >= bar - slack)
        kept = going & (arm == np.where(going, mean[arm, age] + novel, -np.inf).argmax(1)[:, None])
        wanted = np.hstack([kept, fresh & ~kept.any(1, keepdims=True)])
        columns = {
            "age": np.hstack([step, np.where(idle, -1, 0 * step)]),
            "cycle": np.tile(np.where(idle, -1, last + 1).astype(np.int16), (len(step), 2)),
        }
        bonus = np.where(wanted, np.hstack([gain, gain]), -np.inf)
        return Offer(np.tile(arm, (len(step), 2)), bonus, np.hstack([live, fresh]), columns)

    return Scores(table, offer)


def actions(known: Known) -> list[str]:
    return ["keep"] * known.arms + ["none" if idle else "replace" for idle in is_idle(known)]


CROWDS = Crowds(
    step="age",
    first=0,
    complete=False,
    scores=_scores,
    actions=actions,
    born=lambda known: np.append(np.zeros(known.arms, bool), ~is_idle(known)),
    belief=lambda known, given: thompson.belief_of(
        known, given["decay"], given["features"], given.get("model"), given["refresh"]
    ),
    temperature=thompson.TEMPERATURE,
)
