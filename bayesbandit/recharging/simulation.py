"""A simulated recharging pilot."""

from typing import Any

import numpy as np
import pandas as pd

from bayesbandit.core import limits
from bayesbandit.core.errors import check_seed, check_whole
from bayesbandit.core.family import Simulation, pilot_problem
from bayesbandit.curves.simulation import truth_table
from bayesbandit.recharging.problem import Problem, instance


def simulate(*, rounds: int = 1000, seed: int = 0, **problem: Any) -> Simulation:
    """Each round plays `budget` items at random. All start fully rested, and a first play has no
    delay in the log. Further keywords are those of a study's `[problem]`."""
    rng, rounds = np.random.default_rng(check_seed(seed)), check_whole("rounds", rounds, 1)
    known, truth = instance(pilot_problem(Problem, problem, "recharging"), rounds, rng)
    limits.check_size("rounds × arms", rounds * known.arms, limits.ROWS, "Lower one of them.")
    names = np.array([f"item-{i + 1}" for i in range(known.arms)])
    order = rng.permuted(np.tile(np.arange(known.arms), (rounds, 1)), axis=1)
    time, arm = np.nonzero(order < known.budget)
    delay = pd.Series(time).groupby(arm).diff()
    step = delay.fillna(known.max_delay).clip(upper=known.max_delay).astype(int) - 1
    mean = truth["payoffs"][arm, step]
    reward = rng.binomial(1, mean) if known.bernoulli else rng.normal(mean, known.noise).round(6)
    log = {"time": time, "arm": names[arm], "delay": delay.astype("Int64"), "reward": reward}
    return Simulation(pd.DataFrame(log), truth_table(names, truth["payoffs"], 1))
