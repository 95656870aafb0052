"""The one protocol of a posterior that can be updated with data and sampled from.

The unknown is a set of curves or of transition matrices. A posterior starts from the prior or
from a fit, and its functions are pure JAX, so they can run inside a compiled rollout.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from bayesbandit.decisions.forgetting import faded, scaled


class Approximation(NamedTuple):
    """A way to draw from a posterior, given all the data so far.

    It may keep a state of its own between draws, such as a mode or a Markov chain's position.
    """

    init: Callable[[Any, Array], Any]  # data, key -> state
    # state, data, round, key, count -> state, the posterior mean, and `count` draws
    sample: Callable[[Any, Any, Array, Array, int], tuple[Any, Array, Array]]


class State(NamedTuple):
    """All that a posterior has learned."""

    statistics: Any  # sufficient for the data so far; those of two data sets add up with `+`
    approximation: Any

    def faded(self, share: Any) -> "State":
        return State(scaled(self.statistics, share), faded(self.approximation, share))


class Sample(NamedTuple):
    state: State
    mean: Array
    draws: Array  # [draw, ...]


class Posterior(NamedTuple):
    """A posterior over one family's unknown. Each family builds its own from what is `known`."""

    approximation: Approximation
    statistics: Any  # to start from
    as_data: Callable[[Any], Any] = lambda statistics: statistics  # for the approximation

    def init(self, key: Array) -> State:
        """Give the state before any update."""
        return State(self.statistics, self.approximation.init(self.as_data(self.statistics), key))

    def update(self, state: State, statistics: Any) -> State:
        """Condition on more data, given as their sufficient statistics."""
        return state._replace(statistics=state.statistics + statistics)

    def sample(self, state: State, round: Array, key: Array, count: int) -> Sample:
        """Give the posterior mean of the unknown in this round, and `count` draws of it.

        An approximation that iterates takes one step in each call, so after a large update it
        needs several calls to settle.
        """
        data = self.as_data(state.statistics)
        moved, mean, draws = self.approximation.sample(state.approximation, data, round, key, count)
        return Sample(state._replace(approximation=moved), mean, draws)
