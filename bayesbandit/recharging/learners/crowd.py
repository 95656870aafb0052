"""The rule of `replanning`, with the index planner, for many people at once."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bayesbandit.core.compiling import hasty
from bayesbandit.curves.learning.crowd import Context, Crowds, Offer, Scores
from bayesbandit.recharging.learners import thompson
from bayesbandit.recharging.planning.planners import eager_index, patient
from bayesbandit.recharging.problem import Known


def _priorities(mean: Array, draws: Array, least: Any) -> Array:
    """[draw, arm, delay]. A draw below 0 empties a slot only where a loss is expected."""

    def one(curves: Array) -> Array:
        plan = eager_index(jnp.where(mean < 0, curves, curves.clip(least)), None, curves)
        return patient(plan, mean.clip(0)).priority

    return jax.vmap(one)(draws)


def _scores(known: Known, mean: np.ndarray, draws: np.ndarray, context: Context) -> Scores:
    table = np.asarray(hasty(_priorities, 0)(mean, draws, 1e-9 * float(known.scale)))
    longest, first = known.max_delay, np.arange(known.arms) * known.max_delay

    def offer(step: np.ndarray, exposure: np.ndarray, available: np.ndarray) -> Offer:
        delay = np.where(step < 0, longest, step.clip(1, longest))
        row = first + delay - 1
        columns = {"delay": delay, "payoff": mean.ravel()[row]}
        return Offer(row, np.where(available, 0, -np.inf), available, columns)

    return Scores(table.reshape(len(draws), -1).T, offer)


CROWDS = Crowds(
    step="delay",
    first=1,
    complete=True,
    scores=_scores,
    actions=lambda known: [],
    born=lambda known: np.ones(known.arms, bool),
    belief=lambda known, given: thompson.belief_of(known, given.get("model"), given["refresh"]),
    temperature=thompson.TEMPERATURE,
)
