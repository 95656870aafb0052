"""Coordinates in which a hierarchical normal is easy to sample, however much the data say."""

from typing import Any, NamedTuple

import jax
import numpyro
import numpyro.distributions as dist
from jax import Array


class Hint(NamedTuple):
    """Roughly what the data say of each value: it is score/information, with that precision. A
    hint changes the coordinates that the sampler moves in, and never the prior."""

    score: Any = 0.0
    information: Any = 0.0


def steered(name: str, mean: Any, sd: Any, hint: Hint) -> Array:
    """Normal(mean, sd), through a site that is standard normal once the hint is taken in."""
    width = jax.lax.rsqrt(sd**-2 + hint.information)
    centre = (mean / sd**2 + hint.score) * width**2
    return centre + width * numpyro.sample(name, dist.Normal((mean - centre) / width, sd / width))
