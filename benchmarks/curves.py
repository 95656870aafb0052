"""Fits of curves to trials: from a cold start against a plain NumPyro script, warm, and large."""

import logging
import os
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

import bayesbandit
from benchmarks.commands import timed
from benchmarks.harness import Row, duration, warm

YARDSTICK = [str(Path(__file__).parent / "eight_schools.py")]
FIT = ["-m", "bayesbandit", "fit", "nudging"]
TRIAL = {"control": "none", "cost": 0.5}
HEARTSTEPS = {"arm": "kind", "age": "day", "reward": "log_steps_after", "unit": "person"}
HEARTSTEPS |= {"covariate": "log_steps_before", "control": "none", "cost": 3}
Log = tuple[Path, dict] | None


def heartsteps(folder: Path) -> Log:
    if "BAYESBANDIT_DATA" not in os.environ:
        print("Skipped HeartSteps: set BAYESBANDIT_DATA.", file=sys.stderr)
        return None
    return Path(os.environ["BAYESBANDIT_DATA"]).resolve() / "heartsteps.csv", HEARTSTEPS


def trial(people: int, days: int, folder: Path) -> Log:
    """A simulated 0/1 outcome, of people who differ."""
    rng = np.random.default_rng(0)
    person, day = np.indices((people, days)).reshape(2, -1)
    sent, (baseline, response) = rng.random(len(day)) < 0.5, rng.normal(0, 0.7, (2, people))
    chance = expit(baseline[person] + sent * (0.8 * 0.5 ** (day / 6) + response[person] / 2))
    log = {"unit": person, "time": day, "age": day, "arm": np.where(sent, "nudge", "none")}
    log["reward"] = (rng.random(len(day)) < chance).astype(int)
    pd.DataFrame(log).to_csv(folder / "log.csv", index=False)
    return folder / "log.csv", TRIAL


def _command(path: Path, flags: dict) -> list[str]:
    return [*FIT, str(path), *(f"--{name}={value}" for name, value in flags.items())]


def cold_and_warm(work: str, make: Callable[[Path], Log]) -> list[Row]:
    logging.getLogger("bayesbandit").setLevel(logging.ERROR)
    with tempfile.TemporaryDirectory() as folder:
        if not (log := make(Path(folder))):
            return []
        turns = [[timed(each, folder) for each in (_command(*log), YARDSTICK)] for _ in range(3)]
        (memory, ours), (_, theirs) = np.min(turns, 0)
        again = warm(partial(bayesbandit.nudging.fit, log[0], **log[1])).seconds
    times = duration(ours), duration(theirs)
    return [
        Row(f"{work}, from a cold start", *times, ours / theirs, "×", 0.9, False, None, memory),
        Row(f"{work}, a warm refit", "", "", again, " s", 3, False),
    ]


def large() -> list[Row]:
    with tempfile.TemporaryDirectory() as folder:
        memory, seconds = timed(_command(*trial(100_000, 50, Path(folder))), folder)
    return [
        Row("5,000,000 rows of 100,000 people, from a CSV file", "", "", seconds, " s", 60, False),
        Row("the peak memory of that fit", "", "", memory / 1024, " GB", 3, False),
    ]


JOBS = [
    partial(cold_and_warm, "HeartSteps", heartsteps),
    partial(cold_and_warm, "350 people × 30 days, 0/1", partial(trial, 350, 30)),
    large,
]
