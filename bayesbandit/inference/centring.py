"""Coordinates in which a hierarchical normal is easy to sample, however much the data say."""

from collections.abc import Callable, Container
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from jax.scipy.special import ndtr, ndtri
from numpyro.primitives import Messenger

SUFFIX = "_standardised"  # of the sites that the sampler moves in
LOG_PRIOR = "_log_prior_"  # begins the names of sites that hold another's log prior density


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


def unwrapped(prior: dist.Distribution) -> dist.Distribution:
    while isinstance(prior, dist.Independent | dist.ExpandedDistribution):
        prior = prior.base_dist
    return prior


class Steered(Messenger):
    """A handler that moves every normal, log-normal and half-normal site to these coordinates.

    `hint` gives the hint for a site from its name, the values of the sites before it, and its
    shape. With none, the model is non-centred. The sites to `leave` stay as they are. Afterwards
    `values` and `priors` hold each site's value and its distribution.
    """

    def __init__(
        self, hint: Callable[..., Hint | None] = lambda *_: None, leave: Container[str] = ()
    ) -> None:
        self.hint, self.leave = hint, leave
        self.values: dict[str, Array] = {}
        self.priors: dict[str, dist.Distribution] = {}
        super().__init__()

    def __enter__(self) -> Self:
        super().__enter__()
        return self

    def process_message(self, message: dict[str, Any]) -> None:
        name = message.get("name") or ""
        if message["type"] != "sample" or message["is_observed"] or name.endswith(SUFFIX):
            return
        self.priors[name] = prior = message["fn"]
        hint, base = self.hint(name, self.values, prior.shape()), unwrapped(prior)
        if type(base) not in (dist.Normal, dist.LogNormal, dist.HalfNormal) or name in self.leave:
            return
        zeros = np.zeros(prior.shape())
        if type(base) is dist.HalfNormal:  # in its log, the upper tail would be a wall
            normal = steered(name + SUFFIX, zeros, 1.0, None, prior.event_dim)
            value = -base.scale * ndtri(ndtr(-normal) / 2)
        else:
            mean, sd = base.loc + zeros, base.scale + zeros
            value = steered(name + SUFFIX, mean, sd, hint, prior.event_dim)
        frames = message["cond_indep_stack"]
        message.clear()
        message.update(type="deterministic", name=name, cond_indep_stack=frames)
        message["value"] = jnp.exp(value) if type(base) is dist.LogNormal else value

    def postprocess_message(self, message: dict[str, Any]) -> None:
        if message["type"] in ("sample", "deterministic"):
            self.values[message["name"]] = message["value"]
