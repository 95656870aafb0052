"""Posteriors that are told a generator's own prior, as yardsticks for the learners' posteriors."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.stats import norm
from scipy.linalg import block_diag

from bayesbandit.core import draws, linalg
from bayesbandit.decisions.exploration import Exploration
from bayesbandit.decisions.posterior import Approximation, Posterior
from bayesbandit.decisions.protocol import Choice, Learner, Observation
from bayesbandit.restless.learners.ranking import act_on_top
from bayesbandit.restless.problem import Known, index_of
from studies import bcor


def on_a_sample(sample: np.ndarray, log_likelihood: Callable[[Any], Array]) -> Approximation:
    """Weigh a `sample` of one arm's unknown from its prior, by each arm's likelihood [arm, draw]."""

    def weighed(state: tuple, data: Any, round: Array, key: Array, count: int) -> tuple:
        chances = jax.nn.softmax(log_likelihood(data).astype(jnp.float32))
        at = draws.uniform(key, (len(chances), count)).astype(jnp.float32)
        picked = jax.vmap(jnp.searchsorted)(chances.cumsum(1), at).clip(max=len(sample) - 1)
        return state, jnp.tensordot(chances, sample, 1), jnp.asarray(sample)[picked.T]

    return Approximation(lambda data, key: (), weighed)


class Beliefs(NamedTuple):
    """These are what a probit regression of the BCoR world is told. Each is true by default."""

    drift: bool = True  # the form of the drift; if not, there is taken to be none
    levels: bool = True  # that every cell's intercept is 0 in the first round
    shared: bool = True  # that the four cells share most of their covariates' weights

    @property
    def covariance(self) -> np.ndarray:
        own, shared = bcor.OWN**2 * np.eye(4), bcor.SHARED**2 * np.ones((4, 4))
        # Untold, the two states' weights are unrelated, and acting changes each by much. These are
        # the learners' own standard deviations, in probits.
        by_state = np.kron(np.eye(2), np.ones((2, 2)))
        acting = np.diag([0.0, 1, 0, 1])
        weights = own + shared if self.shared else (0.4**2 * by_state + 0.3**2 * acting) / 1.7**2
        both = np.kron(np.ones((2, 2)), np.diag([0.0, 1]))
        levels = (1.5**2 * by_state + 0.8**2 * both + 0.35**2 * acting) / 1.7**2
        return block_diag(
            np.kron(weights, np.eye(4)),
            (bcor.DRIFT**2 if self.drift else 1e-8) * np.eye(12),
            1e-8 * np.eye(4) if self.levels else levels,
        )


def regression(beliefs: Beliefs, explore: Exploration, known: Known) -> Learner:
    """Run `bcor.THEIRS` with other beliefs, and another way to explore."""

    def design(round: Array, cell: Array) -> Array:
        one, time = jax.nn.one_hot(cell, 4)[..., None], jnp.asarray(bcor.BASIS)[round]
        parts = one * known.covariates[:, None], one * time, one
        return jnp.hstack([each.reshape(known.arms, -1) for each in parts]) / np.hypot(
            1, bcor.PERSON
        )

    def sample(state: tuple, gaussian: tuple, round: Array, key: Array, count: int) -> tuple:
        mean, precision = gaussian
        drawn = mean + draws.normal(key, (count, len(mean))) @ linalg.inverse_root(precision).T
        cells = jnp.stack([design(round, jnp.full(known.arms, cell)) for cell in range(4)], 1)
        return (
            state,
            bcor.rows(norm.cdf(cells @ mean)),
            bcor.rows(norm.cdf(jnp.einsum("acf,df->dac", cells, drawn))),
        )

    prior = jnp.zeros(32), jnp.asarray(np.linalg.inv(beliefs.covariance))
    posterior = Posterior(Approximation(lambda data, key: (), sample), prior)

    def act(state: Any, now: Observation, key: Array) -> Choice:
        explored = explore(posterior, lambda p: index_of(known, p, 0), state, now.round, key)
        return Choice(state, act_on_top(known, explored.scores, now, key))

    def update(state: Any, now: Observation, action: Array, feedback: Any) -> Any:
        signed = (2 * feedback.next_state[:, None] - 1) * design(now.round, 2 * now.state + action)
        return state._replace(statistics=bcor.updated(state.statistics, signed))

    return Learner(posterior.init, act, update)
