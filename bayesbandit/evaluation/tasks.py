"""A study cut into tasks: one learner on one chunk of replicates.

The cut depends on the study alone, and each replicate's randomness on its number alone, so the
results do not depend on who runs which task.
"""

import functools
from typing import NamedTuple

import jax
import numpy as np

from bayesbandit import families
from bayesbandit.core.precision import float64
from bayesbandit.core.threads import MODELS
from bayesbandit.decisions.problem import Instance
from bayesbandit.evaluation import rollout, stepping
from bayesbandit.evaluation.study import Study, marks_of

BENCHMARK = -1  # in place of a contender: what regret is measured from
CHUNK_REPLICATES = 50
CHUNK_NUMBERS = 40_000  # in the truths of one chunk, so that its arrays stay in cache

Totals = dict[str, np.ndarray]  # measure -> [replicate, mark]


class Task(NamedTuple):
    case: int
    contender: int
    start: int
    size: int


def plan(study: Study, examples: list[Instance]) -> list[Task]:
    replicates, tasks = study.outline.replicates, []
    for case, example in enumerate(examples):
        numbers = sum(np.size(leaf) for leaf in jax.tree.leaves(example.truth))
        chunks = -(-replicates // int(np.clip(CHUNK_NUMBERS // numbers, 1, CHUNK_REPLICATES)))
        size = -(-replicates // chunks)
        tasks += [
            Task(case, contender, start, size)
            for start in range(0, replicates, size)
            for contender in range(BENCHMARK, len(study.contenders))
        ]
    return tasks


@functools.lru_cache(maxsize=2)
def _instances(study: Study, case: int, start: int, size: int) -> Instance:
    drawn = [study.instance(case, replicate) for replicate in range(start, start + size)]
    return jax.tree.map(lambda *leaves: np.stack(leaves), *drawn)


@float64
def run_task(study: Study, task: Task) -> Totals:
    """The last chunk runs whole, so that it compiles nothing new, and is then cut."""
    family, marks, problem = study.family, marks_of(study), study.cases[task.case].problem
    with MODELS:
        instances = _instances(study, task.case, task.start, task.size)
    benchmark = family.simulator.benchmark
    if task.contender == BENCHMARK and callable(benchmark):
        totals = rollout.benchmarks(family.name, benchmark, instances, marks)
    else:
        recipe, numbers, _ = (
            families.contender(family, benchmark, {})
            if task.contender == BENCHMARK
            else study.contenders[task.contender]
        )
        availability = problem.availability if problem and problem.availability < 1 else None
        replicates = task.start + np.arange(task.size)
        play = stepping.plain_rollouts if recipe.plain else rollout.rollouts
        totals = play(
            family, recipe, instances, replicates, numbers, study.outline.seed, availability, marks
        )
        if totals.pop("illegal").any():
            raise recipe.rules.broken(recipe.name)
    return {name: each[: study.outline.replicates - task.start] for name, each in totals.items()}
