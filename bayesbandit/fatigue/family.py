"""The fatigue family's table. Adding a learner is a function and an entry."""

from typing import Any

import numpy as np

from bayesbandit.core.errors import check_whole
from bayesbandit.decisions import settings
from bayesbandit.decisions.family import Family, Simulator
from bayesbandit.decisions.registry import Entry, Learners, Rules, fitted
from bayesbandit.fatigue import backtest, display, learners, problem
from bayesbandit.fatigue.fitting import fit
from bayesbandit.fatigue.known import Known, known_from_fit

PLACEHOLDER: Any = None

LEARNERS = {
    "oracle": Entry(learners.oracle, told=("curves",)),
    "thompson": Entry(learners.thompson),
    "ucb": Entry(learners.ucb),
    "cadence": Entry(learners.cadence),
    "never": Entry(learners.never),
    "random": Entry(learners.random),
    "current-plan": Entry(learners.current_plan, expects=fitted),
}


def _figures(known: Known, totals: dict, reference: dict) -> dict[str, np.ndarray]:
    return {}


FAMILY = Family(
    "fatigue",
    fit,
    problem.simulate,
    Learners(
        LEARNERS,
        Rules(
            options=learners.options,
            slots=lambda known: 1,
            compulsory=True,
            words="give 1 to exactly one. The last arm sends nothing, and is the only one allowed "
            "once the person has left, when the state is -1",
        ),
        posterior=learners.posterior_of,
        unknown="curves",
        checks=settings.SHARED
        | {
            "every": lambda name, value: check_whole(name, value, 1, 10**9),
            "arm": lambda name, value: (check_whole(name, value),),  # a tuple is compiled in
        },
        check_model=lambda model, known: None,  # no learner takes one
    ),
    Simulator(
        problem=problem.Problem,
        instance=problem.instance,
        environment=problem.environment,
        benchmark="oracle",
        figures=_figures,
        known_from_fit=known_from_fit,
        instance_from_fit=problem.instance_from_fit,
        contenders=(
            "thompson",
            "ucb",
            {"name": "cadence", "every": [1, 3, 7]},
            "never",
            "current-plan",
        ),
        horizon=20_000,
    ),
    PLACEHOLDER,  # deployment
    display.DISPLAY,
    backtest.BACKTESTS,
    PLACEHOLDER,  # pilots
)
