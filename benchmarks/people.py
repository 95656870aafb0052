"""Deciding for many people: `next` as a whole command, and an agent's batches."""

import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import bayesbandit
from benchmarks.harness import Row, speedup, timed, warm
from benchmarks.yardsticks import pandas_reading

ITEMS, BATCH = 10, 10_000


def _fit(family: str) -> bayesbandit.Fit:
    module = getattr(bayesbandit, family)
    given = {"cost": 0.5} if family == "nudging" else {"budget": 2}
    return module.fit(module.simulate(arms=ITEMS).log, **given)


def _write_today(path: Path, people: int, arms: list[str], step: str) -> None:
    rng = np.random.default_rng(0)
    with path.open("w") as file:
        for first in range(0, people, BATCH):
            unit = np.repeat([f"user-{first + i}" for i in range(BATCH)], ITEMS)
            steps = rng.integers(1, 30, len(unit))
            today = pd.DataFrame({"unit": unit, "arm": arms * BATCH, step: steps})
            today.to_csv(file, index=False, header=not first)


def _next(family: str, step: str, people: int) -> list[Row]:
    fit = _fit(family)
    words = ["-m", "bayesbandit", "next", "fit.nc", "--current", "today.csv", "--out", "list.csv"]
    with tempfile.TemporaryDirectory() as folder:
        fit.save(Path(folder, "fit.nc"))
        today = Path(folder, "today.csv")
        _write_today(today, people // 10, fit.arms, step)
        few = timed(words, folder)
        _write_today(today, people, fit.arms, step)
        many, reading = timed(words, folder), pandas_reading(today)
    work = f"`next`, {family}, {people:,} people × {ITEMS}, against pandas reading the file"
    return [
        Row(work, many.seconds, reading.seconds, 30),
        Row("its peak memory", many.memory, reading.memory, 3.8, "MB"),
        Row(f"its time against {people // 10:,} people", many.seconds, few.seconds, 12),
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


def jobs() -> list[Callable]:
    return [
        partial(_next, "recharging", "delay", 1_000_000),
        partial(_next, "nudging", "age", 1_000_000),
        partial(_batches, "recharging"),
        partial(_batches, "nudging"),
    ]
