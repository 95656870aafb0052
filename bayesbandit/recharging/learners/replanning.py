"""The rule that the adaptive recharging learners share: estimate the curves, then plan on them."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from bayesbandit.core import draws
from bayesbandit.curves.learning.estimators import Estimator
from bayesbandit.decisions.protocol import Choice, Feedback, Learner, Observation
from bayesbandit.decisions.refresh import Refresh, due, when
from bayesbandit.recharging.planning.planners import PLANNERS, Plan, eager_index, patient, play
from bayesbandit.recharging.problem import Known


class Replanning(NamedTuple):
    estimate: Any
    plan: Plan
    key: Array  # kept, so that `interleave` moves an arm's offset only when its delay changes


def replan(known: Known, estimator: Estimator, planner: str, refresh: Refresh) -> Learner:
    """`estimator` gives the curves to plan on, and those that it expects or None. A slot is left
    empty for the sake of a longer rest only if both agree."""
    planners = PLANNERS | {"index": eager_index}

    def init(key: Array) -> Replanning:
        ones = jnp.ones(known.arms, int)
        plan = Plan(jnp.zeros((known.arms, known.max_delay)), ones, 0 * ones)
        return Replanning(estimator.init(key), plan, draws.fold(key, 1))

    def act(state: Replanning, observation: Observation, key: Array) -> Choice:
        def fresh() -> Replanning:
            estimate, (curves, mean) = estimator.scores(state.estimate, observation.round, key)
            plan = planners[planner](curves, known.budget, state.key)
            if planner == "index" and mean is not None:
                plan = patient(plan, mean)
            return Replanning(estimate, plan, state.key)

        state = when(due(observation.round, refresh), fresh, state)
        return Choice(state, play(state.plan, observation, known.budget, draws.fold(key, 9)))

    def update(
        state: Replanning, observation: Observation, action: Array, feedback: Feedback
    ) -> Replanning:
        estimate = estimator.add(
            state.estimate, feedback.seen, observation.state - 1, feedback.reward
        )
        return state._replace(estimate=estimate)

    return Learner(init, act, update)
