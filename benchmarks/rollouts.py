"""200 replicates in the evaluator, against a NumPy loop over the same instances."""

from collections.abc import Callable
from functools import partial

import numpy as np

import bayesbandit
from bayesbandit.families import FAMILIES
from benchmarks import numpy_curves, numpy_restless
from benchmarks.harness import Row, once, require, speedup, warm

REPLICATES = 200
SETTINGS = {"nudging": ({}, 10_000), "recharging": ({}, 5_000), "restless": ({"episode": 20}, 800)}

# Each family's `thompson` in NumPy, and what builds the constants of its prior.
THOMPSON = {
    "nudging": (numpy_curves.nudging_thompson, partial(bayesbandit.nudging.problem.PRIOR.grid, 15)),
    "recharging": (
        numpy_curves.recharging_thompson,
        partial(bayesbandit.recharging.problem.PRIOR.grid, 10),
    ),
    "restless": (numpy_restless.restless_thompson, numpy_restless.linear_map),
}


def rollouts(
    name: str, learner: str, loop: Callable, constants: Callable | None = None
) -> list[Row]:
    family, (problem, rounds) = FAMILIES[name], SETTINGS[name]
    ours = warm(
        partial(
            bayesbandit.evaluate,
            name,
            [learner],
            problem=problem,
            rounds=rounds,
            replicates=REPLICATES,
        ),
        2,
    )
    prior, rng = constants and constants(), np.random.default_rng(1)
    instances = [
        family.simulator.instance(
            family.simulator.problem(**problem), rounds, np.random.default_rng([0, replicate])
        )
        for replicate in range(REPLICATES)
    ]
    theirs, seconds = once(lambda: [loop(each, rng, prior) for each in instances])
    gap = ours.value.to_xarray()["reward"].values[0, :, -1] - theirs
    require(
        abs(gap.mean()) < 4 * gap.std(ddof=1) / REPLICATES**0.5,
        f"{name} {learner}, by {gap.mean():.3g}",
    )
    return [speedup(f"{name} `{learner}`, 200 × {rounds:,} rounds", ours, ours.seconds, seconds, 3)]


def jobs() -> list[Callable]:
    return [
        partial(rollouts, "nudging", "dragon", numpy_curves.dragon),
        partial(rollouts, "restless", "ucwhittle-value", numpy_restless.ucwhittle_value),
        *(partial(rollouts, name, "thompson", *THOMPSON[name]) for name in THOMPSON),
    ]
