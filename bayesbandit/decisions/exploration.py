"""How a Bayesian learner explores: by a tempered posterior draw, or by an upper quantile."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from bayesbandit.decisions.posterior import Posterior, State

_QUANTILE_DRAWS = 24

Score = Callable[[Array], Array]  # from one value of the unknown to the options' scores


class Explored(NamedTuple):
    state: State
    scores: Array  # to act on
    mean: Array  # the posterior mean of the unknown


Exploration = Callable[[Posterior, Score, State, Array, Array], Explored]  # ..., round, key


def tempered(temperature: Array | float) -> Exploration:
    """Score one draw, with its distance from the posterior mean scaled by the temperature."""

    def explore(
        posterior: Posterior, score: Score, state: State, round: Array, key: Array
    ) -> Explored:
        state, mean, [draw] = posterior.sample(state, round, key, 1)
        return Explored(state, score(mean + temperature * (draw - mean)), mean)

    return explore


class Schedule(NamedTuple):
    """The constants of `by_horizon`."""

    scale: float  # of the temperature
    stretch: float  # of the rounds that are left
    optimistic: bool  # whether a draw below the mean counts as one above it


def by_horizon(schedule: Schedule, rounds: int, noise: Callable[[State], Any]) -> Exploration:
    """Score one draw, with a temperature for each score that depends on the rounds that are left.

    The temperature grows with how well those rounds could test the draw's distance from the mean,
    as in Lai's (1987) bound for a finite horizon, and is 0 where they could not. `noise` gives the
    standard error of what one round tells of a score. Past the horizon, as many rounds are taken
    to be left as it has been overrun by.
    """

    def explore(
        posterior: Posterior, score: Score, state: State, round: Array, key: Array
    ) -> Explored:
        state, mean, [draw] = posterior.sample(state, round, key, 1)
        expected = score(mean)
        distance = score(draw) - expected
        rounds_left = jnp.maximum(jnp.abs(rounds - round), rounds / 20)
        information = schedule.stretch * rounds_left * (distance / noise(state)) ** 2
        log_information = jnp.log(information.astype(jnp.float32).clip(1, 1e30))
        temperature = schedule.scale * jnp.sqrt(log_information)
        if schedule.optimistic:
            distance = jnp.abs(distance)
        return Explored(state, expected + temperature * distance, mean)

    return explore


def upper_quantile(quantile: Array | float, exploration: Array | float) -> Exploration:
    """Take a posterior quantile of each score, by a normal approximation about the mean's score."""

    def explore(
        posterior: Posterior, score: Score, state: State, round: Array, key: Array
    ) -> Explored:
        state, mean, draws = posterior.sample(state, round, key, _QUANTILE_DRAWS)
        scores = jax.vmap(score)(jnp.concatenate([mean[None], draws]))
        deviations = exploration * jax.scipy.special.ndtri(jnp.asarray(quantile, float))
        return Explored(state, scores[0] + deviations * scores[1:].std(0, ddof=1), mean)

    return explore
