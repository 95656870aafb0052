"""Simulated calling programmes. None comes from the model that the fit uses."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

from bayesbandit import restless

BUDGET = 60


class Programme(NamedTuple):
    log: pd.DataFrame
    truth: np.ndarray  # [arm, state, action, next_state], in the coming round
    flags: dict[str, Any]


def run(
    chances: Callable[[int], np.ndarray], shares: np.ndarray, rng: np.random.Generator
) -> Programme:
    """Each week calls its share of the people, at random. `chances` gives that week's chance of
    state 1, [arm, state, action]."""
    people = np.arange(len(chances(0)))
    state, weeks = rng.integers(2, size=len(people)), []
    for week, share in enumerate(shares):
        action = (rng.permutation(people) < share * len(people)).astype(int)
        weeks.append(pd.DataFrame({"arm": people, "time": week, "state": state, "action": action}))
        state = (rng.random(len(people)) < chances(week)[people, state, action]).astype(int)
    coming = chances(len(shares) - 1)
    return Programme(pd.concat(weeks, ignore_index=True), np.stack([1 - coming, coming], -1), {})


def _log_odds(rng: np.random.Generator, people: int) -> np.ndarray:
    """[arm, state], of people whose habits are more or less set."""
    return [-1, 1] * (1 + rng.normal(size=(people, 1))) + rng.normal(0, 0.5, (people, 2))


def habits(rng: np.random.Generator, people: int = 600) -> Programme:
    truth = 0.9 * expit(_log_odds(rng, people))[..., None] + [0, 0.08]
    return run(lambda week: truth, np.full(20, 0.25), rng)


def responders(rng: np.random.Generator, people: int = 600) -> Programme:
    truth = 0.66 * expit(_log_odds(rng, people))[..., None]
    truth = truth + [0, 0.32] * (rng.random((people, 1, 1)) < 0.25)
    return run(lambda week: truth, np.full(20, 0.25), rng)


def ramp_up(rng: np.random.Generator, people: int = 600) -> Programme:
    start = _log_odds(rng, people)[..., None] + [0.6, 0.6]
    return run(lambda week: expit(start - 1.2 * week / 15), np.linspace(0.05, 0.5, 16), rng)


def generated(generator: str, rng: np.random.Generator, states: int = 2) -> Programme:
    log, truth = restless.simulate(
        generator=generator, states=states, seed=int(rng.integers(2**31))
    )
    flags = {"covariate": list(log.columns[4:]), "state_reward": {s: s for s in range(states)}}
    return Programme(log, truth["probability"].to_numpy().reshape(-1, states, 2, states), flags)


PROGRAMMES = {"habits": habits, "responders": responders, "ramp-up": ramp_up}
PROGRAMMES |= {
    f"`{name}`": partial(generated, name)
    for name in ("wide-margin", "thin-margin", "random", "covariates", "opposed")
}
PROGRAMMES["`random`, 3 states"] = partial(generated, "random", states=3)
