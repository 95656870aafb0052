"""The recharging family's table. Adding a learner is a function and an entry."""

import numpy as np
from jax import Array

from bayesbandit.curves.direction import as_rewards
from bayesbandit.curves.family import GROUPS, check_model
from bayesbandit.curves.learning.estimators import fitted_mean
from bayesbandit.decisions import settings
from bayesbandit.decisions.family import Deployment, Display, Family, Simulator
from bayesbandit.decisions.problem import Instance
from bayesbandit.decisions.registry import WITHIN_BUDGET, Entry, Learners
from bayesbandit.recharging import backtest, deploying, display, pilots, problem
from bayesbandit.recharging.fitting import fit
from bayesbandit.recharging.learners import baselines, optimistic, thompson
from bayesbandit.recharging.planning import planners
from bayesbandit.recharging.planning.relaxation import solve

LEARNERS = {
    "oracle": Entry(baselines.oracle, told=("payoffs",)),
    "index": Entry(baselines.told("index"), told=("payoffs",)),
    "interleave": Entry(baselines.told("interleave"), told=("payoffs",)),
    "greedy": Entry(baselines.told("greedy"), told=("payoffs",)),
    "explore-commit": Entry(optimistic.explore_commit, caveat=optimistic.never_commits),
    "ucb": Entry(optimistic.ucb, forgets=True),
    "kl-ucb": Entry(optimistic.kl_ucb, forgets=True),
    "random": Entry(baselines.random),
    "thompson": Entry(thompson.thompson, forgets=True, revised=True),
    "bayes-ucb": Entry(thompson.bayes_ucb, forgets=True, revised=True),
    "current-plan": Entry(baselines.current_plan, expects=fitted_mean),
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
    "recharging",
    fit,
    problem.simulate,
    Learners(
        LEARNERS,
        WITHIN_BUDGET,
        posterior=thompson.posterior_of,
        unknown="payoffs",
        checks=settings.SHARED
        | {
            "planner": settings.one_of("index", "interleave"),
            "horizon": settings.one_of("known", "unknown"),
        },
        check_model=check_model,
    ),
    Simulator(
        problem=problem.Problem,
        instance=problem.instance,
        environment=problem.environment,
        benchmark=_benchmark,
        figures=_figures,
        known_from_fit=deploying.known_from_fit,
        instance_from_fit=deploying.instance_from_fit,
        contenders=(
            "thompson",
            "bayes-ucb",
            {"name": "ucb", "exploration": [1, 0.1]},
            "explore-commit",
            "current-plan",
        ),
        horizon=1000,
    ),
    Deployment(
        known=problem.Known,
        groups=GROUPS,
        states=deploying.CLOCK,
        start=deploying.start,
        new_arm=lambda notes: {},
        today=deploying.today,
        mean_policy="current-plan:planner=index",  # the other planner needs a memory
        view=lambda fit, may_rest: as_rewards(fit),
    ),
    Display(
        title="What to show, and how long to rest it",
        tables=display.tables,
        plots=("curves", "schedule"),
        benchmark="the LP bound",
        other_regrets="approximate_regret is against the share of it that the paper's planner is "
        "sure of, so it can be negative.",
        step="Rounds since the last play",
        importance=("rate", "prob_played"),
    ),
    backtest.BACKTESTS,
    pilots.PILOTS,
)
