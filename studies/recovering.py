"""The simulations of Pike-Burke and Grünewälder, "Recovering Bandits" (NeurIPS 2019), and their
learner."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import expit

from bayesbandit.core import draws
from bayesbandit.decisions.choice import top_k
from bayesbandit.decisions.problem import Instance
from bayesbandit.decisions.protocol import Choice, Learner, Observation
from bayesbandit.decisions.registry import Entry
from bayesbandit.recharging.problem import Known

ARMS, ROUNDS, DELAYS, LENGTH_SCALE = 10, 1_000, np.arange(1, 32), 5


def logistic(rng: np.random.Generator) -> np.ndarray:
    top, slope = rng.uniform(0.1, 1, (2, ARMS, 1))
    return top * expit(slope * (DELAYS - rng.uniform(0.1, 30, (ARMS, 1))))


def peaked(rng: np.random.Generator) -> np.ndarray:
    """They rise and then fall, which no recovery curve of ours does."""
    top, rate = rng.uniform(0.1, 1, (ARMS, 1)), rng.uniform(0.1, 0.8, (ARMS, 1))
    power, u = rng.uniform(2 * rate, 20 * rate), 32 - DELAYS
    return top * (u * rate / power) ** power * np.exp(power - rate * u)


def instance(curves: Any, rng: np.random.Generator) -> Instance:
    known = Known(arms=ARMS, rounds=ROUNDS, noise=0.1, max_delay=len(DELAYS), budget=1)
    return Instance(known, {"payoffs": curves(rng)})


def _theirs(known: Known) -> Learner:
    """Thompson sampling on a Gaussian process for each arm, looking one step ahead."""
    kernel = np.exp(-(((DELAYS[:, None] - DELAYS) / LENGTH_SCALE) ** 2) / 2)
    arms = np.arange(ARMS)

    def act(state: tuple[Array, Array], now: Observation, key: Array) -> Choice:
        (mean, covariance), at = state, now.state - 1
        spread = jnp.sqrt(covariance[arms, at, at].clip(0))
        drawn = mean[arms, at] + spread * draws.normal(key, (ARMS,))
        return Choice(state, top_k(drawn, now.available, 1, draws.fold(key, 1)))

    def update(state: tuple[Array, Array], now: Observation, action: Array, feedback: Any) -> Any:
        (mean, covariance), arm = state, action.argmax()
        row = covariance[arm, (at := now.state[arm] - 1)]
        gain = row / (row[at] + known.noise**2)
        moved = mean.at[arm].add(gain * (feedback.reward[arm] - mean[arm, at]))
        return moved, covariance.at[arm].add(-jnp.outer(gain, row))

    start = np.zeros((ARMS, len(DELAYS))), np.tile(kernel, (ARMS, 1, 1))
    return Learner(lambda key: start, act, update)


THEIRS = Entry(_theirs)
