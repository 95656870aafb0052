"""What a family hands to `size`: simulated pilots, and a judge of what they conclude."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from bayesbandit.results.fit import Fit


class Conclusions(NamedTuple):
    """What the family's `Posterior` makes of each pilot."""

    mean: np.ndarray  # [pilot, ...]: of the curves or the transitions
    contrast: np.ndarray  # [pilot, draw]: draws of the contrast, if there is one


class Outcome(NamedTuple):
    power: float  # the share of the pilots that reach the goal
    loss: float  # what their advice earns less than the best plan, on average


class Batch(NamedTuple):
    """Some simulated pilots of one size. Only the judge knows their truths."""

    known: Any  # from which the family builds its `Posterior`
    statistics: Any  # for its `update`, each [pilot, ...]
    sweeps: int  # calls of its `sample`, of which the first half let it settle
    judge: Callable[[Conclusions], Outcome]
    contrast: np.ndarray | None = None  # [pilot, ...]: weights of a sum that the judge needs


Simulate = Callable[[int, int, np.random.Generator], Batch]  # people, rounds, generator


class Scenario(NamedTuple):
    """A pilot that is yet to be run, in a world that the user assumed."""

    simulate: Simulate
    rounds: int
    most_people: int
    settings: dict[str, Any]
    assumptions: list[str]


class Extension(NamedTuple):
    """A fitted pilot that goes on. The rounds that it simulates are further ones."""

    simulate: Simulate
    people: int
    rounds_so_far: int
    assumptions: list[str]
    doubt: str = ""  # why the goal may be out of reach, whatever the fit's model says


class Pilots(NamedTuple):
    goals: dict[str, str]  # in words, the default first
    scenario: Callable[..., Scenario]  # goal, **assumptions
    extension: Callable[[Fit, str], Extension]  # with a goal
    unit: str  # what a loss is for


FROM_THE_POSTERIOR = (
    "The truth is a draw from the fit's posterior, so this rests on the fit's model."
)
