"""A play fills customers' cupboards, and demand returns as they empty: as a kernel, which leaves
the levels to the built-in model, and as a whole prior for outcomes that may fall near 0.

bayesbandit fit recharging LOG --shape models/stockpiling.py --shape saturating --shape flat
bayesbandit fit recharging LOG --model models/stockpiling.py
"""

from typing import Any

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist


def kernel(age: jnp.ndarray, rounds_a_pack: Any = (0.3, 4)) -> jnp.ndarray:
    """The share of customers who still have stock, if each bought two packs and a pack lasts for
    an exponential time. The default value is a 90% prior range for its mean."""
    packs_used = age / rounds_a_pack
    return (1 + packs_used) * jnp.exp(-packs_used)


def prior(arms: int, steps: int, scale: float) -> jnp.ndarray:
    """Curves [arm, delay], from delay 1. All items are used up at one rate."""
    left = numpyro.sample("stock_left_after_a_round", dist.Beta(4, 2))
    with numpyro.plate("arm", arms):
        rested = numpyro.sample("rested_payoff", dist.LogNormal(jnp.log(scale), 1))
        sated = numpyro.sample("share_sated", dist.Beta(2, 2))
    return rested[:, None] * (1 - sated[:, None] * left ** jnp.arange(steps))
