"""Exploring by the knowledge gradient, which knows the horizon and has no tuned constant.

An option is tried m times, and then kept for the rest of the horizon only if it still looks better
than a rival. The rule takes the best m, as Frazier and Powell's KG(*) does.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import stats

from bayesbandit.decisions.exploration import Exploration, Explored, Score
from bayesbandit.decisions.posterior import Posterior, State

_DRAWS = 16  # from which a score's standard deviation is estimated
_SHARES = 2.0 ** -np.arange(1, 14)  # of the rounds that are left: the trials that are weighed

# With a standard normal gain, z = odds × E[(gain − z)⁺] is the price at which a trial breaks even.
_Z = np.linspace(1e-4, 5, 500)
_LOG_ODDS = np.log(_Z / (stats.norm.pdf(_Z) - _Z * stats.norm.sf(_Z)))


def _spread_after(trials: Array, sd: Array, noise: Any) -> Array:
    """Give the standard deviation of the change in a posterior mean that so many trials bring."""
    return sd**2 * jax.lax.rsqrt(sd**2 + noise**2 / trials)


def index_bonus(sd: Array, noise: Any, left: Any) -> Array:
    """Give how much more than its mean a sure rival must pay, for no trial to be worth making.

    That is the knowledge-gradient index of Edwards, Fearnhead and Glazebrook (2017).
    """
    trials = jnp.maximum(left * _SHARES, 1)
    odds = (left - trials).clip(1e-9) / trials
    prices = jnp.interp(jnp.log(odds), _LOG_ODDS, _Z)
    return (prices * _spread_after(trials, sd[..., None], noise)).max(-1)


def by_knowledge_gradient(
    plays_left: Callable[[Array], Any], noise: Callable[[State], Any]
) -> Exploration:
    """Add the index's bonus to each mean score. `noise` is that of one trial."""

    def explore(
        posterior: Posterior, score: Score, state: State, round: Array, key: Array
    ) -> Explored:
        state, mean, draws = posterior.sample(state, round, key, _DRAWS)
        expected = score(mean)
        sd = jnp.sqrt(((jax.vmap(score)(draws) - expected) ** 2).mean(0))
        return Explored(state, expected + index_bonus(sd, noise(state), plays_left(round)), mean)

    return explore
