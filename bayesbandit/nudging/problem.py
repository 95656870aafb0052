"""The nudging problem: what is known, its instances, how a round unfolds, and a pilot."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pydantic
from jax import Array
from scipy.special import expit

from bayesbandit.core import draws, limits
from bayesbandit.core.errors import InputError, check_choice, check_seed, check_whole
from bayesbandit.curves.learning.knowledge import LARGEST_SD, CurveKnown, check_outcome
from bayesbandit.curves.simulation import check_rates, truth_table
from bayesbandit.decisions.own_problem import Arrays, Layout, Size
from bayesbandit.decisions.problem import BaseProblem, Instance, Simulation, pilot_problem
from bayesbandit.decisions.protocol import (
    RENEW,
    Environment,
    Feedback,
    Observation,
    Step,
    record,
    static,
)
from bayesbandit.decisions.tally import pick
from bayesbandit.nudging.shapes import PRIOR


@record
class Known(CurveKnown):
    """An arm's state is the age of its live nudge, or `max_life` if it has none."""

    max_life: int = static()
    shortest: int = static(1)  # the rounds that must pass between new nudges
    idle: int = static(-1)  # the arm that stands for sending nothing, which is never live
    lasts: bool = static(False)  # whether a nudge past `max_life` may be sent on, at its last value
    costs: Any  # [arm]
    features: Any = None  # [arm, feature]
    kernels: Any = None  # [arm, age], if the decay is known
    curves: Any = None  # [arm, age], for the oracle

    @property
    def steps(self) -> int:
        return self.max_life


def _check_own(arrays: Arrays) -> None:
    if np.any(arrays.get("cost", 0) < 0):
        raise InputError("cost cannot be negative. Give what a new nudge costs, 0 or more.")
    if "curves" in arrays and "cost" not in arrays:
        raise InputError("Replacing a nudge has no price yet. Give --cost, in the curves' units.")


class Problem(BaseProblem):
    layout = Layout(
        axes={"curves": ("arm", "age"), "cost": ("arm",), "features": ("arm", "feature")},
        sizes={"arm": Size("arms", "arms", 5), "age": Size("max_life", "steps", 15)},
        for_prior=lambda sizes, given: {"scale": 1.0},
        check=_check_own,
        shared=("cost",),
    )

    generator: Any = "exponential"
    curves: Any = None
    cost: Any = None
    features: Any = None
    arms: int | None = pydantic.Field(None, ge=1, le=limits.CURVE_ARMS)
    max_life: int = pydantic.Field(15, ge=1, le=limits.STEPS)
    noise: float = pydantic.Field(1.0, ge=0)
    kernel: str | None = None
    outcome: str = "gaussian"
    scale: float = pydantic.Field(1.0, gt=0)  # multiplies curves and costs; learners are not told

    @pydantic.model_validator(mode="after")
    def _consistent(self) -> Self:
        self.check_generator(GENERATORS)
        check_outcome(self.outcome, "noise" in self.model_fields_set)
        if self.generator == "edtech" and self.arms not in (None, 2):
            raise InputError("The edtech generator has 2 arms. Leave `arms` out.")
        if self.kernel is not None:
            if self.generator != "edtech":
                raise InputError("Only the edtech generator takes `kernel`. Leave it out.")
            check_choice("kernel", self.kernel, ("linear", "exponential", "logit"))
        cells = (self.arms or 50) * self.max_life
        limits.check_size("arms × max_life", cells, limits.CURVE_CELLS, "Lower one of them.")
        return self

    def caveats(self, instance: Instance) -> list[str]:
        curves = instance.truth["curves"]
        if not self.is_own or (np.diff(curves) <= 1e-12 * np.abs(curves).max()).all():
            return []
        return [
            "Some curves rise with age. Regret is measured against the best schedule that sends "
            "each nudge on consecutive rounds, which a learner may then beat."
        ]


class Types(NamedTuple):
    heights: np.ndarray
    kernels: np.ndarray
    costs: np.ndarray
    features: np.ndarray | None = None


def _logit_kernel(ages: np.ndarray, slope: Any, middle: Any) -> np.ndarray:
    return expit(slope * (middle - ages)) / expit(slope * middle)


def _priced(rng: np.random.Generator, heights: np.ndarray, kernels: np.ndarray) -> Types:
    return Types(heights, kernels, np.abs(heights) * rng.uniform(0.5, 1, len(heights)))


def _exponential(problem: Problem, ages: np.ndarray, rng: np.random.Generator) -> Types:
    arms = problem.arms or 5
    rates = 0.02 + 0.1 * rng.uniform(0, 2, (arms, 1))
    return _priced(rng, rng.uniform(0.5, 1, arms), np.exp(-rates * ages))


def _logit(problem: Problem, ages: np.ndarray, rng: np.random.Generator) -> Types:
    arms = problem.arms or 5
    kernels = _logit_kernel(ages, rng.uniform(0.5, 1.5, (arms, 1)), rng.uniform(3, 9, (arms, 1)))
    return _priced(rng, rng.uniform(0.5, 1, arms), kernels)


def _edtech(problem: Problem, ages: np.ndarray, rng: np.random.Generator) -> Types:
    """Give peer and self comparison. Heights and costs are published, and kernels assumed."""
    half_life = np.array([[14.0], [4.0]])
    kernels = {
        "linear": np.maximum(1 - ages / (2 * half_life), 0),
        "exponential": 0.5 ** (ages / half_life),
        "logit": _logit_kernel(ages, 4 / half_life, half_life),
    }[problem.kernel or "exponential"]
    return Types(np.array([0.15, 0.09]), kernels, np.array([0.06, 0.015]))


def _features(problem: Problem, ages: np.ndarray, rng: np.random.Generator) -> Types:
    features = rng.dirichlet(np.full(4, 0.5), problem.arms or 50)
    kernel = np.exp(-(0.02 + 0.1 * rng.uniform(0, 2)) * ages)
    types = _priced(rng, features @ rng.uniform(0.5, 1, 4), np.tile(kernel, (len(features), 1)))
    return types._replace(features=features)


def _prior(problem: Problem, ages: np.ndarray, rng: np.random.Generator) -> Types:
    """Draw from the learners' own prior, given that each nudge helps and none grows."""
    curves = PRIOR.draw(problem.arms or 5, len(ages), rng)
    return _priced(rng, curves[:, 0], curves / curves[:, :1])


GENERATORS: dict[str, Callable[[Problem, np.ndarray, np.random.Generator], Types]] = {
    "exponential": _exponential,
    "logit": _logit,
    "edtech": _edtech,
    "features": _features,
    "prior": _prior,
}


def kernels_of(curves: np.ndarray) -> np.ndarray:
    """Give each curve as a share of its start, from 0 to 1 as the learners assume."""
    shares = np.divide(curves, curves[:, :1], out=np.ones_like(curves), where=curves[:, :1] != 0)
    return np.abs(shares).clip(0, 1)


def _own_types(arrays: Arrays) -> Types:
    curves = arrays["curves"]
    costs = np.full(len(curves), arrays["cost"])
    return Types(curves[:, 0], kernels_of(curves), costs, arrays.get("features"))


def instance(problem: Problem, rounds: int, rng: np.random.Generator) -> Instance:
    if problem.is_own:
        arrays = problem.own_arrays(rng)
        types, curves = _own_types(arrays), problem.scale * arrays["curves"]
    else:
        types = GENERATORS[problem.generator](problem, np.arange(problem.max_life), rng)
        curves = problem.scale * types.heights[:, None] * types.kernels
    if problem.outcome == "bernoulli":
        check_rates(curves)
    known = Known(
        arms=len(types.costs),
        rounds=rounds,
        outcome=problem.outcome,
        noise=LARGEST_SD if problem.outcome == "bernoulli" else problem.noise,
        max_life=problem.max_life,
        costs=problem.scale * types.costs,
        features=types.features,
    )
    return Instance(known, {"curves": curves, "kernels": types.kernels})


def age_sent(state: Any, action: Any) -> Any:
    """Give the age of the nudge that an action sends, for each arm."""
    return state * (action != RENEW)


def advance(known: Known, state: Any, action: Any) -> Any:
    """Every nudge ages, sent or not."""
    return (age_sent(state, action) + 1 + known.max_life * is_idle(known)).clip(max=known.max_life)


def is_idle(known: Known) -> np.ndarray:
    return np.arange(known.arms) == known.idle


def options(known: Known, observation: Observation) -> Any:
    """Mark what may be sent: each type's live nudge, and then a new one of each."""
    live = observation.available & (observation.state < known.max_life)
    new = observation.available
    if known.shortest > 1:
        new = new & ((observation.state.min() >= known.shortest) | is_idle(known))
    return live.__array_namespace__().stack([live, new])


def environment(instance: Instance) -> Environment:
    known = instance.known

    def step(observation: Observation, action: Array, key: Array) -> Step:
        sent = action > 0
        mean = jnp.where(
            sent, pick(instance.truth["curves"], age_sent(observation.state, action)), 0
        )
        state = advance(known, observation.state, action)
        if known.outcome == "bernoulli":
            reward = (draws.uniform(key) < mean).astype(float)
        else:
            reward = jnp.where(sent, mean + known.noise * draws.normal(key), 0)
        net = (mean - known.costs * (action == RENEW)).sum()
        return Step(state, Feedback(sent, reward, state), {"reward": net})

    return Environment(lambda key: jnp.full(known.arms, known.max_life), step)


def simulate(*, rounds: int = 3000, seed: int = 0, **problem: Any) -> Simulation:
    """Simulate a pilot in which the types take turns, and each nudge runs for its whole life.

    Parameters
    ----------
    rounds
        The length of the log.
    seed
        The seed of the truth and of the noise.
    **problem
        Keys of a study's `[problem]`, such as `generator`, `arms`, `max_life` and `noise`, or
        your own `curves` and `cost`.
        For rare clicks, give `outcome="bernoulli"` and `scale=0.06`.

    Returns
    -------
    Simulation
        Its `log` is a table that `fit` reads. Its `truth` has each type's curve and cost.

    Examples
    --------
    >>> simulate(rounds=100, arms=3).log.columns.tolist()
    ['time', 'arm', 'variant', 'age', 'reward']
    """
    rng = np.random.default_rng(check_seed(seed))
    time = np.arange(check_whole("rounds", rounds, 1, limits.ROUNDS))
    known, truth = instance(pilot_problem(Problem, problem, "nudging"), rounds, rng)
    names = np.array([f"nudge-{i + 1}" for i in range(known.arms)])
    cycle, age = np.divmod(time, known.max_life)
    turns = np.tile(np.arange(known.arms), (cycle[-1] // known.arms + 1, 1))
    arm = rng.permuted(turns, axis=1).ravel()[cycle]
    mean = truth["curves"][arm, age]
    if known.outcome == "bernoulli":
        reward = rng.binomial(1, mean)
    else:
        reward = (mean + known.noise * rng.standard_normal(rounds)).round(6)
    log = {
        "time": time,
        "arm": names[arm],
        "variant": cycle + 1,
        "age": age,
        "reward": reward,
    }
    curves = truth_table(names, truth["curves"], 0)
    return Simulation(pd.DataFrame(log), curves.assign(cost=known.costs.repeat(known.max_life)))
