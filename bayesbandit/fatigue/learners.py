"""Fatigue's decision rule: plan on some curves, and take the best option at the person's dose.

A plan never depends on the dose, so many people can share one.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bayesbandit.core.errors import InputError
from bayesbandit.decisions.choice import Picked, top_k
from bayesbandit.decisions.exploration import Exploration, tempered, upper_quantile
from bayesbandit.decisions.posterior import Posterior, State
from bayesbandit.decisions.protocol import (
    UNKNOWN,
    Choice,
    Feedback,
    Learner,
    Observation,
    ignore_feedback,
)
from bayesbandit.decisions.refresh import Refresh, due, when
from bayesbandit.decisions.registry import fitted
from bayesbandit.fatigue.known import FULL, Known
from bayesbandit.fatigue.planning import FINE, best_option, option_values, values_to_go, worth
from bayesbandit.fatigue.updating import dose_posterior, outcomes_of, possible

COARSE = 65  # doses on the grid of a plan that is redone often


class Plan(NamedTuple):
    curves: Array
    later: Array  # [rounds to go, point]: the best total from each dose


class Planning(NamedTuple):
    estimate: State
    plan: Plan | None  # kept only where it serves for more than one round


def options(known: Known, observation: Observation) -> Any:
    """Sending nothing is always allowed, and is all that is allowed once the person has left."""
    nothing = np.arange(known.arms) == known.arms - 1
    return ((observation.available & (observation.state != UNKNOWN)) | nothing)[None]


def plan_on(known: Known, curves: Array, points: int) -> Plan:
    curves = jnp.asarray(curves)
    return Plan(curves, values_to_go(known.response(curves), known.cost, known.horizon, points))


def _best_allowed(known: Known, values: Array, observation: Observation) -> Picked:
    option = best_option(jnp.where(options(known, observation)[0], values, -jnp.inf))
    chosen = jnp.arange(known.arms) == option
    return Picked(chosen.astype(int), chosen[None].astype(float))


def follow(known: Known, plan: Plan, observation: Observation) -> Picked:
    dose, later = observation.state[0].clip(0) / FULL, plan.later[known.to_go(observation.round)]
    values = option_values(known.response(plan.curves), known.cost, later, dose)
    return _best_allowed(known, values, observation)


def _steady(choose: Callable[[Observation, Array], Picked]) -> Learner:
    """Make a learner that learns nothing."""
    return Learner(
        lambda key: (), lambda state, now, key: Choice(state, choose(now, key)), ignore_feedback
    )


def _following(known: Known, curves: Array) -> Learner:
    plan = plan_on(known, curves, FINE)
    return _steady(lambda observation, key: follow(known, plan, observation))


def oracle(known: Known) -> Learner:
    return _following(known, known.curves)


def current_plan(known: Known) -> Learner:
    """Follow the best rule for the fit's mean curves, and stop learning."""
    return _following(known, fitted(known))


def cadence(known: Known, *, every: int = 1, arm: tuple[int] | None = None) -> Learner:
    """Send one type in a person's first round, and then every so many rounds.

    `arm` counts the types from 0. The default is a fit's best at that cadence, or else the first.
    """
    types = jnp.arange(known.arms - 1)
    if arm is not None and arm[0] >= len(types):
        raise InputError(f"There is no type {arm[0]}. Give an arm from 0 to {len(types) - 1}.")
    sent: Any = 0 if arm is None else arm[0]
    if arm is None and known.fitted is not None:
        schedules = jnp.where(jnp.arange(known.horizon) % every == 0, types[:, None], len(types))
        response = known.response(known.fitted)
        sent = jax.vmap(lambda each: worth(response, known.cost, each).value)(schedules).argmax()

    def choose(observation: Observation, key: Array) -> Picked:
        round = observation.round % known.horizon if known.episodic else observation.round
        wanted = (jnp.arange(known.arms) == sent) & (round % every == 0)
        return _best_allowed(known, 1.0 * wanted, observation)

    return _steady(choose)


def never(known: Known) -> Learner:
    return _steady(lambda now, key: _best_allowed(known, jnp.zeros(known.arms), now))


def random(known: Known) -> Learner:
    """Give every option the same chance, sending nothing included."""
    return _steady(lambda now, key: top_k(jnp.zeros(known.arms), options(known, now)[0], 1, key))


def posterior_of(known: Known) -> Posterior:
    return dose_posterior(known.prior, known.fitted_draws)


def _replanning(known: Known, explore: Exploration, refresh: Refresh) -> Learner:
    """Plan again for each new person, or every `refresh` rounds. In a deployment, always do."""
    posterior, hoped_for = posterior_of(known), np.array([1, -1])[:, None, None]

    def init(key: Array) -> Planning:
        blank = Plan(jnp.zeros(known.prior.mean.shape), jnp.zeros((known.horizon, COARSE)))
        return Planning(posterior.init(key), blank if known.episodic else None)

    def act(state: Planning, observation: Observation, key: Array) -> Choice:
        def replanned() -> Plan:
            round = observation.round
            explored = explore(posterior, lambda each: hoped_for * each, state.estimate, round, key)
            return plan_on(known, possible(hoped_for * explored.scores), COARSE)

        if state.plan is None:
            return Choice(state, follow(known, replanned(), observation))
        is_due = due(observation.round, known.horizon if refresh is None else refresh)
        plan = when(is_due, replanned, state.plan)
        return Choice(state._replace(plan=plan), follow(known, plan, observation))

    def update(state: Planning, now: Observation, action: Array, feedback: Feedback) -> Planning:
        dose, left = now.state.clip(0) / FULL, feedback.next_state == UNKNOWN
        outcomes = outcomes_of(feedback.seen, dose, feedback.reward, left)
        return state._replace(estimate=posterior.update(state.estimate, outcomes))

    return Learner(init, act, update)


def thompson(known: Known, *, temperature: float = 1.0, refresh: Refresh = None) -> Learner:
    """Plan on a posterior draw, scaled toward the mean by `temperature`."""
    return _replanning(known, tempered(temperature), refresh)


def ucb(
    known: Known, *, quantile: float = 0.9, exploration: float = 1.0, refresh: Refresh = None
) -> Learner:
    """Plan on an upper posterior quantile of each reward, and a lower one of each chance of
    leaving. The optimism is in the spirit of ROGUE-UCB (Mintz et al. 2020)."""
    return _replanning(known, upper_quantile(quantile, exploration), refresh)
