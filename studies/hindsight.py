"""Backtests of simulated logs whose true gain is known."""

import contextlib
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd

import bayesbandit
from bayesbandit.decisions import gains
from studies import programmes
from studies.evidence import Figure, kept, table
from studies.yardstick import tally

LOGS = 20


def adaptive(truth: np.ndarray, rng: np.random.Generator) -> pd.DataFrame:
    """Those who did badly so far are called more, and the log has the chances."""
    people, weeks = np.arange(len(truth)), []
    state, record = rng.integers(2, size=len(people)), np.zeros(len(people))
    for week in range(20):
        record += state
        chance = 0.08 + 0.45 * (1 - record / (week + 1))
        action = 1 * (rng.random(len(people)) < chance)
        logged = {"action": action, "propensity": np.where(action, chance, 1 - chance)}
        weeks.append(pd.DataFrame({"arm": people, "time": week, "state": state, **logged}))
        state = 1 * (rng.random(len(people)) < truth[people, state, action, 1])
    return pd.concat(weeks, ignore_index=True)


@contextlib.contextmanager
def _watching(module: Any, name: str) -> Iterator[list[Any]]:
    """Each result of a function, which tells what the backtest's policy chose."""
    function, seen = getattr(module, name), []
    with mock.patch.object(module, name, lambda *given: seen.append(function(*given)) or seen[-1]):
        yield seen


def _scored(result: Any, true: float) -> list[float]:
    own = result.policies.iloc[0]
    held = own["gain_lower"] <= true <= own["gain_upper"]
    return [held, own["gain_lower"] > 0, true, own["gain"], own["claimed"], result.coverage]


def calls(make: Any, adapts: bool, people: int, seed: int) -> list[float]:
    rng = np.random.default_rng([seed, people, adapts])
    log, truth, _ = make(rng, people)
    log = adaptive(truth, rng) if adapts else log
    with _watching(gains, "chance_of_top") as tops:
        result = bayesbandit.backtest("restless", log, budget=people // 4, seed=seed)
    # The fit's own policy is the first of four, and each person's moves are together.
    listed = np.vstack([top[0].reshape(people, -1).T for top in tops[::4]])
    states = log.pivot(index="time", columns="arm", values="state").to_numpy()
    states = states[-1 - len(listed) : -1]
    effects = (truth[..., 1, 1] - truth[..., 0, 1])[np.arange(people), states]
    return _scored(result, ((listed - 0.25) * effects).sum(1).mean())


def nudges(adapts: bool, seed: int, people: int = 100, days: int = 30) -> list[float]:
    """One type starts better and ends worse. An adaptive log comes to favour the other."""
    rng, (unit, day) = (
        np.random.default_rng([seed, adapts]),
        np.indices((people, days)).reshape(2, -1),
    )
    effects = (
        np.column_stack([0.8 / (1 + day / 5), 0.4 + 0 * day, 0 * day])
        * rng.gamma(4, 0.25, people)[unit, None]
    )
    level = rng.normal(0, 0.7, people)[unit] + 0.2 * np.sin(day)
    chances = np.exp(adapts * np.outer(day / days + level / 3, [-0.7, 0.7, 0]))
    chances /= chances.sum(1, keepdims=True)
    arm, row = (chances.cumsum(1) < rng.random((len(day), 1))).sum(1), np.arange(len(day))
    log = {"unit": unit, "time": day, "age": day, "arm": np.array(["a", "b", "none"])[arm]}
    log |= {"reward": level + effects[row, arm] + 0.7 * rng.standard_t(5, len(day))}
    log |= {"propensity": chances[row, arm]} if adapts else {}
    with _watching(gains, "chance_of_top") as tops:
        result = bayesbandit.backtest("nudging", log, control="none", seed=seed)
    total, end, order = 0.0, days, np.lexsort([day, unit, arm + 1 - 3 * (arm == 2)])
    for top in (each.reshape(-1, 3) for each in tops[::4][::-1]):
        start = end - len(top) // people
        rows = order[(day[order] >= start) & (day[order] < end)]
        total, end = total + ((top - 1 / 3) * effects[rows]).sum(), start
    return _scored(result, total / (people * (days - end)))


WORLDS = {
    "habits, 600 people": partial(calls, programmes.habits, False, 600),
    "the same, adaptive": partial(calls, programmes.habits, True, 600),
    "responders, 3,000 people": partial(calls, programmes.responders, False, 3000),
    "responders, 600, adaptive": partial(calls, programmes.responders, True, 600),
    "nudging, 100 people": partial(nudges, False),
    "nudging, adaptive": partial(nudges, True),
}


def backtests(folder: Path) -> str:
    rows, held = [], []
    for name, world in WORLDS.items():
        runs = kept(
            folder / f"backtest-{name}.npy",
            lambda w=world: [w(3000 + each) for each in range(LOGS)],
        )
        held.append(Figure(runs[:, 0]))
        _, claims, *figures, coverage = runs.mean(0)
        figures = [f"{round(each, 3) + 0:.3g}" for each in figures]
        rows.append([name, held[-1], f"{claims:.2f}", *figures, f"{coverage:.2f}"])
    header = ["logs", "interval holds the gain", "finds a gain", "true gain", "estimate"]
    header += ["model's claim", "outcomes covered"]
    overall = Figure(np.concatenate([each.values for each in held]))
    judged = tally(held, "≥", 0.85, "the interval")
    return f"{table(header, rows)}\n\n{judged} Over all logs it holds {overall}."
