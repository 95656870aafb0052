"""Recharging's decision rule: estimate the curves, plan on them, and play the plan's best items."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from bayesbandit.core import draws
from bayesbandit.curves.learning.rewards import rewards_of_round
from bayesbandit.decisions.estimator import Estimator
from bayesbandit.decisions.protocol import Choice, Feedback, Learner, Observation
from bayesbandit.decisions.refresh import Refresh, due, when
from bayesbandit.recharging.planning.planners import PLANNERS, Plan, eager_index, patient, play
from bayesbandit.recharging.problem import Known


class Replanning(NamedTuple):
    estimate: Any
    plan: Plan
    key: Array  # kept, so that `interleave` moves an arm's offset only when its delay changes


class Payoffs(NamedTuple):
    """What an estimator gives to `replan`, each as [arm, delay]."""

    planned_on: Array
    expected: Array | None


def replan(known: Known, estimator: Estimator, planner: str, refresh: Refresh) -> Learner:
    """A slot stays empty for the sake of a longer rest only if both kinds of payoff say so."""
    make_plan = eager_index if planner == "index" else PLANNERS[planner]
    refresh = known.rescoring(refresh)

    def init(key: Array) -> Replanning:
        ones = jnp.ones(known.arms, int)
        plan = Plan(jnp.zeros((known.arms, known.max_delay)), ones, 0 * ones)
        return Replanning(estimator.init(key), plan, draws.fold(key, 1))

    def act(state: Replanning, observation: Observation, key: Array) -> Choice:
        def replanned() -> Replanning:
            estimate, payoffs = estimator.scores(state.estimate, observation, key)
            plan = make_plan(payoffs.planned_on, known.budget, state.key)
            if planner == "index" and payoffs.expected is not None:
                plan = patient(plan, payoffs.expected)
            return Replanning(estimate, plan, state.key)

        state = when(due(observation.round, refresh), replanned, state)
        return Choice(state, play(state.plan, observation, known.budget, draws.fold(key, 9)))

    def update(
        state: Replanning, observation: Observation, action: Array, feedback: Feedback
    ) -> Replanning:
        step = observation.state - 1
        rewards = rewards_of_round(known.max_delay, feedback.seen, step, feedback.reward)
        return state._replace(estimate=estimator.update(state.estimate, rewards))

    return Learner(init, act, update)
