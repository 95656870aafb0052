"""The rule that most nudging learners share: commit to the cycle that scores best."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from bayesbandit.core import draws
from bayesbandit.curves.learning.estimators import Estimator
from bayesbandit.decisions.choice import Picked, best, either
from bayesbandit.decisions.protocol import PLAY, RENEW, Choice, Feedback, Learner, Observation
from bayesbandit.decisions.refresh import Refresh, due, when
from bayesbandit.decisions.registry import fitted
from bayesbandit.decisions.tally import pick
from bayesbandit.nudging.planning.cycles import allowed, cycle_values
from bayesbandit.nudging.problem import Known, age_sent, is_idle, options


class Commitment(NamedTuple):
    estimate: Any
    scores: Array  # [arm, cycle - 1]
    until: Array  # [arm]: the age at which the committed arm's cycle ends, and 0 for the others


# what the estimator gave, `until`, the observation -> the scores and `until`
Cycles = Callable[[Any, Array, Observation], tuple[Array, Array]]


def send(action: int, chosen: Array, chances: Array) -> Picked:
    return Picked(action * chosen, (np.array([[PLAY], [RENEW]]) == action) * chances)


def _going(until: Array, observation: Observation) -> Array:
    return observation.available & (observation.state < until)


def on_the_mean(known: Known, doubt: Any) -> Cycles:
    """For scores beside mean curves. The scores choose the type, and the mean sets its cycle. So a
    live nudge's age tells whether its cycle still runs, and a learner with no memory can resume it.

    `doubt` [arm, cycle - 1] is how far a score may lie from the mean's. A type that cannot win
    even so is kept only while it pays more than the best.
    """

    def plan(given: tuple[Array, Array], until: Array, observation: Observation) -> tuple:
        (scores, mean), (_, available, ages) = given, observation
        values, cycles = cycle_values(mean, known.costs), np.arange(1, known.max_life + 1)
        values = allowed(values, known.shortest)
        planned = cycles == 1 + values.argmax(1)[:, None]
        index, reach = values.max(1), (planned * doubt).sum(1)
        top, safe = (jnp.where(available, each, -np.inf).max() for each in (index, index - reach))
        bar = jnp.where(index + reach >= safe, index.clip(0 if known.idle >= 0 else None), top)
        surplus = cycles * (cycle_values(mean, known.costs) - bar[:, None])
        ends = (1 + surplus.argmax(1)) * (surplus.max(1) + known.costs >= 0)  # its cost is sunk
        live = _going(ends, observation)
        resumed = jnp.arange(known.arms) == jnp.where(live, pick(mean, ages), -np.inf).argmax()
        until = jnp.where(_going(until, observation).any(), until, live * resumed * ends)
        return jnp.where(planned, scores, -np.inf), until

    return plan


def within_limit(known: Known, act: Callable[..., Choice]) -> Callable[..., Choice]:
    """A new nudge that would come too soon gives way to the option that the fit values most."""

    def limited(state: Any, observation: Observation, key: Array) -> Choice:
        state, (action, chances) = act(state, observation, key)
        legal = options(known, observation)
        worth = pick(fitted(known).mean, observation.state)
        left = jnp.where(legal[0] | (legal[1] & is_idle(known)), worth, -np.inf)
        instead = legal & (jnp.arange(known.arms) == left.argmax()) & (left.max() > -np.inf)
        early = ((action == RENEW) & ~legal[1]).any()
        chances = chances * legal + (chances * ~legal).sum() * instead
        return Choice(
            state, Picked(jnp.where(early, np.array([PLAY, RENEW]) @ instead, action), chances)
        )

    return act if known.shortest == 1 else limited


def commit(
    known: Known,
    estimator: Estimator,
    refresh: Refresh = 1,
    plan: Cycles = lambda scores, until, observation: (scores, until),
) -> Learner:
    """`estimator` scores [arm, cycle - 1]. A cycle ends early if its type becomes unavailable."""

    def init(key: Array) -> Commitment:
        scores = jnp.zeros((known.arms, known.max_life))
        return Commitment(estimator.init(key), scores, jnp.zeros(known.arms, int))

    def act(state: Commitment, observation: Observation, key: Array) -> Choice:
        def fresh() -> Commitment:
            estimate, scores = estimator.scores(state.estimate, observation.round, key)
            return Commitment(estimate, *plan(scores, state.until, observation))

        now = when(due(observation.round, refresh, pace=64, longest=4), fresh, state)
        cell, chances = best(
            allowed(now.scores, known.shortest), observation.available[:, None], draws.fold(key, 9)
        )
        chosen = observation.available & (jnp.arange(known.arms) == cell // known.max_life)
        going = _going(now.until, observation)
        until = jnp.where(going.any(), now.until, chosen * (cell % known.max_life + 1))
        picked = either(going.any(), send(PLAY, going, going), send(RENEW, chosen, chances))
        return Choice(now._replace(until=until), picked)

    def update(
        state: Commitment, observation: Observation, action: Array, feedback: Feedback
    ) -> Commitment:
        ages = age_sent(observation.state, action)
        estimate = estimator.add(state.estimate, feedback.seen, ages, feedback.reward)
        return state._replace(estimate=estimate)

    return Learner(init, within_limit(known, act), update)
