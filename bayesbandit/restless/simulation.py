"""A simulated restless pilot."""

from typing import Any

import numpy as np
import pandas as pd

from bayesbandit.core import limits
from bayesbandit.core.errors import check_seed, check_whole
from bayesbandit.core.family import Simulation, pilot_problem
from bayesbandit.restless.problem import Problem, instance
from bayesbandit.restless.whittle import whittle_index


def simulate(*, rounds: int = 20, seed: int = 0, **problem: Any) -> Simulation:
    """Each round acts on `budget` arms at random, by default a quarter of 200.

    Further keywords are those of a study's `[problem]`. States are numbered, and their rewards
    are evenly spaced from 0 to 1. The truth has each move's probability, and each state's index.
    """
    rng, rounds = np.random.default_rng(check_seed(seed)), check_whole("rounds", rounds, 2)
    arms = check_whole("arms", problem.get("arms", 200), 1, limits.ARMS)
    limits.check_size("rounds × arms", rounds * arms, limits.ROWS, "Lower one of them.")
    given = {"arms": arms, "budget": max(1, arms // 4), **problem}
    checked = pilot_problem(Problem, given, "restless", ("noise", "episode", "threshold"))
    known, truth = instance(checked, rounds, rng)
    transitions, every = truth["transitions"], np.arange(arms)
    names = np.array([f"person-{i + 1}" for i in every])
    states, actions = [truth["start"]], []
    for _ in range(rounds):
        actions.append((rng.permutation(arms) < known.budget).astype(int))
        edges = transitions[every, states[-1], actions[-1]].cumsum(1)[:, :-1]
        states.append((edges < rng.random((arms, 1))).sum(1))
    log = {
        "time": np.arange(rounds).repeat(arms),
        "arm": np.tile(names, rounds),
        "state": np.concatenate(states[:-1]),
        "action": np.concatenate(actions),
        **{f"x{i + 1}": np.tile(x, rounds) for i, x in enumerate(known.covariates.T.round(6))},
    }
    arm, state, action, reached = np.indices(transitions.shape).reshape(4, -1)
    moves = {"arm": names[arm], "state": state, "action": action, "next_state": reached}
    index = whittle_index(transitions, known.rewards, known.discount).indices[arm, state]
    return Simulation(
        pd.DataFrame(log), pd.DataFrame(moves).assign(probability=transitions.ravel(), index=index)
    )
