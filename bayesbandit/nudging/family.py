"""The nudging family's table. Adding a learner is a function and an entry."""

from typing import Any

from jax import Array

from bayesbandit.core.errors import InputError, check_array
from bayesbandit.curves.family import GROUPS, check_model
from bayesbandit.curves.learning.estimators import fitted_mean
from bayesbandit.decisions import settings
from bayesbandit.decisions.family import Deployment, Display, Family, Simulator
from bayesbandit.decisions.problem import Instance
from bayesbandit.decisions.protocol import RENEW
from bayesbandit.decisions.registry import Entry, Learners, Rules
from bayesbandit.nudging import backtest, deploying, pilots, problem
from bayesbandit.nudging.advice import display
from bayesbandit.nudging.fitting import fit
from bayesbandit.nudging.learners import baselines, optimistic, thompson
from bayesbandit.nudging.planning.exact import optimal_totals

LEARNERS = {
    "oracle": Entry(baselines.oracle, told=("curves",)),
    "drawon": Entry(optimistic.drawon, told=("kernels",), forgets=True, revised=True),
    "dragon": Entry(optimistic.dragon, forgets=True, revised=True),
    "drawon-features": Entry(optimistic.drawon_features, told=("kernels",)),
    "dragon-features": Entry(optimistic.dragon_features),
    "myopic-ucb": Entry(baselines.myopic_ucb, forgets=True),
    "myopic-thompson": Entry(baselines.myopic_thompson, forgets=True),
    "kl-ucb": Entry(optimistic.kl_ucb, forgets=True),
    "random": Entry(baselines.random),
    "thompson": Entry(thompson.thompson, forgets=True, revised=True),
    "bayes-ucb": Entry(thompson.bayes_ucb, forgets=True, revised=True),
    "current-plan": Entry(baselines.current_plan, expects=fitted_mean),
}


def _weights(name: str, value: Any) -> Any:
    if isinstance(value, str):
        return settings.one_of("age-0", "equal")(name, value)
    weights = check_array(name, value, ("age",))
    if (weights < 0).any() or not weights.any():
        raise InputError("weights must be 0 or more, and not all 0.")
    return tuple(weights.tolist())


def _benchmark(instance: Instance, marks: Array) -> Array:
    known, curves = instance.known, instance.truth["curves"]
    if known.idle >= 0:  # a live nudge that does harm need not be sent
        curves = curves.at[:, 1:].max(0)
    return optimal_totals(curves, known.costs, known.rounds, known.shortest)[marks - 1]


FAMILY = Family(
    "nudging",
    fit,
    problem.simulate,
    Learners(
        LEARNERS,
        Rules(
            options=problem.options,
            slots=lambda known: 1,
            compulsory=True,
            words="send exactly one nudge: 1 for a live one, 2 for a new one",
            personal="until",
        ),
        posterior=thompson.posterior_of,
        unknown="curves",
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
        check_model=check_model,
    ),
    Simulator(
        problem=problem.Problem,
        instance=problem.instance,
        environment=problem.environment,
        benchmark=_benchmark,
        figures=lambda known, totals, reference: {},
        known_from_fit=deploying.known_from_fit,
        instance_from_fit=deploying.instance_from_fit,
        contenders=(
            "thompson",
            "bayes-ucb",
            {"name": "dragon", "exploration": [1, 0.1]},
            "myopic-thompson",
            "current-plan",
        ),
        horizon=1000,
        charge=lambda known, action, seen: (known.costs * (action == RENEW)).sum(),
    ),
    Deployment(
        known=problem.Known,
        groups=GROUPS,
        states=deploying.CLOCK,
        start=deploying.start,
        new_arm=deploying.new_arm,
        today=deploying.today,
        mean_policy="current-plan",
        view=deploying.view,
    ),
    Display(
        title="Which nudge to send, and how often to replace it",
        tables=display.tables,
        plots=("curves", "indices"),
        benchmark="the exact optimum",
        step="Age of the nudge (rounds)",
        cycles=display.cycles,
        simulated_flags=" --cost 0.5",
    ),
    backtest.BACKTESTS,
    pilots.PILOTS,
)
