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
from benchmarks.harness import Row, in_turns, timed, warm
from benchmarks.yardsticks import EIGHT_SCHOOLS, pandas_reading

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
        ours, schools = in_turns([_command(*log), EIGHT_SCHOOLS], folder)
        again = warm(partial(bayesbandit.nudging.fit, log[0], **log[1])).seconds
    return [
        Row(f"{work}, from a cold start", ours.seconds, schools.seconds, 0.9, memory=ours.memory),
        Row(f"{work}, a warm refit", again, schools.seconds, 0.25),
    ]


def large(people: int) -> list[Row]:
    with tempfile.TemporaryDirectory() as folder:
        path, flags = trial(people, 50, Path(folder))
        ours, reading = timed(_command(path, flags), folder), pandas_reading(path)
    work = f"{50 * people:,} rows of {people:,} people, against pandas reading the file"
    return [
        Row(work, ours.seconds, reading.seconds, 71),
        Row("the peak memory of that fit", ours.memory, reading.memory, 5.3, "MB"),
    ]


def jobs() -> list[Callable]:
    return [
        partial(cold_and_warm, "HeartSteps", heartsteps),
        partial(cold_and_warm, "350 people × 30 days, 0/1", partial(trial, 350, 30)),
        partial(large, 100_000),
    ]
