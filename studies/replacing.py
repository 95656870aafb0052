"""Simulated pilots that replace their nudges, and how well the restoration is estimated."""

from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

import bayesbandit
from studies.evidence import Figure, kept, table
from studies.untidy import Pilot
from studies.yardstick import tally

LOGS, SHARES, COST = 30, (0.0, 0.5, 1.0), 0.3


def _kernel(rng: np.random.Generator, age: np.ndarray) -> np.ndarray:
    """[type, age]: two speeds of wear, which none of the fitted shapes has."""
    quick, slow = rng.uniform(1.5, 4, (2, 1)), rng.uniform(6, 15, (2, 1))
    return np.array([[1.0], [0.7]]) * (0.2 + 0.4 * 0.5 ** (age / quick) + 0.4 * 0.5 ** (age / slow))


def _effect(
    rng: np.random.Generator, share: float, arm: np.ndarray, age: np.ndarray, since: np.ndarray
) -> np.ndarray:
    curves = _kernel(rng, np.arange(since.max() + 1))
    return share * curves[arm, age] + (1 - share) * curves[arm, since]


def trial(rng: np.random.Generator, share: float, people: int = 150, clicks: bool = False) -> Pilot:
    """People join over three weeks, differ, drop out, and get a new nudge every 7 to 14 days."""
    unit, day = np.indices((people, 56)).reshape(2, -1)
    time, cycle = day + rng.integers(21, size=people)[unit], rng.integers(7, 15, people)[unit]
    arm = rng.integers(3, size=people)[unit]
    effect = _effect(rng, share, arm % 2, day % cycle, day) * rng.gamma(4, 0.25, people)[unit]
    level = rng.normal(0, 0.7, people)[unit] + 0.3 * np.sin(time) - 0.008 * day
    reward = level + effect * (arm < 2) + rng.standard_t(5, len(day)) * 0.7
    if clicks:
        reward = 1 * (rng.random(len(day)) < 0.05 + 0.3 * expit(level) + 0.25 * effect * (arm < 2))
    log = {"unit": unit, "time": time, "arm": np.array(["a", "b", "none"])[arm], "reward": reward}
    frame = pd.DataFrame(log | {"variant": unit * 10 + day // cycle})
    stays = day < rng.integers(20, 90, people)[unit]
    flags = {"control": "none", "variant": "variant", "cost": COST / (4 if clicks else 1)}
    return Pilot(frame[stays], flags, None)


def campaign(rng: np.random.Generator, share: float) -> Pilot:
    """No control group. All get the same creatives, which differ, while the outcome drifts."""
    unit, day = np.indices((100, 60)).reshape(2, -1)
    arm, made = unit % 2, day // 10
    effect = _effect(rng, share, arm, day % 10, day) * rng.normal(1, 0.05, (2, 6))[arm, made]
    level = 3 + rng.normal(0, 0.5, 100)[unit] + rng.normal(0, 0.03, 60).cumsum()[day]
    log = {"unit": unit, "time": day, "arm": np.array(["a", "b"])[arm], "age": day % 10}
    return Pilot(
        pd.DataFrame(log).assign(reward=level + effect + rng.normal(0, 0.6, len(day))),
        {"cost": COST},
        None,
    )


DESIGNS = {
    "trial": trial,
    "trial, clicks": partial(trial, people=400, clicks=True),
    "campaign": campaign,
}


def _judged(design: str, share: float, seed: int) -> list[float]:
    log, flags, _ = DESIGNS[design](np.random.default_rng([seed, int(10 * share)]), share)
    fit = bayesbandit.nudging.fit(log, **flags, seed=seed)
    found = fit.restoration
    covered = found["lower"] <= share <= found["upper"]
    return [covered, found["mean"], found["upper"] - found["lower"], fit.plan["replace"]]


def restoration(folder: Path) -> str:
    rows, held = [], []
    for design in DESIGNS:
        for share in SHARES:
            runs = kept(
                folder / f"restoration-{design}-{share}.npy",
                lambda d=design, s=share: [_judged(d, s, 1000 + seed) for seed in range(LOGS)],
            )
            rows.append([design, f"{share:g}", *(f"{each:.2f}" for each in runs.mean(0))])
            held.append(Figure(runs[:, 0]))
    header = ["pilot", "true ρ", "coverage", "mean estimate", "width", "best guess is to replace"]
    return f"{table(header, rows)}\n\n{tally(held, '≥', 0.85, 'coverage')}"
