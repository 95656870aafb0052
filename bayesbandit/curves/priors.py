"""The built-in prior over curves [arm, step], for rewards whose size is about 1."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array

from bayesbandit.core.precision import float64
from bayesbandit.curves import shapes

SHARED = 0.5  # the correlation of two arms' shape coordinates
SPREAD = (math.log(0.25), 0.7)  # the log-normal prior on how far heights differ between arms


def kernel(remaining: Array, plateau: Array, rising: bool) -> Array:
    """A curve of height 1. `plateau`, a standard normal, sets the share at its low end."""
    low = jax.scipy.special.ndtr(plateau - 0.8)[..., None]
    return low + (1 - low) * (1 - remaining if rising else remaining)


def _correlated(name: str, arms: int, size: int) -> Array:
    typical = numpyro.sample(f"typical_{name}", dist.Normal(0, SHARED**0.5).expand([size]))
    return numpyro.sample(name, dist.Normal(typical, (1 - SHARED) ** 0.5).expand([arms, size]))


def _pooled(name: str, information: Array, median: float, log_sd: float, shift: Any = 0) -> Array:
    """value[arm] ~ Normal(typical + shift, spread), with typical ~ Normal(0, 1).

    `information`, roughly the precision that an arm's data give its value, changes only the
    coordinates that NUTS moves in: non-centred where it is 0, and centred where it is large.
    """
    typical = numpyro.sample(f"typical_{name}", dist.Normal(0, 1)) + shift
    spread = jnp.exp(median + log_sd * numpyro.sample(f"spread_{name}", dist.Normal(0, 1)))
    stretch = jnp.sqrt((1 + information * spread**2) / (1 + information))
    centre = typical * information / (information + math.exp(-2 * median))
    return (
        typical + spread * (numpyro.sample(name, dist.Normal(centre, stretch)) - centre) / stretch
    )


@dataclasses.dataclass(frozen=True)
class CurvePrior:
    """Anchored curves are height × kernel, so 0 means no effect. The others have a level of
    their own, for outcomes that include an unknown baseline."""

    rising: bool
    anchored: bool

    def __call__(
        self,
        arms: int,
        steps: int,
        shape: str | Array,
        features: Any = None,
        information: Any = 0.0,
    ) -> Array:
        """`information` is the precision of each arm's mean reward. It only helps the sampler."""
        information = jnp.broadcast_to(information, arms)
        pace, bend, plateau = _correlated("form", arms, 3).T
        if isinstance(shape, str) and shape == "monotone":
            remaining = shapes.free_remaining(1.2 * _correlated("drops", arms, steps - 1))
        else:
            remaining = shapes.remaining(shape, steps, pace, bend)
        shift: Array | float = 0
        if features is not None:
            weights = dist.Normal(0, 1).expand([features.shape[1]])
            shift = features @ numpyro.sample("typical_weights", weights)
        if self.anchored:
            height = _pooled("height", information / 10, *SPREAD, shift)
            return height[:, None] * kernel(remaining, plateau, self.rising)
        level = _pooled("level", information, math.log(0.5), 0.7)
        if self.rising:  # recovery cannot be negative
            change = -jax.nn.softplus(2 * _pooled("rise", information / 50, math.log(0.4), 0.4)) / 2
        else:
            change = _pooled("height", information / 10, *SPREAD)
        return level[:, None] + change[:, None] * (remaining - remaining.mean(1, keepdims=True))


@float64
def draw_curves(prior: CurvePrior, arms: int, steps: int, shape: str, seed: int) -> np.ndarray:
    """One draw of the prior, for the simulator."""
    return np.asarray(numpyro.handlers.seed(prior, seed)(arms, steps, shape))
