"""Posteriors that a learner carries through a rollout, and the two ways to act on them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from numpyro.infer.hmc import hmc

from bayesbandit.core import draws
from bayesbandit.decisions.refresh import Refresh, due, when
from bayesbandit.inference.density import Density, Model

_TUNE, _KEEP = 24, 24  # NUTS steps at each refresh
_QUANTILE_DRAWS = 24


class Belief(NamedTuple):
    """`sample(state, statistics, round, key, count)` returns the new state, the posterior mean
    of the unknown, and `count` posterior draws of it."""

    init: Callable[[Any, Array], Any]  # statistics, key
    sample: Callable[[Any, Any, Array, Array, int], tuple[Any, Array, Array]]


class Scored(NamedTuple):
    state: Any  # the belief's
    scores: Array  # to act on
    mean: Array  # of the unknown


# belief, a function that scores one value of the unknown, its state, statistics, round, key
Rule = Callable[[Belief, Callable[[Array], Array], Any, Any, Array, Array], Scored]


def tempered(temperature: Array | float) -> Rule:
    """The score of one draw, whose distance from the posterior mean is scaled."""

    def rule(
        belief: Belief, score: Callable, state: Any, statistics: Any, round: Array, key: Array
    ) -> Scored:
        state, mean, drawn = belief.sample(state, statistics, round, key, 1)
        return Scored(state, score(mean + temperature * (drawn[0] - mean)), mean)

    return rule


class Outlook(NamedTuple):
    """The constants of `far_sighted`."""

    eagerness: float
    stretch: float
    upward: bool  # whether a draw below the mean counts as one above it


def far_sighted(outlook: Outlook, rounds: int, noise: Callable[[Any], Any]) -> Rule:
    """Like `tempered`, with a temperature for each score. It grows with how well the rounds left
    could test the draw's distance from the mean, as in Lai's (1987) bound for a finite horizon, and
    is 0 where they could not.

    From the statistics, `noise` gives the error of what one round tells of a score. Past the
    horizon, as many rounds are taken to be left as it has been overrun by.
    """

    def rule(
        belief: Belief, score: Callable, state: Any, statistics: Any, round: Array, key: Array
    ) -> Scored:
        state, mean, drawn = belief.sample(state, statistics, round, key, 1)
        expected, left = score(mean), jnp.maximum(jnp.abs(rounds - round), rounds / 20)
        distance = score(drawn[0]) - expected
        power = outlook.stretch * left * (distance / noise(statistics)) ** 2
        temperature = outlook.eagerness * jnp.sqrt(jnp.log(power.astype(jnp.float32).clip(1, 1e30)))
        distance = jnp.abs(distance) if outlook.upward else distance
        return Scored(state, expected + temperature * distance, mean)

    return rule


def upper_quantile(quantile: Array | float, exploration: Array | float) -> Rule:
    """A posterior quantile of the score, by a normal approximation about its value at the mean."""

    def rule(
        belief: Belief, score: Callable, state: Any, statistics: Any, round: Array, key: Array
    ) -> Scored:
        state, mean, drawn = belief.sample(state, statistics, round, key, _QUANTILE_DRAWS)
        scores = jax.vmap(score)(jnp.concatenate([mean[None], drawn]))
        reach = exploration * jax.scipy.special.ndtri(jnp.asarray(quantile, float))
        return Scored(state, scores[0] + reach * scores[1:].std(0, ddof=1), mean)

    return rule


class Chain(NamedTuple):
    centre: Array
    spread: Array
    position: Array  # in spreads from the centre
    step_size: Array
    pool: Array  # the latest draws of the unknown


def mcmc_belief(model: Model, site: str, refresh: Refresh, rescaled: bool = False) -> Belief:
    """Any NumPyro model, by one NUTS chain that resumes on the new statistics at each refresh. If
    its prior is `rescaled` by the statistics, the chain's steps follow."""

    def init(statistics: Any, key: Array) -> Chain:
        density = Density(model, statistics, passing=True)
        centre, spread = density.frame(draws.jax_key(key))
        start = density.sites(centre)[site]
        pool = jnp.broadcast_to(start, (_KEEP, *start.shape))
        return Chain(centre, spread, jnp.zeros(density.size), jnp.asarray(0.2, float), pool)

    def resume(chain: Chain, statistics: Any, key: Array) -> Chain:
        density = Density(model, statistics, passing=True)
        centre, spread = density.frame(jax.random.key(0)) if rescaled else chain[:2]
        start, step = hmc(lambda x: density.potential(centre + spread * x), algo="NUTS")
        state = start(
            (chain.centre + chain.spread * chain.position - centre) / spread,
            _TUNE,
            step_size=chain.step_size,
            adapt_mass_matrix=False,
            max_tree_depth=6,
            rng_key=draws.jax_key(key),
        )

        def advance(state: Any, _: None) -> tuple[Any, Array]:
            state = step(state)
            return state, state.z

        state, path = jax.lax.scan(advance, state, length=_TUNE + _KEEP)
        pool = jax.vmap(lambda x: density.sites(centre + spread * x)[site])(path[_TUNE:])
        position = (centre + spread * state.z - chain.centre) / chain.spread
        return chain._replace(position=position, step_size=state.adapt_state.step_size, pool=pool)

    def sample(
        chain: Chain, statistics: Any, round: Array, key: Array, count: int
    ) -> tuple[Chain, Array, Array]:
        # The chain has a stream of its own, so that a round's candidates share one run of it.
        own = draws.fold(jax.lax.bitcast_convert_type(chain.centre.sum(), jnp.uint64), round)
        chain = when(due(round, refresh, 4, 1024), lambda: resume(chain, statistics, own), chain)
        first = (draws.uniform(draws.fold(key, 1)) * _KEEP).astype(int)
        return chain, chain.pool.mean(0), chain.pool[(first + jnp.arange(count)) % _KEEP]

    return Belief(init, sample)
