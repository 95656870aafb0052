"""Coordinates in which a hierarchical normal is easy to sample, however much the data say."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array


class Hint(NamedTuple):
    """Roughly what the data say of each value: it is score/information, with that precision. A
    hint changes the coordinates that the sampler moves in, and never the prior."""

    score: Any = 0.0
    information: Any = 0.0


def steered(name: str, mean: Any, sd: Any, hint: Hint | None, event_axes: int = 0) -> Array:
    """Normal(mean, sd), through a site that is standard normal once the hint is taken in."""
    if hint is None:
        centre, width, prior = mean, sd, (np.zeros(jnp.shape(mean)), 1.0)
    else:
        width = jax.lax.rsqrt(sd**-2 + hint.information)
        centre = (mean / sd**2 + hint.score) * width**2
        prior = (mean - centre) / width, sd / width
    standardised = dist.Normal(*prior, validate_args=False).to_event(event_axes)
    return centre + width * numpyro.sample(name, standardised)


class Knees(NamedTuple):
    """Roughly what the data say of some variances, each with the others held still."""

    value: Any
    width: Any


def straightened(log_variance: Array, knees: Knees) -> tuple[Array, Array]:
    """What to add to logs of variances, so that each variance follows its coordinate in a straight
    line once it is above its width; and the log of that map's derivative.

    Data may pin down a sum of variances and not its parts. In logs that ridge is curved, and a
    sampler falls off it.
    """
    at = knees.value / knees.width
    start, rate = at + jnp.log(-jnp.expm1(-at)), at / -jnp.expm1(-at)
    u = start + rate * (log_variance - jnp.log(knees.value))
    log_softplus = jnp.log(jax.nn.softplus(u.clip(-30))) + (u + 30).clip(max=0)
    moves = jnp.log(knees.width) + log_softplus - log_variance
    return moves, jnp.log(rate) + jax.nn.log_sigmoid(u) - log_softplus
