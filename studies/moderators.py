"""What deciding by person gains where a moderator is real, and loses where it is not."""

from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import bayesbandit
from studies.evidence import Figure, kept, table

LOGS, DAYS, COST, NEWCOMERS = 30, 14, 0.3, 2_000
# How much of each nudge's effect goes with a standard deviation of `habit`.
WORLDS = {"none": (0, 0), "weak": (0.3, -0.3), "strong": (1.0, -1.0)}


def _effects(world: str, habit: np.ndarray) -> np.ndarray:
    """[person, type, age]. The habit acts through a bend that the fit's straight line lacks."""
    sizes = 1 + 1.3 * np.tanh(habit)[:, None] * WORLDS[world]
    return sizes[..., None] * np.array([[0.5], [0.4]]) / (1 + np.arange(DAYS) / 8)


def _pilot(world: str, rng: np.random.Generator, people: int = 200) -> pd.DataFrame:
    """The habit always moves the baseline, and people also respond differently by themselves."""
    (unit, day), habit = np.indices((people, DAYS)).reshape(2, -1), rng.normal(size=people)
    arm = rng.integers(3, size=len(unit))
    effect = _effects(world, habit)[unit, arm % 2, day] * rng.gamma(4, 0.25, people)[unit]
    level = (0.6 * habit + rng.normal(0, 0.6, people))[unit] + rng.normal(0, 0.2, DAYS)[day]
    reward = level + effect * (arm < 2) + 0.7 * rng.standard_t(5, len(unit))
    log = {"unit": unit, "time": day, "age": day, "arm": np.array(["a", "b", "none"])[arm]}
    return pd.DataFrame(log).assign(habit=habit[unit], reward=reward)


def _judged(world: str, seed: int) -> list[float]:
    rng = np.random.default_rng([seed, list(WORLDS).index(world)])
    log, habit = _pilot(world, rng), rng.normal(size=NEWCOMERS)
    values = (_effects(world, habit).cumsum(2) - COST) / np.arange(1, DAYS + 1)
    earned = []
    for flag in ("covariate", "moderator"):
        fit = bayesbandit.nudging.fit(log, control="none", cost=COST, seed=seed, **{flag: "habit"})
        today = {"unit": range(NEWCOMERS), "habit": habit}
        plans = bayesbandit.next_round(fit, today, policy="mean").decisions
        arm, cycle = 1 * (plans["arm"] == "b"), plans["cycle"].fillna(1).to_numpy(int)
        earned.append((values[range(NEWCOMERS), arm, cycle - 1] * (plans["arm"] != "none")).mean())
    return [*earned, values.max((1, 2)).clip(0).mean(), fit.moderation_detected]


def _runs(world: str) -> list[list[float]]:
    return [_judged(world, 2000 + seed) for seed in range(LOGS)]


def by_person(folder: Path) -> str:
    rows = []
    for world in WORLDS:
        same, own, best, found = kept(folder / f"moderation-{world}.npy", partial(_runs, world)).T
        gains = Figure(own - same), Figure(best - same)
        rows.append([world, Figure(same), *gains, f"{found.sum():.0f} of {LOGS}"])
    return table(
        ["moderation", "one plan earns", "by person, more", "the truth, more", "found"], rows
    )
