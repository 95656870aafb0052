"""The planners as learners that are told the payoffs, and `random`."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from bayesbandit.core import draws
from bayesbandit.curves.learning.estimators import fitted_mean
from bayesbandit.decisions.protocol import Choice, Learner, Observation, ignore_feedback
from bayesbandit.recharging.planning import planners
from bayesbandit.recharging.planning.planners import Plan
from bayesbandit.recharging.problem import Known

_TRIAL = 2_000  # rounds over which the oracle compares its two plans


def _following(known: Known, make: Callable[[Array], Plan]) -> Learner:
    def act(plan: Plan, observation: Observation, key: Array) -> Choice:
        # A person's moderators change their curves, and so their plan. A fixed key keeps it steady.
        own = plan if known.moderated is None else make(draws.root(0))
        return Choice(plan, planners.play(own, observation, known.budget, key))

    return Learner(make, act, ignore_feedback)


def _better(known: Known, payoffs: Array) -> Learner:
    start, rounds = jnp.ones(known.arms, int), min(known.rounds, _TRIAL)
    return _following(
        known, lambda key: planners.better_plan(payoffs, known.budget, key, start, rounds)
    )


def told(planner: str) -> Callable[[Known], Learner]:
    def build(known: Known) -> Learner:
        plan = planners.PLANNERS[planner]
        return _following(known, lambda key: plan(known.payoffs, known.budget, key))

    return build


def oracle(known: Known) -> Learner:
    return _better(known, known.payoffs)


def current_plan(known: Known, *, planner: str | None = None) -> Learner:
    """Deploy a plan for the fit's mean curves, by default the better of two, and stop learning."""
    mean = fitted_mean(known)
    if planner is None:
        return _better(known, mean)
    return _following(known, lambda key: planners.PLANNERS[planner](mean, known.budget, key))


def random(known: Known) -> Learner:
    ties = jnp.ones((known.arms, known.max_delay))
    return _following(known, lambda key: planners.greedy(ties, known.budget, key))
