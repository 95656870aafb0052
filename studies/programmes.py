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


def some_harmed(rng: np.random.Generator, people: int = 600) -> Programme:
    adds = np.where(rng.random((people, 1, 1)) < 0.1, -0.2, 0.15)
    truth = 0.2 + 0.64 * expit(_log_odds(rng, people))[..., None] + adds * [0, 1]
    return run(lambda week: truth, np.full(20, 0.25), rng)


def ramp_up(rng: np.random.Generator, people: int = 600) -> Programme:
    start = _log_odds(rng, people)[..., None] + [0.6, 0.6]
    return run(lambda week: expit(start - 1.2 * week / 15), np.linspace(0.05, 0.5, 16), rng)


def _targeted(
    own: np.ndarray, weeks: int, shown: int, choose: Callable, rng: np.random.Generator
) -> Programme:
    """A call adds 0.45 to everyone's log-odds. `choose` picks the week's calls from the weeks that
    each person has been lapsed. The log has only the last weeks."""
    chances = expit(own[:, None, None] - 0.6 + np.array([[0], [1.4]]) + [0, 0.45])
    people, rows = np.arange(len(own)), []
    state, lapsed = rng.integers(2, size=len(own)), np.zeros(len(own))
    for week in range(weeks):
        lapsed = (lapsed + 1) * (state == 0)
        action = choose(lapsed).astype(int)
        rows.append(pd.DataFrame({"arm": people, "time": week, "state": state, "action": action}))
        state = (rng.random(len(own)) < chances[people, state, action]).astype(int)
    log = pd.concat(rows[-shown:], ignore_index=True)
    return Programme(log, np.stack([1 - chances, chances], -1), {})


def hidden_trait(rng: np.random.Generator, people: int = 1000) -> Programme:
    own = rng.normal(0, 0.9, people)
    return _targeted(own, 20, 20, lambda _: rng.random(people) < expit(-1.5 - 1.3 * own), rng)


def longest_lapsed(rng: np.random.Generator, people: int = 1500) -> Programme:
    def choose(lapsed: np.ndarray) -> np.ndarray:
        return np.argsort(np.argsort(-lapsed - rng.random(people))) < people // 8

    return _targeted(rng.normal(0, 0.9, people), 24, 8, choose, rng)


def wear_and_tear(rng: np.random.Generator, machines: int = 37, states: int = 78) -> Programme:
    """At rest, wear rises by 0, 1 or 2, and acting resets it. It is likelier the more the wear."""
    wear, steps = np.arange(states), [0.39, 0.6, 0.01]
    truth = np.zeros((states, 2, states))
    for step, chance in enumerate(steps):
        truth[wear, 0, np.minimum(wear + step, states - 1)] += chance
    truth[:, 1, 0] = 1
    state, rows = rng.integers(states, size=machines), []
    for month in range(117):
        action = 1 * (rng.random(machines) < expit(-6 + 4.5 * state / states))
        columns = {"arm": range(machines), "time": month, "state": state, "action": action}
        rows.append(pd.DataFrame(columns))
        state = np.minimum(state + rng.choice(3, machines, p=steps), states - 1) * (1 - action)
    by_reward = np.tile(truth[::-1, :, ::-1], (machines, 1, 1, 1))
    flags = {"state_reward": {each: -each / states for each in wear.tolist()}}
    return Programme(pd.concat(rows, ignore_index=True), by_reward, flags)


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
PROGRAMMES |= {"hidden trait": hidden_trait, "longest lapsed": longest_lapsed}
PROGRAMMES["some harmed"] = some_harmed
