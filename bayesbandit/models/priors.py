"""Ways to state a prior, to pool it over arms, and to replace it."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from numpyro.primitives import Messenger
from scipy.special import ndtri

Z90 = float(ndtri(0.95))  # a 90% range reaches this many standard deviations from its middle
SHARED = 0.5  # the share of a pooled parameter's prior variance that all arms have in common


class Multiple(NamedTuple):
    """This log-normal prior says how many times another quantity something is."""

    median: float
    log_sd: float

    def of(self, quantity: Any) -> dist.LogNormal:
        return dist.LogNormal(math.log(self.median) + jnp.log(quantity), self.log_sd)


def from_range(low: Any, high: Any, positive: bool) -> dist.Distribution:
    """Give the normal distribution, or the log-normal, that has this central 90% range."""
    if positive:
        return dist.LogNormal(np.log(low * high) / 2, np.log(high / low) / (2 * Z90))
    return dist.Normal(np.add(low, high) / 2, np.subtract(high, low) / (2 * Z90))


def pooled(name: str, prior: dist.Distribution, arms: Any) -> Array:
    """Draw one value for each arm of the plate `arms`, each with this prior.

    Under a normal or a log-normal prior the values lie about a typical one, so that arms learn
    from each other. Under any other prior they are independent.
    """
    family = type(prior)
    if family in (dist.Normal, dist.LogNormal):
        typical_prior = family(prior.loc, prior.scale * math.sqrt(SHARED))
        typical = numpyro.sample(f"typical_{name}", typical_prior.to_event(len(prior.batch_shape)))
        centre = jnp.log(typical) if family is dist.LogNormal else typical
        prior = family(centre, prior.scale * math.sqrt(1 - SHARED))
    with arms:
        return numpyro.sample(name, prior.to_event(len(prior.batch_shape)))


class WithPriors(Messenger):
    """This handler gives the named sites other priors than the model states."""

    def __init__(self, priors: Mapping[str, dist.Distribution]) -> None:
        self.priors = priors
        super().__init__()

    def process_message(self, message: dict[str, Any]) -> None:
        if message["type"] == "sample" and message["name"] in self.priors:
            stated, given = message["fn"], self.priors[message["name"]]
            event_axes = stated.event_dim - given.event_dim
            shape = stated.shape()[: len(stated.batch_shape) + event_axes]
            message["fn"] = given.expand(shape).to_event(event_axes)
