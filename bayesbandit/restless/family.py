"""The restless family's table. Adding a learner is a function and a row."""

import numpy as np

from bayesbandit.core import settings
from bayesbandit.core.errors import check_number
from bayesbandit.core.family import WITHIN_BUDGET, Desk, Family, Row
from bayesbandit.restless import problem
from bayesbandit.restless.fitting.fit import PRIORS, fit
from bayesbandit.restless.fitting.own_prior import check_prior
from bayesbandit.restless.learners import baselines, deploying, occupancy, optimistic, thompson
from bayesbandit.restless.learners.thresholding import thresholding
from bayesbandit.restless.problem import simulate

LEARNERS = {
    "oracle": Row(baselines.oracle, sees=("transitions",)),
    "oracle-greedy": Row(baselines.oracle_greedy, sees=("transitions",)),
    "omr": Row(occupancy.omr, sees=("transitions",)),
    "ucwhittle-value": Row(optimistic.ucwhittle_value),
    "ucwhittle-penalty": Row(optimistic.ucwhittle_penalty),
    "extreme-whittle": Row(optimistic.extreme_whittle),
    "wiql": Row(baselines.wiql),
    "thresholding": Row(thresholding),
    "rmab-ucb": Row(occupancy.rmab_ucb),
    "random": Row(baselines.random),
    "thompson": Row(thompson.thompson, upgrade=thompson.upgrade),
    "bayes-ucb": Row(thompson.bayes_ucb, upgrade=thompson.upgrade),
    "thresholding-thompson": Row(thompson.thresholding_thompson, upgrade=thompson.upgrade),
    "current-plan": Row(baselines.current_plan),
}


def _figures(known: problem.Known, totals: dict, reference: dict) -> dict[str, np.ndarray]:
    return {
        "discounted_regret": reference["discounted"] - totals["discounted"],
        "lagrangian_regret": totals["lagrangian"],
        "thresholding_regret": totals["thresholding"],
    }


FAMILY = Family(
    name="restless",
    state_name="state",
    unknown="transitions",
    rules=WITHIN_BUDGET,
    learners=LEARNERS,
    contenders=(
        "thompson",
        {"name": "ucwhittle-value", "exploration": [1, 0.1]},
        {"name": "extreme-whittle", "exploration": [1, 0.1]},
        "thresholding",
        "current-plan",
        "random",
    ),
    horizon=50,
    checks=settings.SHARED
    | {
        "eta": settings.at_least_zero,
        "threshold": check_number,
        "prior": settings.one_of(*PRIORS),
        "acting_helps": settings.switch,
        "covariates": settings.switch,
    },
    known=problem.Known,
    problem=problem.Problem,
    instance=problem.instance,
    environment=problem.environment,
    benchmark=None,
    figures=_figures,
    fit=fit,
    simulate=simulate,
    next_round=deploying.next_round,
    known_from_fit=deploying.known_from_fit,
    instance_from_fit=deploying.instance_from_fit,
    check_model=lambda model, known: check_prior(model, known.rewards, known.covariates),
    desk=Desk(deploying.open_agent, deploying.enrol, None, None),
)
