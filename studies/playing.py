"""Rollouts of learners and worlds that a study file cannot name."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from bayesbandit.core.precision import float64
from bayesbandit.decisions.family import Family
from bayesbandit.decisions.problem import Instance
from bayesbandit.decisions.registry import Entry, Recipe
from bayesbandit.evaluation import rollout

_CHUNK = 10


@float64
def instances(draw: Callable[[np.random.Generator], Instance], count: int, seed: int) -> Instance:
    """`count` is a multiple of 10."""
    drawn = [draw(np.random.default_rng([seed, replicate])) for replicate in range(count)]
    return jax.tree.map(lambda *leaves: np.stack(leaves), *drawn)


def earned(
    family: Family, learner: str | Entry, problems: Instance, seed: int, **numbers: float
) -> np.ndarray:
    """[replicate]: the total reward."""
    entry = family.learners.table[learner] if isinstance(learner, str) else learner
    rules, posterior = family.learners.rules, family.learners.posterior
    recipe = Recipe("learner", entry, (), False, entry.told, rules, posterior, ())
    end = np.array([problems.known.rounds])

    @float64
    def chunk(replicates: np.ndarray) -> Any:
        part = jax.tree.map(lambda leaf: leaf[replicates], problems)
        totals = rollout.rollouts(family, recipe, part, replicates, numbers, seed, None, end)
        if totals["illegal"].any():
            raise recipe.rules.broken(recipe.name)
        return totals["reward"][:, 0]

    every = np.arange(len(problems.known.noise)).reshape(-1, _CHUNK)
    with ThreadPoolExecutor(2) as pool:
        return np.concatenate(list(pool.map(chunk, every)))


@float64
def benchmark(family: Family, problems: Instance, seed: int) -> np.ndarray:
    """[replicate]: the reward that regret is measured from."""
    given, end = family.simulator.benchmark, np.array([problems.known.rounds])
    if isinstance(given, str):
        return earned(family, given, problems, seed)
    return rollout.benchmarks(family.name, given, problems, end)["reward"][:, 0]
