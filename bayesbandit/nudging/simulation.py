"""A simulated nudging pilot."""

from typing import Any

import numpy as np
import pandas as pd

from bayesbandit.core import limits
from bayesbandit.core.errors import check_seed, check_whole
from bayesbandit.core.family import Simulation, pilot_problem
from bayesbandit.curves.simulation import truth_table
from bayesbandit.nudging.problem import Problem, instance


def simulate(*, rounds: int = 3000, seed: int = 0, **problem: Any) -> Simulation:
    """The types take turns in random order, and each nudge runs for its whole life.

    Further keywords are those of a study's `[problem]`. The truth has each type's curve and cost.
    """
    rng = np.random.default_rng(check_seed(seed))
    time = np.arange(check_whole("rounds", rounds, 1, limits.ROUNDS))
    known, truth = instance(pilot_problem(Problem, problem, "nudging"), rounds, rng)
    names = np.array([f"nudge-{i + 1}" for i in range(known.arms)])
    cycle, age = np.divmod(time, known.max_life)
    turns = np.tile(np.arange(known.arms), (cycle[-1] // known.arms + 1, 1))
    arm = rng.permuted(turns, axis=1).ravel()[cycle]
    reward = truth["curves"][arm, age] + known.noise * rng.standard_normal(rounds)
    log = {
        "time": time,
        "arm": names[arm],
        "variant": cycle + 1,
        "age": age,
        "reward": reward.round(6),
    }
    curves = truth_table(names, truth["curves"], 0)
    return Simulation(pd.DataFrame(log), curves.assign(cost=known.costs.repeat(known.max_life)))
