"""Nudging's decision rule: keep the live nudge while its cycle runs, or else send the best type."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from bayesbandit.core import draws
from bayesbandit.curves.learning.estimators import fitted_mean
from bayesbandit.curves.learning.rewards import Rewards, rewards_of_round
from bayesbandit.decisions.choice import Picked, best_of_each, either, top_k
from bayesbandit.decisions.estimator import Estimator
from bayesbandit.decisions.protocol import PLAY, RENEW, Choice, Feedback, Learner, Observation
from bayesbandit.decisions.refresh import Refresh, due, when
from bayesbandit.decisions.registry import fitted
from bayesbandit.decisions.tally import pick
from bayesbandit.nudging.planning.cycles import allowed, cycle_values, running_mean
from bayesbandit.nudging.problem import Known, age_sent, is_idle, options


class Commitment(NamedTuple):
    estimate: Any
    scores: Array  # [arm, cycle - 1]
    until: Array  # [arm]: the age at which the committed arm's cycle ends, and 0 for the others


class WithMean(NamedTuple):
    """What an estimator gives to `commit_by_the_mean`."""

    scores: Array  # [arm, cycle - 1]
    mean: Array  # [arm, age]
    finishes_cycles: Any  # whether a cycle that was begun is finished, whatever the mean now says


# A chance to change when the live nudge ends, each time that the options are scored:
# what the estimator gave, `until`, the observation -> the scores and the new `until`
Review = Callable[[Any, Array, Observation], tuple[Array, Array]]


def send(action: int, chosen: Array, chances: Array) -> Picked:
    return Picked(action * chosen, (np.array([[PLAY], [RENEW]]) == action) * chances)


def rewards_of(
    known: Known, observation: Observation, action: Array, feedback: Feedback
) -> Rewards:
    ages = age_sent(observation.state, action)
    return rewards_of_round(known.max_life, feedback.seen, ages, feedback.reward)


def _running(until: Array, observation: Observation) -> Array:
    return observation.available & (observation.state < until)


def within_limit(known: Known, act: Callable[..., Choice]) -> Callable[..., Choice]:
    """Replace a new nudge that would come too soon by the option that the fit values most."""

    def limited(state: Any, observation: Observation, key: Array) -> Choice:
        state, (action, chances) = act(state, observation, key)
        legal = options(known, observation)
        live, new = legal
        payoff = pick(fitted(known).mean, observation.state)
        payoff = jnp.where(live | (new & is_idle(known)), payoff, -np.inf)
        instead = legal & (jnp.arange(known.arms) == payoff.argmax()) & (payoff.max() > -np.inf)
        too_soon = ((action == RENEW) & ~new).any()
        action = jnp.where(too_soon, np.array([PLAY, RENEW]) @ instead, action)
        return Choice(state, Picked(action, chances * legal + (chances * ~legal).sum() * instead))

    return act if known.shortest == 1 else limited


def commit(
    known: Known,
    estimator: Estimator,
    refresh: Refresh = 1,
    review: Review = lambda scores, until, observation: (scores, until),
    bonus: Any = 0.0,
) -> Learner:
    """Commit to the type and cycle that score best, and choose again when that cycle ends.

    The `estimator` scores [arm, cycle - 1], and a `bonus` [arm] is added. A cycle ends early if its
    type becomes unavailable. Sending nothing, where that is an arm, is known to be worth 0.
    """

    refresh = known.rescoring(refresh)

    def init(key: Array) -> Commitment:
        scores = jnp.zeros((known.arms, known.max_life))
        return Commitment(estimator.init(key), scores, jnp.zeros(known.arms, int))

    def act(state: Commitment, observation: Observation, key: Array) -> Choice:
        def rescored() -> Commitment:
            estimate, scores = estimator.scores(state.estimate, observation, key)
            return Commitment(estimate, *review(scores, state.until, observation))

        state = when(due(observation.round, refresh, pace=64, longest=4), rescored, state)
        scores = allowed(state.scores, known.shortest)
        cycle = 1 + best_of_each(scores, draws.fold(key, 8))
        worth = jnp.where(is_idle(known), 0, scores.max(1) + bonus)
        best = top_k(worth, observation.available, 1, draws.fold(key, 9))
        running = _running(state.until, observation)
        picked = either(running.any(), send(PLAY, running, running), send(RENEW, *best))
        until = jnp.where(running.any(), state.until, best.action * cycle)
        return Choice(state._replace(until=until), picked)

    def update(
        state: Commitment, observation: Observation, action: Array, feedback: Feedback
    ) -> Commitment:
        rewards = rewards_of(known, observation, action, feedback)
        return state._replace(estimate=estimator.update(state.estimate, rewards))

    return Learner(init, within_limit(known, act), update)


def _novelty(known: Known) -> tuple[Any, Any]:
    """Give how much more each type pays this person now, and how much that adds to its index."""
    if known.person is None or known.person.novelty is None:
        return 0.0, 0.0
    novelty, exposure = known.person.novelty, known.person.exposure
    coming = (exposure.clip(0)[:, None] + np.arange(known.max_life)).clip(max=novelty.shape[1] - 1)
    ahead = jnp.take_along_axis(novelty, coming, 1)
    values = allowed(cycle_values(fitted_mean(known), known.costs), known.shortest)
    return ahead[:, 0], (values + running_mean(ahead)).max(1) - values.max(1)


def commit_by_the_mean(
    known: Known, estimator: Estimator, refresh: Refresh, margin: Any
) -> Learner:
    """Let the scores choose the type, and the mean curves set its cycle.

    A live nudge's age then tells whether its cycle still runs, so `next` needs no memory. `margin`
    [arm, cycle - 1] is how far a score may lie from the mean's. A type that cannot win even so is
    kept only while it pays more than the best.
    """
    novelty_now, novelty_gain = _novelty(known)
    cycles = np.arange(1, known.max_life + 1)

    def review(given: WithMean, until: Array, observation: Observation) -> tuple[Array, Array]:
        _, available, ages = observation
        values = cycle_values(given.mean, known.costs)
        permitted = allowed(values, known.shortest)
        is_best_cycle = cycles == 1 + permitted.argmax(1)[:, None]
        index = permitted.max(1) + novelty_gain
        own_margin = (is_best_cycle * margin).sum(1)

        # The bar that a live nudge must beat is the index of what would take its place.
        best_index = jnp.where(available, index, -np.inf).max()
        could_win = index + own_margin >= jnp.where(available, index - own_margin, -np.inf).max()
        own_index = index.clip(0) if known.idle >= 0 else index
        bar = jnp.where(could_win, own_index, best_index) - novelty_now
        surplus = cycles * (values - bar[:, None])
        ever_pays = surplus.max(1) + known.costs >= 0  # a live nudge's cost is sunk
        ends = (1 + surplus.argmax(1)) * ever_pays

        worth_keeping = _running(ends, observation)
        payoff = jnp.where(worth_keeping, pick(given.mean, ages) + novelty_now, -np.inf)
        kept = worth_keeping & (jnp.arange(known.arms) == payoff.argmax())
        committed = given.finishes_cycles & _running(until, observation).any()
        scores = jnp.where(is_best_cycle, given.scores, -np.inf)
        return scores, jnp.where(committed, until, kept * ends)

    return commit(known, estimator, refresh, review, novelty_gain)
