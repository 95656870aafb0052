"""The restless problem: what is known, its instances, how a round unfolds, and a pilot."""

import dataclasses
from collections.abc import Iterable
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pydantic
from jax import Array

from bayesbandit.core import draws, limits
from bayesbandit.core.errors import InputError, check_choice, check_seed, check_whole
from bayesbandit.decisions.choice import Quotas
from bayesbandit.decisions.own_problem import is_own
from bayesbandit.decisions.problem import BaseProblem, Instance, Simulation, pilot_problem
from bayesbandit.decisions.protocol import Environment, Feedback, Observation, Step, record, static
from bayesbandit.decisions.tally import pick
from bayesbandit.models.panel import Parts
from bayesbandit.restless.generators import GENERATORS, OWN, usual_arrays
from bayesbandit.restless.planning.cooldown import read_cooldown
from bayesbandit.restless.planning.indices import indices_until, ranking
from bayesbandit.restless.planning.lagrangian import action_gaps
from bayesbandit.restless.planning.whittle import whittle_index
from bayesbandit.restless.random_calls import call_at_random
from bayesbandit.transitions.matrices import increments


class FittedPopulation(NamedTuple):
    """A fit's draws under the default model, each [draw, ...]."""

    weights: Any
    traits: Any
    responders: Any
    shift: Any  # [draw, state or 1, stage of tenure], in the coming round


class FittedArms(NamedTuple):
    """What that fit knows of each arm: its sites [arm, action, split], and its stage of tenure."""

    precision: Any
    pull: Any
    stage: Any


@record
class Known:
    """What a restless learner may know. States are numbered in order of reward."""

    arms: int = static()
    states: int = static()
    rounds: int = static()
    episode: int | None = static(None)
    pooled: bool = static(True)  # these two choose the Bayesian learners' default prior
    acting_helps: bool = static(True)
    cooldown: int = static(0)  # rounds of rest after a call, or ONCE
    budget: Any
    discount: Any
    rewards: Any  # [state]
    covariates: Any  # [arm, covariate]
    noise: Any = 0.0  # the standard deviation of a reward
    threshold: Any = 0.1
    absorbing: Any = None  # [state], bool: arms there are never acted on
    called: Any = None  # [arm]: the round of its last call before round 0, or -NEVER
    ends: Any = None  # [arm]: the first round in which it is gone, or NEVER
    group: Any = None  # [arm]: a position in `quota`, or -1
    quota: Any = None  # [group]: the fewest calls a round
    cost: Any = None  # of a call, as one number or [arm, state]: the least index worth one
    pilot: Any = None  # counts [arm, state, action, next_state]
    pilot_shift: Any = None  # the same cells' sums of how much better their rounds were than today
    fitted: Any = None  # a fit's mean indices [arm, state]
    fitted_transitions: Any = None  # and its mean transitions, if arms leave
    fitted_population: FittedPopulation | None = None
    fitted_arms: FittedArms | None = None
    fitted_parts: Parts | None = None  # each [arm, part]: what its first row and calls showed
    fitted_draws: Any = None  # [arm, draw, ...]: for `next`, which lacks the code of a user's prior
    transitions: Any = None  # for the oracles


class Problem(BaseProblem):
    layout = OWN

    generator: Any = "wide-margin"
    transitions: Any = None
    rewards: Any = None
    covariates: Any = None
    start: Any = None  # each arm's state in the first round
    arms: int = pydantic.Field(8, ge=1, le=limits.ARMS)
    states: int = pydantic.Field(2, ge=2, le=limits.STATES)
    budget: int = pydantic.Field(3, ge=1, le=limits.ARMS)
    episode: int | None = pydantic.Field(None, ge=1, le=limits.ROUNDS)
    discount: float = pydantic.Field(0.9, gt=0, lt=1)
    noise: float = pydantic.Field(0.0, ge=0)
    threshold: float = 0.1
    cooldown: int | str = 0
    ends: int | None = pydantic.Field(None, ge=1, le=limits.ROUNDS)  # the last to leave does then
    group: int | None = pydantic.Field(None, ge=1, le=limits.GROUPS)  # how many: "1", "2", ...
    quota: dict[str | int, int] = pydantic.Field(default_factory=dict)

    @property
    def least(self) -> tuple[int, ...]:
        """The quota of each group."""
        names = [str(number + 1) for number in range(self.group or 0)]
        if self.quota and not names:
            raise InputError('A quota needs groups. With group = 2, they are called "1" and "2".')
        for name in self.quota:
            check_choice("group", str(name), names)
        given = {str(name): count for name, count in self.quota.items()}
        return tuple(given.get(name, 0) for name in names)

    @pydantic.model_validator(mode="after")
    def _consistent(self) -> Self:
        self.check_generator(GENERATORS)
        if self.states != 2 and not self.is_own and self.generator not in ("random", "prior"):
            raise InputError(
                f'{self.generator} has 2 states. For more, use the generator "random".'
            )
        check_cells(self.arms, self.states)
        check_quotas(self.least, self.budget)
        if (read_cooldown(self.cooldown, "cooldown") or self.ends) and self.episode:
            raise InputError(
                "Episodes start everyone afresh. Leave out episode, or cooldown and ends."
            )
        return self


def check_quotas(counts: Iterable[Any], budget: int) -> tuple[int, ...]:
    least = tuple(
        check_whole("A quota", int(k) if isinstance(k, float) and k.is_integer() else k)
        for k in counts
    )
    if sum(least) > budget:
        raise InputError(
            f"The quotas add up to {sum(least):,} calls, and the budget is {budget:,}. Lower them, "
            "or raise --budget."
        )
    return least


def check_cells(arms: int, states: int) -> None:
    what, fix = "Arms × states × 2 × states", "Use fewer arms or states."
    limits.check_size(what, arms * 2 * states**2, limits.TRANSITION_CELLS, fix)


def with_truth(known: Known, transitions: np.ndarray, start: np.ndarray) -> Instance:
    gaps = action_gaps(transitions, known.rewards, known.budget, known.discount)
    return Instance(known, {"transitions": transitions, "gaps": gaps, "start": start})


_TOLD = ("arms", "states", "budget", "episode", "discount", "noise", "threshold")
_RULES = ("cooldown", "ends", "group", "quota")


def instance(problem: Problem, rounds: int, rng: np.random.Generator) -> Instance:
    arrays = usual_arrays(problem.arms, problem.states)
    if problem.is_own:
        arrays |= problem.own_arrays(rng)
    else:
        arrays |= GENERATORS[problem.generator](problem.arms, problem.states, rng)._asdict()
    known = Known(
        **{key: getattr(problem, key) for key in _TOLD},
        rounds=rounds,
        rewards=arrays["rewards"],
        covariates=arrays["covariates"],
    )
    start = arrays.get("start", rng.integers(problem.states, size=problem.arms)).astype(int)
    every = np.arange(problem.arms)
    rules: dict[str, Any] = {"cooldown": read_cooldown(problem.cooldown)}
    if problem.ends:
        rules["ends"] = -(-(every + 1) * problem.ends // problem.arms)
    if problem.group:
        rules |= {"group": every % problem.group, "quota": np.array(problem.least)}
    return with_truth(dataclasses.replace(known, **rules), arrays["transitions"], start)


def has_rules(known: Known) -> bool:
    return (
        bool(known.cooldown)
        or known.ends is not None
        or known.quota is not None
        or known.cost is not None
    )


def index_of(known: Known, transitions: Array, round: Any) -> Array:
    """Give the Whittle indices [arm, state] under the programme's rules."""
    given = transitions, known.rewards, known.discount
    if known.ends is None:
        return ranking(*given, known.cooldown)
    return indices_until(*given, known.ends - round, known.cooldown)


def quotas(known: Known) -> Quotas | None:
    return None if known.quota is None else Quotas(known.group, known.quota)


def free(known: Known, round: Any, last: Any) -> Any:
    """Mark the arms that have not left, and that owe no rest."""
    allowed = True if known.ends is None else round < known.ends
    for call in (last, known.called) if known.cooldown else ():
        allowed &= True if call is None else round - call > known.cooldown
    return allowed


def options(known: Known, observation: Observation) -> Any:
    if known.absorbing is None:
        return observation.available[None]
    gone = (known.absorbing & (observation.state[:, None] == np.arange(known.states))).any(1)
    return (observation.available & ~gone)[None]


def environment(instance: Instance) -> Environment:
    """Arms move and are seen until they leave. Feedback's reward is that of the state reached."""
    known, truth = instance
    gains = increments(truth["transitions"], known.rewards)
    # [arm, state·action, next_state]: the chance of that state or a lower one
    edges = jnp.cumsum(truth["transitions"], -1)[..., :-1].reshape(known.arms, 2 * known.states, -1)

    def step(observation: Observation, action: Array, key: Array) -> Step:
        round, _, state = observation
        cell = 2 * state + action.clip(0, 1)
        luck = draws.uniform(key, (known.arms,))
        reached = (jnp.take_along_axis(edges, cell[:, None, None], 1)[:, 0] < luck[:, None]).sum(1)
        noise = known.noise * draws.normal(draws.fold(key, 0), (known.arms,))
        present = jnp.ones(known.arms, bool) if known.ends is None else round < known.ends
        feedback = Feedback(present, known.rewards[reached] + noise, reached)
        following, age = reached, round
        if known.episode is not None:
            fresh = (draws.uniform(draws.fold(key, 1), (known.arms,)) * known.states).astype(int)
            age = round % known.episode
            following = jnp.where(age == known.episode - 1, fresh, reached)
        reward, weight = (present * known.rewards[state]).sum(), known.discount**age
        if known.cost is not None:
            reward -= known.cost * action.sum()
        measures = {
            "reward": reward,
            "discounted": weight * reward,
            "lagrangian": weight * pick(truth["gaps"].reshape(known.arms, -1), cell).sum(),
            "thresholding": (action * jnp.maximum(known.threshold - pick(gains, state), 0)).sum(),
        }
        return Step(following, feedback, measures)

    return Environment(lambda key: truth["start"], step)


def simulate(*, rounds: int = 20, seed: int = 0, **problem: Any) -> Simulation:
    """Simulate a pilot in which each round acts on `budget` arms at random.

    By default that is a quarter of 200. States are numbered, and their rewards are evenly spaced
    from 0 to 1.

    Parameters
    ----------
    rounds
        The length of the log.
    seed
        The seed of the truth and of the noise.
    **problem
        Keys of a study's `[problem]`, such as `generator`, `arms`, `states` and `budget`, or
        your own `transitions` and `rewards`.

    Returns
    -------
    Simulation
        Its `log` is a table that `fit` reads. Its `truth` has each move's probability, and each
        state's index. For a problem of your own, it has each state's reward too.

    Examples
    --------
    >>> simulate(rounds=10, arms=20).log.columns.tolist()
    ['time', 'arm', 'state', 'action']
    """
    rng, rounds = np.random.default_rng(check_seed(seed)), check_whole("rounds", rounds, 2)
    if not is_own(problem, OWN):
        problem["arms"] = check_whole("arms", problem.get("arms", 200), 1, limits.ARMS)
    unused = ("noise", "episode", "threshold", *_RULES)
    checked = pilot_problem(Problem, problem, "restless", unused)
    arms = checked.arms
    limits.check_size("rounds × arms", rounds * arms, limits.ROWS, "Lower one of them.")
    if "budget" not in checked.model_fields_set:
        checked = checked.model_copy(update={"budget": max(1, arms // 4)})
    known, truth = instance(checked, rounds, rng)
    transitions, every = truth["transitions"], np.arange(arms)
    names = np.array([f"person-{i + 1}" for i in every])
    states, actions = call_at_random(transitions, truth["start"], rounds, known.budget, rng)
    log = {
        "time": np.arange(rounds).repeat(arms),
        "arm": np.tile(names, rounds),
        "state": states[:-1].ravel(),
        "action": actions.ravel(),
        **{f"x{i + 1}": np.tile(x, rounds) for i, x in enumerate(known.covariates.T.round(6))},
    }
    arm, state, action, reached = np.indices(transitions.shape).reshape(4, -1)
    moves = {"arm": names[arm], "state": state, "action": action, "next_state": reached}
    index = whittle_index(transitions, known.rewards, known.discount).indices[arm, state]
    table = pd.DataFrame(moves).assign(probability=transitions.ravel(), index=index)
    if checked.is_own:
        table["reward"] = known.rewards[state]
    return Simulation(pd.DataFrame(log), table)
