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
        Row(f"{work}, from a cold start", ours.seconds, schools.seconds, 1.2, memory=ours.memory),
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


def many_ads(ads: int, days: int, folder: Path) -> Path:
    """Simulated daily clicks, of ads that differ in their rate and in how fast it fades."""
    rng, (ad, day) = np.random.default_rng(0), np.indices((ads, days)).reshape(2, -1)
    first, half_life = rng.lognormal([[np.log(0.02)], [np.log(60)]], 0.4, (2, ads))
    rate = first[ad] * (0.4 + 0.6 * 0.5 ** (day / half_life[ad])) * rng.lognormal(0, 0.1, len(ad))
    trials = rng.integers(500, 5_000, len(ad))
    log = {"arm": ad, "age": day, "trials": trials, "reward": rng.binomial(trials, rate)}
    pd.DataFrame(log).to_csv(folder / "ads.csv", index=False)
    return folder / "ads.csv"


def wide(ads: int, days: int) -> list[Row]:
    with tempfile.TemporaryDirectory() as folder:
        if not (log := heartsteps(Path(folder))):
            return []
        ours = timed(_command(many_ads(ads, days, Path(folder)), {"cost": 0.05}), folder)
        small, schools = in_turns([_command(*log), EIGHT_SCHOOLS], folder, turns=1)
    return [
        Row(f"{ads} ads × {days} days, against cold HeartSteps", ours.seconds, small.seconds, 30),
        Row(
            "the peak memory of that fit, against eight schools",
            ours.memory,
            schools.memory,
            5.2,
            "MB",
        ),
    ]


def jobs() -> list[Callable]:
    return [
        partial(cold_and_warm, "HeartSteps", heartsteps),
        partial(cold_and_warm, "350 people × 30 days, 0/1", partial(trial, 350, 30)),
        partial(large, 100_000),
        partial(wide, 300, 365),
    ]
