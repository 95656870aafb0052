"""The nudging family's table. Adding a learner is a function and a row."""

from typing import Any

from jax import Array

from bayesbandit.core import settings
from bayesbandit.core.errors import InputError, check_array
from bayesbandit.core.family import Desk, Family, Instance, Row, Rules
from bayesbandit.curves.fitting import check_prior
from bayesbandit.nudging import problem
from bayesbandit.nudging.fitting.fit import fit
from bayesbandit.nudging.learners import baselines, deploying, optimistic, thompson
from bayesbandit.nudging.planning.exact import optimal_totals
from bayesbandit.nudging.problem import simulate

LEARNERS = {
    "oracle": Row(baselines.oracle, sees=("curves",)),
    "drawon": Row(optimistic.drawon, sees=("kernels",)),
    "dragon": Row(optimistic.dragon),
    "drawon-features": Row(optimistic.drawon_features, sees=("kernels",)),
    "dragon-features": Row(optimistic.dragon_features),
    "myopic-ucb": Row(baselines.myopic_ucb),
    "myopic-thompson": Row(baselines.myopic_thompson),
    "random": Row(baselines.random),
    "thompson": Row(thompson.thompson),
    "bayes-ucb": Row(thompson.bayes_ucb),
    "current-plan": Row(baselines.current_plan),
}


def _weights(name: str, value: Any) -> Any:
    if isinstance(value, str):
        return settings.one_of("age-0", "equal")(name, value)
    weights = check_array(name, value, ("age",))
    if (weights < 0).any() or not weights.any():
        raise InputError("weights must be 0 or more, and not all 0.")
    return tuple(weights.tolist())


def _benchmark(instance: Instance, marks: Array) -> Array:
    known = instance.known
    return optimal_totals(instance.truth["curves"], known.costs, known.rounds)[marks - 1]


FAMILY = Family(
    name="nudging",
    state_name="age",
    unknown="curves",
    rules=Rules(problem.sends_one, "send exactly one nudge: 1 for a live one, 2 for a new one"),
    learners=LEARNERS,
    contenders=(
        "thompson",
        "bayes-ucb",
        {"name": "dragon", "exploration": [1, 0.1]},
        "myopic-thompson",
        "current-plan",
    ),
    horizon=1000,
    checks=settings.SHARED
    | {
        "alpha": settings.at_least_zero,
        "norm": settings.at_least_zero,
        "decay": settings.one_of("known", "unknown"),
        "features": settings.switch,
        "weights": _weights,
    },
    vectors=("weights",),
    declared=lambda given: ("kernels",) if given.get("decay") == "known" else (),
    known=problem.Known,
    problem=problem.Problem,
    instance=problem.instance,
    environment=problem.environment,
    benchmark=_benchmark,
    figures=lambda known, totals, reference: {},
    fit=fit,
    simulate=simulate,
    next_round=deploying.next_round,
    known_from_fit=deploying.known_from_fit,
    instance_from_fit=deploying.instance_from_fit,
    check_model=lambda model, known: check_prior(model, known.arms, known.max_life, known.scale),
    desk=Desk(
        deploying.open_agent, deploying.enrol, lambda known: (0, known.max_life), problem.advance
    ),
)
