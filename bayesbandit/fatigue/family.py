"""The fatigue family's table. Adding a learner is a function and an entry."""

from typing import Any

import numpy as np

from bayesbandit.core.errors import check_whole
from bayesbandit.decisions import settings
from bayesbandit.decisions.family import Deployment, Family, Simulator
from bayesbandit.decisions.protocol import UNKNOWN, Observation
from bayesbandit.decisions.registry import Entry, Learners, Rules, fitted
from bayesbandit.fatigue import backtest, deploying, display, learners, pilots, problem
from bayesbandit.fatigue.fitting import fit
from bayesbandit.fatigue.known import FULL, Known, known_from_fit
from bayesbandit.fatigue.updating import Prior

LEARNERS = {
    "oracle": Entry(learners.oracle, told=("curves",)),
    "thompson": Entry(learners.thompson, forgets=True),
    "ucb": Entry(learners.ucb, forgets=True),
    "cadence": Entry(learners.cadence),
    "never": Entry(learners.never),
    "random": Entry(learners.random),
    "current-plan": Entry(learners.current_plan, expects=fitted),
}


def _in_view(known: Known, observation: Observation) -> list[Any]:
    """Give the dose, or -1 once the person has left, and the share of their horizon to go."""
    dose = np.where(observation.state == UNKNOWN, -1, observation.state / FULL)
    return [dose, np.full(known.arms, known.to_go(observation.round) / known.horizon)]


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
        figures=lambda known, totals, reference: {x: totals[x] for x in ("sends", "leavers")},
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
        charge=lambda known, action, seen: known.cost * seen[:-1].sum(),
        in_view=_in_view,
    ),
    Deployment(
        known=Known,
        groups={"prior": Prior},
        states=deploying.DOSE,
        start=deploying.start,
        new_arm=deploying.new_arm,
        today=deploying.today,
        mean_policy="current-plan",
    ),
    display.DISPLAY,
    backtest.BACKTESTS,
    pilots.PILOTS,
)
