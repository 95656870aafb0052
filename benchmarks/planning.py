"""Whittle indices against markovianbandit-pkg, and the recharging LP against HiGHS."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from bayesbandit.recharging import relax
from bayesbandit.restless import whittle_index
from benchmarks.harness import Row, require, speedup, warm


def indices(states: int, arms: int, compared: int, target: float) -> list[Row]:
    rng = np.random.default_rng(0)
    transitions, rewards = rng.dirichlet(np.ones(states), (arms, states, 2)), rng.random(states)
    ours = warm(lambda: whittle_index(transitions, rewards).indices, 5)
    import markovianbandit  # late, as it changes NumPy's error settings

    def peer() -> list[np.ndarray]:
        build = markovianbandit.restless_bandit_from_P0P1_R0R1
        return [
            build(arm[:, 0], arm[:, 1], rewards, rewards).whittle_indices(discount=0.9)
            for arm in transitions[:compared]
        ]

    theirs = warm(peer)
    require(np.allclose(ours.value[:compared], theirs.value, atol=1e-8, rtol=0), "indices")
    work = f"`whittle_index` an arm, {states} states, {arms:,} arms"
    return [speedup(work, ours, ours.seconds / arms, theirs.seconds / compared, target)]


def relaxation() -> list[Row]:
    arms, delays, budget = 2_000, 30, 200
    rng = np.random.default_rng(0)
    payoffs = rng.uniform(0.1, 1, (arms, 1)) * np.sort(rng.random((arms, delays)))
    ours = warm(lambda: relax(payoffs, budget).value, 10)
    time = sparse.kron(sparse.eye(arms), np.arange(1.0, delays + 1)[None])
    rows, limits = sparse.vstack([np.ones((1, arms * delays)), time], "csc"), [budget, *[1] * arms]
    # Whichever of HiGHS's two solvers is quicker here.
    theirs = min(
        (
            warm(lambda m=method: -linprog(-payoffs.ravel(), rows, limits, method=m).fun, 2)
            for method in ("highs-ds", "highs-ipm")
        ),
        key=lambda timing: timing.seconds,
    )
    require(abs(ours.value - theirs.value) < 1e-8 * theirs.value, "the LP's value")
    return [speedup("`relax`, 2,000 arms × 30 delays", ours, ours.seconds, theirs.seconds, 100)]


def jobs() -> list[Callable]:
    return [
        partial(indices, 2, 1_000_000, 2_000, 2_000),
        partial(indices, 5, 200_000, 1_000, 100),
        partial(indices, 10, 50_000, 500, 40),
        partial(indices, 100, 300, 50, 2),
        relaxation,
    ]
