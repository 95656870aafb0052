"""Deciding for many people: `next` as a whole command, and an agent's batches."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import bayesbandit
from benchmarks.commands import timed
from benchmarks.harness import Row, duration, speedup, warm

ITEMS, BATCH = 10, 10_000


def _fit(family: str) -> bayesbandit.Fit:
    module = getattr(bayesbandit, family)
    given = {"cost": 0.5} if family == "nudging" else {"budget": 2}
    return module.fit(module.simulate(arms=ITEMS).log, **given)


def _next(family: str, step: str) -> list[Row]:
    fit, rng, runs = _fit(family), np.random.default_rng(0), []
    with tempfile.TemporaryDirectory() as folder:
        fit.save(Path(folder, "fit.nc"))
        for people in (100_000, 1_000_000):
            with Path(folder, "today.csv").open("w") as file:
                for first in range(0, people, BATCH):  # a child's peak memory starts at ours
                    unit = np.repeat([f"user-{first + i}" for i in range(BATCH)], ITEMS)
                    steps = rng.integers(1, 30, len(unit))
                    today = pd.DataFrame({"unit": unit, "arm": fit.arms * BATCH, step: steps})
                    today.to_csv(file, index=False, header=not first)
            words = "-m bayesbandit next fit.nc --current today.csv --out list.csv"
            runs.append(timed(words.split(), folder))
    (_, few), (memory, many) = runs
    return [
        Row(f"`next`, {family}, 1,000,000 people × 10", "", "", many, " s", 30, False),
        Row("its peak memory", "", "", memory / 1024, " GB", 3, False),
        Row("its time against 100,000", duration(many), duration(few), many / few, "×", 12, False),
    ]


def _batches(family: str) -> list[Row]:
    fit, names = _fit(family), [f"user-{i}" for i in range(BATCH)]
    together, alone = bayesbandit.Agent(fit), bayesbandit.Agent(fit)

    def batch() -> None:
        together.observe_batch(together.decide_batch(names).assign(reward=0.5))

    def single() -> None:
        for _ in range(200):
            decision = alone.decide()
            alone.observe(decision, dict.fromkeys(decision.arms, 0.5))

    ours, against = warm(batch, 10), warm(single).seconds / 200
    work = f"a {family} agent's decision and feedback, in batches of 10,000 against singly"
    return [speedup(work, ours, ours.seconds / BATCH, against, 100)]


JOBS = [
    partial(_next, "recharging", "delay"),
    partial(_next, "nudging", "age"),
    partial(_batches, "recharging"),
    partial(_batches, "nudging"),
]
