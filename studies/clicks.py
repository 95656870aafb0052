"""Rewards of 0 or 1: how often a learner locks on to a worse arm, and its regret beside KL-UCB's."""

import dataclasses
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from bayesbandit import families
from bayesbandit.core.precision import float64
from bayesbandit.decisions.family import Family
from bayesbandit.decisions.problem import Instance
from bayesbandit.decisions.protocol import Environment, Observation, Step
from bayesbandit.evaluation import rollout
from studies.evidence import Figure, kept, table
from studies.playing import benchmark, instances

ROUNDS, SEED = 8000, 0
FIXED, GENERATED = 80, 20  # the replicates of given curves, and of a generator's
LATE = ROUNDS // 5  # a run has locked on if the best arm has under a tenth of these last rounds
RATES = np.array([[0.06], [0.04], [0.03], [0.025], [0.015], [0.01]])
EXPLORATIONS = 1.0, 0.7, 0.5, 0.3, 0.15, 0.07


class Case(NamedTuple):
    family: str
    problem: dict[str, Any]
    curves: np.ndarray | None = None  # in place of the generator's. The first arm is the best


CASES = {
    "six steady items": Case("recharging", {"arms": 6, "max_delay": 1, "budget": 1}, RATES),
    "six fading nudges": Case(
        "nudging", {"arms": 6, "max_life": 8, "scale": 0.02}, RATES * np.linspace(1, 0.5, 8)
    ),
    "`monotone`": Case("recharging", {"generator": "monotone", "arms": 8, "scale": 0.06}),
    "`logit`": Case("nudging", {"generator": "logit", "scale": 0.06}),
    "`concave`, at rates up to 1": Case("recharging", {}),
}


def _instance(case: Case, rng: np.random.Generator) -> Instance:
    family = families.FAMILIES[case.family]
    problem = family.simulator.problem(outcome="bernoulli", **case.problem)
    known, truth = family.simulator.instance(problem, ROUNDS, rng)
    if case.curves is not None:
        truth[family.learners.unknown] = case.curves
    return Instance(known, truth)


def _counting(environment: Callable[[Instance], Environment], instance: Instance) -> Environment:
    """Also measure the plays of the first arm."""
    plain = environment(instance)

    def step(observation: Observation, action: Array, key: Array) -> Step:
        made = plain.step(observation, action, key)
        return made._replace(measures=made.measures | {"first": action[0] > 0})

    return plain._replace(step=step)


def _play(family: Family, problems: Instance, name: str, **settings: float) -> np.ndarray:
    """Give each replicate's total reward, and the first arm's share of the last rounds."""
    contender = families.contender(family, name, settings, f"{name}, counting plays")
    marks = np.array([ROUNDS - LATE, ROUNDS])

    @float64
    def chunk(replicates: np.ndarray) -> list[np.ndarray]:
        part = jax.tree.map(lambda leaf: leaf[replicates], problems)
        shared = contender.numbers, SEED, None, marks
        totals = rollout.rollouts(family, contender.recipe, part, replicates, *shared)
        return [totals["reward"][:, 1], np.diff(totals["first"])[:, 0] / LATE]

    with ThreadPoolExecutor(2) as pool:
        return np.hstack(
            list(pool.map(chunk, np.arange(len(problems.known.noise)).reshape(-1, 10)))
        )


def _runs(case: Case) -> np.ndarray:
    """Give [learner, regret or share, replicate]: `thompson` told and not told, then KL-UCB."""
    family = families.FAMILIES[case.family]
    told = instances(partial(_instance, case), GENERATED if case.curves is None else FIXED, SEED)
    untold = told._replace(known=dataclasses.replace(told.known, outcome="gaussian"))

    def with_clicks(instance: Instance) -> Environment:
        known = dataclasses.replace(instance.known, outcome="bernoulli")
        return _counting(family.simulator.environment, instance._replace(known=known))

    counting = family._replace(simulator=family.simulator._replace(environment=with_clicks))
    runs = np.array(
        [_play(counting, problems, "thompson") for problems in (told, untold)]
        + [_play(counting, told, "kl-ucb", exploration=each) for each in EXPLORATIONS]
    )
    runs[:, 0] = benchmark(family, told, SEED) - runs[:, 0]
    return runs


def against_kl_ucb(folder: Path) -> str:
    rows = []
    for number, (name, case) in enumerate(CASES.items()):
        runs = kept(folder / f"clicks-{number}.npy", partial(_runs, case))
        regrets = [Figure(each) for each in runs[:, 0]]
        best = int(np.argmin([each.mean for each in regrets[2:]]))
        learners = {
            "`thompson`": 0,
            "`thompson`, not told the outcome": 1,
            "`kl-ucb`, as published": 2,
            f"`kl-ucb`, at its best ({EXPLORATIONS[best]:g})": 2 + best,
        }
        for learner, at in learners.items():
            locked = "" if case.curves is None else int((runs[at, 1] < 0.1).sum())
            ratio = regrets[0].over(regrets[at]) if at else ""
            rows.append(["" if at else name, learner, regrets[at], ratio, locked])
    header = ["problem", "learner", "regret", "`thompson`'s ÷ this", f"locked on, of {FIXED}"]
    return table(header, rows)
