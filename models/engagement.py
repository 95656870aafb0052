"""A restless prior: each person has one trait, engagement, which lifts all of their chances.

bayesbandit fit restless LOG --model models/engagement.py
"""

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist


def prior(arms: int, states: int) -> jnp.ndarray:
    """Transitions [arm, state, action, next_state]. States are in order of reward."""
    base = numpyro.sample("base", dist.ZeroSumNormal(1.5, (states,)).expand([states]))
    effect = numpyro.sample("effect_of_acting", dist.Normal(0.5, 1))
    spread = numpyro.sample("spread_of_engagement", dist.LogNormal(-0.5, 0.5))
    with numpyro.plate("arm", arms):
        engagement = spread * numpyro.sample("engagement", dist.Normal(0, 1))
        response = effect + 0.5 * numpyro.sample("response", dist.Normal(0, 1))
    push = jnp.stack([engagement, engagement + response], -1)  # [arm, action]
    upward = jnp.linspace(0, 1, states)
    return jax.nn.softmax(base[:, None, :] + push[:, None, :, None] * upward)
