"""A recharging prior: a play fills customers' cupboards, and demand returns as they empty.

bayesbandit fit recharging LOG --model models/stockpiling.py
"""

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist


def prior(arms: int, steps: int, scale: float) -> jnp.ndarray:
    """Curves [arm, delay], from delay 1. All items are used up at one rate."""
    left = numpyro.sample("stock_left_after_a_round", dist.Beta(4, 2))
    with numpyro.plate("arm", arms):
        rested = numpyro.sample("rested_payoff", dist.LogNormal(jnp.log(scale), 1))
        sated = numpyro.sample("share_sated", dist.Beta(2, 2))
    return rested[:, None] * (1 - sated[:, None] * left ** jnp.arange(steps))
