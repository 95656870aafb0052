"""Ways to estimate curves, which each family's decision rule turns into learners."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from bayesbandit.core.tally import Tally
from bayesbandit.inference.online import Belief


class Estimator(NamedTuple):
    """A way to score each (arm, step). A family's decision rule turns it into a learner."""

    init: Callable[[Array], Any]  # key
    scores: Callable[[Any, Array, Array], tuple[Any, Any]]  # state, round, key
    add: Callable[[Any, Array, Array, Array], Any]  # state, seen, step, reward


def from_tally(start: Tally, score: Callable[[Tally], Any]) -> Estimator:
    return Estimator(lambda key: start, lambda tally, round, key: (tally, score(tally)), Tally.add)


def fixed(scores: Any) -> Estimator:
    return Estimator(
        lambda key: (), lambda state, round, key: (state, scores), lambda state, *_: state
    )


class Posterior(NamedTuple):
    tally: Tally
    belief: Any


def from_posterior(belief: Belief, start: Tally, scorer: Callable) -> Estimator:
    """`scorer` takes the belief's state, the tally, the round and a key."""

    def scores(state: Posterior, round: Array, key: Array) -> tuple[Posterior, Any]:
        updated, latest = scorer(state.belief, state.tally, round, key)
        return Posterior(state.tally, updated), latest

    def add(state: Posterior, seen: Array, step: Array, reward: Array) -> Posterior:
        return state._replace(tally=state.tally.add(seen, step, reward))

    return Estimator(lambda key: Posterior(start, belief.init(start, key)), scores, add)
