"""The fatigue problem: its instances, how a round unfolds, and a pilot."""

import dataclasses
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pydantic
from jax import Array

from bayesbandit.core import draws, limits
from bayesbandit.core.errors import InputError, check_number, check_seed, check_whole
from bayesbandit.curves.simulation import check_rates
from bayesbandit.decisions.own_problem import Arrays, Layout, Size
from bayesbandit.decisions.problem import BaseProblem, Instance, Simulation, pilot_problem
from bayesbandit.decisions.protocol import UNKNOWN, Environment, Feedback, Observation, Step
from bayesbandit.fatigue.known import (
    FULL,
    LONGEST,
    Known,
    advance,
    curves_of,
    known_without_fit,
)
from bayesbandit.fatigue.learners import COARSE, plan_on
from bayesbandit.fatigue.planning import sends
from bayesbandit.models.dose import KNOTS, at_dose, next_dose
from bayesbandit.results.fit import Fit

SEND_CHANCES = 0.15, 0.4, 0.8  # in a pilot, each person has one of these

# What is left of a send's effect at each dose, given the dose at which half of it is gone.
GENERATORS = {
    "exponential": lambda half: 0.5 ** (KNOTS / half),
    "threshold": lambda half: 1 / (1 + (KNOTS / half) ** 8),
    "none": lambda half: np.ones_like(half * KNOTS),
}


def _check_leaving(arrays: Arrays) -> None:
    leaving, options = arrays.get("leaving", np.zeros(())), len(arrays["effect"]) + 1
    if leaving.min() < 0 or leaving.max() > 1 or (leaving.ndim and len(leaving) != options):
        raise InputError(
            "leaving must hold chances from 0 to 1. Give one number, or a row for each type and a "
            "last row for sending nothing."
        )


class Problem(BaseProblem):
    layout = Layout(
        axes={"effect": ("arm", "dose"), "baseline": ("dose",), "leaving": ("option", "dose")},
        sizes={"arm": Size("arms", "arms", 2), "dose": Size("doses", "steps", len(KNOTS))},
        for_prior=lambda sizes, given: {"scale": 1.0},
        check=_check_leaving,
        shared=("baseline", "leaving"),
    )

    generator: Any = "exponential"
    effect: Any = None  # a user's arrays are at evenly spaced doses, from 0 to 1
    baseline: Any = None
    leaving: Any = None
    arms: int = pydantic.Field(2, ge=1, le=50)  # the types of message
    doses: int | None = pydantic.Field(None, ge=1, le=limits.STEPS)  # in a user's arrays
    half_life: float = pydantic.Field(3.0, ge=0.01, le=limits.STEPS)
    horizon: int = pydantic.Field(100, ge=1, le=LONGEST)
    cost: float = pydantic.Field(0.0, ge=0)
    noise: float | None = pydantic.Field(None, ge=0)
    outcome: str | None = None  # with neither this nor a noise, rewards are 0 or 1
    scale: float = pydantic.Field(1.0, gt=0)  # multiplies the rewards; learners are not told

    @pydantic.model_validator(mode="after")
    def _consistent(self) -> Self:
        self.check_generator(GENERATORS)
        if self.doses is not None and not self.is_own:
            raise InputError("doses goes with your own effect or generator. Leave it out.")
        self.known(1)
        return self

    def known(self, rounds: int) -> Known:
        outcome = self.outcome or ("bernoulli" if self.noise is None else "gaussian")
        told = {name: vars(self)[name] for name in ("half_life", "horizon", "cost", "noise")}
        return known_without_fit(self.arms, rounds, outcome=outcome, **told)


def _generated(problem: Problem, rng: np.random.Generator) -> list[np.ndarray]:
    """Draw the effects, the baseline and the leaving. Every kind of harm follows the fatigue."""
    fresh = GENERATORS[problem.generator](rng.uniform(0.15, 0.45))
    effect = rng.uniform(0.1, 0.3, (problem.arms, 1)) * fresh
    baseline = rng.uniform(0.05, 0.15) * (1 - rng.uniform(0, 0.5) * (1 - fresh))
    annoyance = rng.uniform(0, 0.02) * KNOTS * (1 - fresh)
    return [effect, baseline, 0.0005 + sends(problem.arms + 1)[:, None] * (0.001 + annoyance)]


def _own(problem: Problem, rng: np.random.Generator) -> list[np.ndarray]:
    arrays = problem.own_arrays(rng)
    arms, doses = arrays["effect"].shape
    to_knots = np.array([np.interp(KNOTS, np.linspace(0, 1, doses), row) for row in np.eye(doses)])
    shapes = {"effect": (arms, doses), "baseline": (doses,), "leaving": (arms + 1, doses)}
    return [np.broadcast_to(arrays.get(name, 0), each) @ to_knots for name, each in shapes.items()]


def _one_after_another(known: Known, curves: np.ndarray) -> Instance:
    return Instance(dataclasses.replace(known, episodic=True), {"curves": curves})


def instance(problem: Problem, rounds: int, rng: np.random.Generator) -> Instance:
    known = problem.known(rounds)
    effect, baseline, leaving = (_own if problem.is_own else _generated)(problem, rng)
    reward = problem.scale * np.vstack([baseline + effect, baseline])
    if known.outcome == "bernoulli":
        check_rates(reward.round(12))
    return _one_after_another(known, np.stack([reward, leaving]))


def instance_from_fit(fit: Fit, known: Known, rng: np.random.Generator) -> Instance:
    """The true curves are one of the fit's draws. The half-life stays at its median."""
    return _one_after_another(known, rng.choice(curves_of(fit)))


def environment(instance: Instance) -> Environment:
    """Meet a new person every `horizon` rounds, at a dose of 0. A leaver yields nothing more.

    The measured reward has the luck of leaving taken out: it is credited with what a leaving cost,
    and charged with what leaving was expected to cost. That keeps its mean, and takes most of the
    noise out of a regret.
    """
    known = instance.known
    curves, later = plan_on(known, instance.truth["curves"], COARSE)

    def step(observation: Observation, action: Array, key: Array) -> Step:
        present, to_go = observation.state[0] != UNKNOWN, known.to_go(observation.round)
        seen, dose = (action > 0) & present, observation.state.clip(0)
        mean, leaving = (seen * at_dose(curves, dose[0] / FULL)).sum(1)
        if known.outcome == "bernoulli":
            reward = (draws.uniform(key) < mean).astype(float)
        else:
            reward = mean + known.noise * draws.normal(key)
        left, sent = draws.uniform(draws.fold(key, 1)) < leaving, seen[:-1].sum()
        after = advance(known, dose, action)
        luck = (left - leaving) * at_dose(later[to_go], after[0] / FULL)
        state = jnp.broadcast_to(jnp.where(present & ~left, after, UNKNOWN), seen.shape)
        measures = {"reward": mean - known.cost * sent + luck, "sends": sent, "leavers": leaving}
        feedback = Feedback(seen, jnp.where(seen, reward, 0), state)
        return Step(jnp.where(to_go == 0, 0, state), feedback, measures)

    return Environment(lambda key: jnp.zeros(known.arms, int), step)


def random_sends(
    chance: np.ndarray, rounds: int, types: int, half_life: float, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Give the options and the doses [person, round], from the chances of a send [person, 1]."""
    sent = rng.random((len(chance), rounds)) < chance
    dose = np.zeros(sent.shape)
    for round in range(1, rounds):
        dose[:, round] = next_dose(dose[:, round - 1], sent[:, round - 1], half_life)
    return np.where(sent, rng.integers(types, size=sent.shape), types), dose


def simulate(
    *, people: int = 1000, rounds: int = 56, spread: float = 0.3, seed: int = 0, **problem: Any
) -> Simulation:
    """Simulate a pilot in which people are sent messages at random, some more often than others.

    Each person has a chance of 0.15, 0.4 or 0.8 of a send in every round, which the types share
    equally. All start at a dose of 0, and a person's rows end when they leave.

    Parameters
    ----------
    people, rounds
        The size of the log.
    spread
        How much people differ, from 0 to 1. Each one's baseline and effects are the truth's, times
        two factors that are uniform within this distance of 1.
    seed
        The seed of the truth and of the noise.
    **problem
        Keys of a study's `[problem]`, such as `generator`, `arms`, `half_life` and `noise`, or
        your own `effect`, `baseline` and `leaving`.

    Returns
    -------
    Simulation
        Its `log` is a table that `fit` reads, with `control="none"` and `left="left"`. Its `truth`
        has each option's mean outcome and chance of leaving at each dose, and the half-life.

    Examples
    --------
    >>> simulate(people=10, rounds=5).log.columns.tolist()
    ['unit', 'time', 'arm', 'reward', 'left', 'propensity']
    """
    rng, rounds = np.random.default_rng(check_seed(seed)), check_whole("rounds", rounds, 1)
    people, spread = check_whole("people", people, 1), check_number("spread", spread, 0, 1)
    limits.check_size("people × rounds", people * rounds, limits.ROWS, "Lower one of them.")
    settings = pilot_problem(Problem, problem, "fatigue", unused=("horizon", "cost"))
    known, truth = instance(settings, rounds, rng)
    (reward, leaving), types = truth["curves"], known.arms - 1
    names = np.array([*(f"type-{i + 1}" for i in range(types)), "none"])

    chance = rng.choice(SEND_CHANCES, (people, 1))
    option, dose = random_sends(chance, rounds, types, known.half_life, rng)
    sent = option < types

    def of_option(curves: np.ndarray) -> np.ndarray:
        return np.take_along_axis(at_dose(curves, dose), option[None], 0)[0]

    level, response = 1 + rng.uniform(-spread, spread, (2, people, 1))
    mean = level * at_dose(reward[-1], dose) + response * of_option(reward - reward[-1])
    if known.outcome == "bernoulli":
        outcome = rng.binomial(1, mean.clip(0, 1))
    else:
        outcome = rng.normal(mean, known.noise).round(6)
    left = rng.random(sent.shape) < of_option(leaving)
    unit, time = present = np.nonzero(left.cumsum(1) - left == 0)
    log = {
        "unit": np.array([f"person-{i + 1}" for i in range(people)])[unit],
        "time": time,
        "arm": names[option[present]],
        "reward": outcome[present],
        "left": left[present].astype(int),
        "propensity": np.where(sent, chance / types, 1 - chance)[present].round(6),
    }
    curves = {"mean": reward.ravel(), "leaving": leaving.ravel(), "half_life": known.half_life}
    where = {"arm": names.repeat(len(KNOTS)), "dose": np.tile(KNOTS, known.arms)}
    return Simulation(pd.DataFrame(log), pd.DataFrame(where | curves))
