"""The posterior under a user's own prior: one NUTS chain, which resumes as the data grow."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from numpyro.infer.hmc import hmc

from bayesbandit.core import draws
from bayesbandit.decisions.posterior import Approximation
from bayesbandit.decisions.refresh import Refresh, due, when
from bayesbandit.inference.density import Density, Model
from bayesbandit.inference.sampling import USUAL

_TUNE, _KEEP = 24, 24  # NUTS steps at each refresh


class Chain(NamedTuple):
    centre: Array  # of the model's unconstrained coordinates, under the prior
    spread: Array
    position: Array  # in spreads from the centre
    step_size: Array
    latest: Array  # the draws of the unknown since the last refresh


def nuts_chain(model: Model, site: str, refresh: Refresh, rescaled: bool = False) -> Approximation:
    """Draw the `site` of any NumPyro model of the data.

    If the prior is `rescaled` by the data, the chain's coordinates are rescaled with it.
    """

    def init(data: Any, key: Array) -> Chain:
        density = Density(model, data, passing=True)
        centre, spread = density.frame(draws.jax_key(key))
        start = density.sites(centre)[site]
        latest = jnp.broadcast_to(start, (_KEEP, *start.shape))
        return Chain(centre, spread, jnp.zeros(density.size), jnp.asarray(0.2, float), latest)

    def resume(chain: Chain, data: Any, key: Array) -> Chain:
        density = Density(model, data, passing=True)
        centre, spread = density.frame(jax.random.key(0)) if rescaled else chain[:2]
        start, step = hmc(lambda x: density.potential(centre + spread * x), algo="NUTS")
        state = start(
            (chain.centre + chain.spread * chain.position - centre) / spread,
            0,
            step_size=chain.step_size,
            adapt_step_size=False,
            adapt_mass_matrix=False,
            max_tree_depth=6,
            rng_key=draws.jax_key(key),
        )

        # The step size is tuned by Robbins and Monro's rule. Dual averaging starts from ten times
        # the step size, and so short a run of it ends at one that the chain cannot move with.
        def advance(state: Any, gain: Array) -> tuple[Any, Array]:
            state = step(state)
            size = state.adapt_state.step_size * jnp.exp(gain * (state.accept_prob - USUAL))
            return state._replace(adapt_state=state.adapt_state._replace(step_size=size)), state.z

        gains = jnp.append(jnp.linspace(1, 0, _TUNE), jnp.zeros(_KEEP))
        state, path = jax.lax.scan(advance, state, gains)
        return chain._replace(
            position=(centre + spread * state.z - chain.centre) / chain.spread,
            step_size=state.adapt_state.step_size,
            latest=jax.vmap(lambda x: density.sites(centre + spread * x)[site])(path[_TUNE:]),
        )

    def sample(
        chain: Chain, data: Any, round: Array, key: Array, count: int
    ) -> tuple[Chain, Array, Array]:
        # The chain has a random stream of its own, so that a round's candidates share one run.
        own_key = draws.fold(jax.lax.bitcast_convert_type(chain.centre.sum(), jnp.uint64), round)
        chain = when(due(round, refresh, 4, 1024), lambda: resume(chain, data, own_key), chain)
        first = (draws.uniform(draws.fold(key, 1)) * _KEEP).astype(int)
        return chain, chain.latest.mean(0), chain.latest[(first + jnp.arange(count)) % _KEEP]

    return Approximation(init, sample)
