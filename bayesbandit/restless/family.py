"""The restless family's table. Adding a learner is a function and an entry."""

import functools

import numpy as np

from bayesbandit.core.errors import check_number
from bayesbandit.decisions import settings
from bayesbandit.decisions.family import Deployment, Display, Family, Simulator
from bayesbandit.decisions.registry import WITHIN_BUDGET, Entry, Learners
from bayesbandit.models.panel import Parts
from bayesbandit.restless import backtest, pilots, problem
from bayesbandit.restless.advice import display, explaining
from bayesbandit.restless.deploying import start
from bayesbandit.restless.deploying.states import ObservedStates
from bayesbandit.restless.deploying.today import today
from bayesbandit.restless.fitting import fit
from bayesbandit.restless.learners import baselines, occupancy, optimistic, thompson
from bayesbandit.restless.learners.posteriors import posterior_of
from bayesbandit.restless.learners.regression import logistic_greedy
from bayesbandit.restless.learners.thresholding import thresholding
from bayesbandit.transitions.fitting.options import PRIORS
from bayesbandit.transitions.fitting.own_prior import check_prior

_bayesian = functools.partial(Entry, forgets=True, revised=True, upgrade=thompson.upgrade)
LEARNERS = {
    "oracle": Entry(baselines.oracle, told=("transitions",)),
    "oracle-greedy": Entry(baselines.oracle_greedy, told=("transitions",)),
    "omr": Entry(occupancy.omr, told=("transitions",)),
    "ucwhittle-value": Entry(optimistic.ucwhittle_value, forgets=True),
    "ucwhittle-penalty": Entry(optimistic.ucwhittle_penalty, forgets=True),
    "extreme-whittle": Entry(optimistic.extreme_whittle, forgets=True),
    "wiql": Entry(baselines.wiql, forgets=True),
    "thresholding": Entry(thresholding, forgets=True),
    "rmab-ucb": Entry(occupancy.rmab_ucb),
    "random": Entry(baselines.random),
    "logistic-greedy": Entry(logistic_greedy, forgets=True),
    "thompson": _bayesian(thompson.thompson),
    "bayes-ucb": _bayesian(thompson.bayes_ucb),
    "thresholding-thompson": _bayesian(thompson.thresholding_thompson),
    "current-plan": Entry(baselines.current_plan),
}


def _figures(known: problem.Known, totals: dict, reference: dict) -> dict[str, np.ndarray]:
    figures = {
        "discounted_regret": reference["discounted"] - totals["discounted"],
        "lagrangian_regret": totals["lagrangian"],
        "thresholding_regret": totals["thresholding"],
    }
    if problem.has_rules(known):  # the papers define theirs for arms that can always be called
        blank = np.nan * totals["reward"]
        figures |= {"lagrangian_regret": blank, "thresholding_regret": blank}
    return figures


FAMILY = Family(
    "restless",
    fit,
    problem.simulate,
    Learners(
        LEARNERS,
        WITHIN_BUDGET._replace(
            options=problem.options,
            words=f"{WITHIN_BUDGET.words}, and meet any `quota` for each `group`",
            quotas=problem.quotas,
            free=problem.free,
        ),
        posterior=posterior_of,
        unknown="transitions",
        checks=settings.SHARED
        | {
            "eta": settings.at_least_zero,
            "epsilon": lambda name, value: check_number(name, value, 0, 1),
            "threshold": check_number,
            "prior": settings.one_of(*PRIORS),
            "acting_helps": settings.switch,
            "covariates": settings.switch,
        },
        check_model=lambda model, known: check_prior(model, known.rewards, known.covariates),
    ),
    Simulator(
        problem=problem.Problem,
        instance=problem.instance,
        environment=problem.environment,
        benchmark="oracle",
        figures=_figures,
        known_from_fit=start.known_from_fit,
        instance_from_fit=start.instance_from_fit,
        contenders=(
            "thompson",
            {"name": "ucwhittle-value", "exploration": [1, 0.1]},
            {"name": "extreme-whittle", "exploration": [1, 0.1]},
            "thresholding",
            "current-plan",
            "random",
        ),
        horizon=50,
        in_view=lambda known, observation: [observation.state / (known.states - 1)],
    ),
    Deployment(
        known=problem.Known,
        groups={
            "FittedPopulation": problem.FittedPopulation,
            "FittedArms": problem.FittedArms,
            "Parts": Parts,
        },
        states=ObservedStates(),
        start=start.start,
        new_arm=start.new_arm,
        today=today,
        mean_policy="current-plan",
    ),
    Display(
        title="Whom to act on",
        tables=display.tables,
        plots=("indices", "budget"),
        reasons=explaining.first_on_the_list,
        benchmark="the Whittle oracle",
        other_regrets="The other regrets are the papers' own, which docs/restless-maths.md "
        "defines.",
    ),
    backtest.BACKTESTS,
    pilots.PILOTS,
)
