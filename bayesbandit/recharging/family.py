"""The recharging family's table. Adding a learner is a function and a row."""

import numpy as np
from jax import Array

from bayesbandit.core import settings
from bayesbandit.core.family import WITHIN_BUDGET, Desk, Family, Instance, Row
from bayesbandit.curves.fitting import check_prior
from bayesbandit.recharging import problem
from bayesbandit.recharging.fitting.fit import fit
from bayesbandit.recharging.learners import baselines, deploying, optimistic, thompson
from bayesbandit.recharging.planning import planners
from bayesbandit.recharging.planning.relaxation import solve
from bayesbandit.recharging.problem import simulate

LEARNERS = {
    "oracle": Row(baselines.oracle, sees=("payoffs",)),
    "index": Row(baselines.told("index"), sees=("payoffs",)),
    "interleave": Row(baselines.told("interleave"), sees=("payoffs",)),
    "greedy": Row(baselines.told("greedy"), sees=("payoffs",)),
    "explore-commit": Row(optimistic.explore_commit, caveat=optimistic.never_commits),
    "ucb": Row(optimistic.ucb),
    "random": Row(baselines.random),
    "thompson": Row(thompson.thompson),
    "bayes-ucb": Row(thompson.bayes_ucb),
    "current-plan": Row(baselines.current_plan),
}


def _benchmark(instance: Instance, marks: Array) -> Array:
    return marks * solve(instance.truth["payoffs"], instance.known.budget).value


def _figures(known: problem.Known, totals: dict, reference: dict) -> dict[str, np.ndarray]:
    reward, bound = totals["reward"], reference["reward"]
    return {
        "share_of_bound": np.divide(reward, bound, out=np.ones_like(bound), where=bound > 0),
        "approximate_regret": planners.guarantee(known.budget) * bound - reward,
    }


FAMILY = Family(
    name="recharging",
    state_name="delay",
    unknown="payoffs",
    rules=WITHIN_BUDGET,
    learners=LEARNERS,
    contenders=(
        "thompson",
        "bayes-ucb",
        {"name": "ucb", "exploration": [1, 0.1]},
        "explore-commit",
        "current-plan",
    ),
    horizon=1000,
    checks=settings.SHARED
    | {
        "planner": settings.one_of("index", "interleave"),
        "horizon": settings.one_of("known", "unknown"),
    },
    known=problem.Known,
    problem=problem.Problem,
    instance=problem.instance,
    environment=problem.environment,
    benchmark=_benchmark,
    figures=_figures,
    fit=fit,
    simulate=simulate,
    next_round=deploying.next_round,
    known_from_fit=deploying.known_from_fit,
    instance_from_fit=deploying.instance_from_fit,
    check_model=lambda model, known: check_prior(model, known.arms, known.max_delay, known.scale),
    desk=Desk(
        deploying.open_agent,
        lambda notes: {},
        lambda known: (1, known.max_delay),
        lambda known, delays, action: planners.advance(known.max_delay, delays, action),
    ),
)
