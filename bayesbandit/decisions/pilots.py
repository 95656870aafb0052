"""What a family hands to `size`: pilots to simulate, from assumptions or from a fit."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from bayesbandit.results.fit import Fit


class World(NamedTuple):
    # people, rounds, a generator -> whether such a pilot reached the goal, and its advice's loss
    run: Callable[[int, int, np.random.Generator], tuple[float, float]]
    rounds: int
    most: int  # people
    settings: dict[str, Any]
    assumptions: list[str]
    cheap: int = 0  # people × rounds that take as long as a pilot usually does


class Further(NamedTuple):
    """A fitted pilot that goes on."""

    # further rounds, a generator -> the chance of the goal, and the expected loss
    run: Callable[[int, np.random.Generator], tuple[float, float]]
    people: int
    rounds: int  # so far
    assumptions: list[str]
    doubt: str = ""  # why the goal may be out of reach, whatever the fit's model says


class Pilots(NamedTuple):
    goals: dict[str, str]  # in words, the default first
    world: Callable[..., World]  # goal, **assumptions
    further: Callable[[Fit, str], Further]  # with a goal
    unit: str  # what a loss is for
