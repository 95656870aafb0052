"""The recharging problem: what is known, its instances, how a round unfolds, and a pilot."""

from collections.abc import Callable
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pydantic
from jax import Array

from bayesbandit.core import draws, limits
from bayesbandit.core.errors import check_seed, check_whole
from bayesbandit.curves.learning.knowledge import LARGEST_SD, CurveKnown, check_outcome
from bayesbandit.curves.simulation import check_rates, truth_table
from bayesbandit.decisions.own_problem import Layout, Size
from bayesbandit.decisions.problem import BaseProblem, Instance, Simulation, pilot_problem
from bayesbandit.decisions.protocol import Environment, Feedback, Observation, Step, record, static
from bayesbandit.decisions.tally import pick
from bayesbandit.recharging.planning.planners import advance
from bayesbandit.recharging.shapes import PRIOR


@record
class Known(CurveKnown):
    """An arm's state is its delay, from 1 to `max_delay`."""

    max_delay: int = static()
    bernoulli: bool = static(False)  # whether payoffs are drawn as 0 or 1, whatever the `outcome`
    budget: Any
    payoffs: Any = None  # [arm, delay], for the planners that are told them

    @property
    def steps(self) -> int:
        return self.max_delay


class Problem(BaseProblem):
    layout = Layout(
        axes={"curves": ("arm", "delay")},
        sizes={"arm": Size("arms", "arms", 10), "delay": Size("max_delay", "steps", 10)},
        for_prior=lambda sizes, given: {"scale": 1.0},
    )

    generator: Any = "concave"
    curves: Any = None
    arms: int = pydantic.Field(10, ge=1, le=10 * limits.CURVE_ARMS)
    max_delay: int = pydantic.Field(10, ge=1, le=limits.STEPS)
    budget: int = pydantic.Field(2, ge=1, le=limits.ARMS)
    noise: float | None = pydantic.Field(None, ge=0)
    # With neither an outcome nor a noise, payoffs are 0 or 1, and the learners are not told so.
    outcome: str | None = None
    scale: float = pydantic.Field(1.0, gt=0)  # multiplies the curves; learners are not told

    @pydantic.model_validator(mode="after")
    def _consistent(self) -> Self:
        self.check_generator(GENERATORS)
        if self.outcome is not None:
            check_outcome(self.outcome, self.noise is not None)
        cells = self.arms * self.max_delay
        limits.check_size("arms × max_delay", cells, 4 * limits.CURVE_CELLS, "Lower one of them.")
        return self

    def caveats(self, instance: Instance) -> list[str]:
        curves = instance.truth["payoffs"]
        if not self.is_own or (np.diff(curves) >= -1e-12 * np.abs(curves).max()).all():
            return []
        return [
            "Some curves fall with the delay. The planners assume that rest never hurts, so even "
            "the oracle may stay far from the bound that regret is measured against."
        ]


def _tops(arms: int, rng: np.random.Generator) -> np.ndarray:
    return rng.uniform(0.1, 1, (arms, 1))


def _step(arms: int, delays: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return _tops(arms, rng) * (delays >= rng.choice(delays, (arms, 1)))


def _concave(arms: int, delays: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return _tops(arms, rng) * -np.expm1(-delays / rng.uniform(0.5, len(delays) / 2, (arms, 1)))


def _monotone(arms: int, delays: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return _tops(arms, rng) * np.sort(rng.uniform(size=(arms, len(delays))))


def _prior(arms: int, delays: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draw from the learners' own prior, kept within 0 and 1."""
    curves = PRIOR.draw(arms, len(delays), rng)
    return curves / max(1, curves.max())


GENERATORS: dict[str, Callable[[int, np.ndarray, np.random.Generator], np.ndarray]] = {
    "concave": _concave,
    "step": _step,
    "monotone": _monotone,
    "prior": _prior,
}


def instance(problem: Problem, rounds: int, rng: np.random.Generator) -> Instance:
    known = Known(
        arms=problem.arms,
        rounds=rounds,
        outcome=problem.outcome or "gaussian",
        noise=LARGEST_SD if problem.noise is None else problem.noise,
        max_delay=problem.max_delay,
        bernoulli=problem.noise is None and problem.outcome != "gaussian",
        budget=problem.budget,
    )
    if problem.is_own:
        curves = problem.own_arrays(rng)["curves"]
    else:
        delays = np.arange(1, problem.max_delay + 1)
        curves = GENERATORS[problem.generator](problem.arms, delays, rng)
    payoffs = problem.scale * curves
    if known.bernoulli:
        check_rates(payoffs)
    return Instance(known, {"payoffs": payoffs})


def environment(instance: Instance) -> Environment:
    known = instance.known

    def step(observation: Observation, action: Array, key: Array) -> Step:
        played = action > 0
        mean = jnp.where(played, pick(instance.truth["payoffs"], observation.state - 1), 0)
        if known.bernoulli:
            reward = (draws.uniform(key, mean.shape) < mean).astype(float)
        else:
            reward = jnp.where(played, mean + known.noise * draws.normal(key, mean.shape), 0)
        state = advance(known.max_delay, observation.state, action)
        return Step(state, Feedback(played, reward, state), {"reward": mean.sum()})

    return Environment(lambda key: jnp.ones(known.arms, int), step)


def simulate(*, rounds: int = 1000, seed: int = 0, **problem: Any) -> Simulation:
    """Simulate a pilot in which each round plays `budget` items at random.

    All start fully rested, and a first play has no delay in the log.

    Parameters
    ----------
    rounds
        The length of the log.
    seed
        The seed of the truth and of the noise.
    **problem
        Keys of a study's `[problem]`, such as `generator`, `arms`, `max_delay` and `budget`, or
        your own `curves`.
        For rare clicks, give `outcome="bernoulli"` and `scale=0.06`.

    Returns
    -------
    Simulation
        Its `log` is a table that `fit` reads. Its `truth` has each item's curve.

    Examples
    --------
    >>> simulate(rounds=100, arms=3).log.columns.tolist()
    ['time', 'arm', 'delay', 'reward']
    """
    rng, rounds = np.random.default_rng(check_seed(seed)), check_whole("rounds", rounds, 1)
    known, truth = instance(pilot_problem(Problem, problem, "recharging"), rounds, rng)
    limits.check_size("rounds × arms", rounds * known.arms, limits.ROWS, "Lower one of them.")
    names = np.array([f"item-{i + 1}" for i in range(known.arms)])
    order = rng.permuted(np.tile(np.arange(known.arms), (rounds, 1)), axis=1)
    time, arm = np.nonzero(order < known.budget)
    delay = pd.Series(time).groupby(arm).diff()
    step = delay.fillna(known.max_delay).clip(upper=known.max_delay).astype(int) - 1
    mean = truth["payoffs"][arm, step]
    reward = rng.binomial(1, mean) if known.bernoulli else rng.normal(mean, known.noise).round(6)
    log = {"time": time, "arm": names[arm], "delay": delay.astype("Int64"), "reward": reward}
    return Simulation(pd.DataFrame(log), truth_table(names, truth["payoffs"], 1))
