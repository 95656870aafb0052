"""Ways to score the options. A family's decision rule turns any of them into a learner."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from bayesbandit.decisions.protocol import Observation


class Estimator(NamedTuple):
    """Three pure functions. `update` takes the sufficient statistics of a round's feedback."""

    init: Callable[[Array], Any]  # key -> state
    scores: Callable[[Any, Observation, Array], tuple[Any, Any]]  # state, ..., key -> state, scores
    update: Callable[[Any, Any], Any]  # state, statistics -> state


def fixed(scores: Any) -> Estimator:
    """Give the same scores for ever, and learn nothing."""
    return Estimator(
        init=lambda key: (),
        scores=lambda state, observation, key: (state, scores),
        update=lambda state, statistics: state,
    )
