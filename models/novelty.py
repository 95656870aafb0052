"""A nudging prior: a novelty bump that fades fast, on top of a habit effect that fades slowly.

bayesbandit fit nudging LOG --model models/novelty.py
"""

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist


def prior(arms: int, steps: int, scale: float) -> jnp.ndarray:
    """Curves [arm, age] in the outcome's units. `scale` is the outcome's typical size."""
    age = jnp.arange(steps)
    fast = numpyro.sample("novelty_half_life", dist.LogNormal(jnp.log(2.0), 0.5))
    with numpyro.plate("arm", arms):
        novelty = numpyro.sample("novelty", dist.HalfNormal(scale / 2))
        habit = numpyro.sample("habit", dist.Normal(0, scale))
        slow = numpyro.sample("habit_half_life", dist.LogNormal(jnp.log(steps), 0.7))
    return novelty[:, None] * 0.5 ** (age / fast) + habit[:, None] * 0.5 ** (age / slow[:, None])
