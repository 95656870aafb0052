"""Partial centring: coordinates in which a hierarchical normal is easy to sample.

The centred form suits data that say much, and the non-centred form data that say little. Given an
approximate likelihood for a site, the sampler can instead move in standard deviations from that
site's approximate posterior mean, which suits both. The prior and the posterior do not change.
"""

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


class ApproximateLikelihood(NamedTuple):
    """A site's likelihood is approximated by a Gaussian, whose mean is score/information."""

    score: Any = 0.0
    information: Any = 0.0


def _partly_centred(
    name: str, mean: Any, sd: Any, likelihood: ApproximateLikelihood | None, events: int
) -> Array:
    """Sample Normal(mean, sd) through a site whose approximate posterior is standard normal."""
    if likelihood is None:
        centre, width = mean, sd
        prior = dist.Normal(np.zeros(jnp.shape(mean)), 1.0, validate_args=False)
    else:
        width = jax.lax.rsqrt(sd**-2 + likelihood.information)
        centre = (mean / sd**2 + likelihood.score) * width**2
        prior = dist.Normal((mean - centre) / width, sd / width, validate_args=False)
    return centre + width * numpyro.sample(name + SUFFIX, prior.to_event(events))


def unwrapped(prior: dist.Distribution) -> dist.Distribution:
    """Give a distribution without the wrappers that only change its shape."""
    while isinstance(prior, dist.Independent | dist.ExpandedDistribution):
        prior = prior.base_dist
    return prior


class PartialCentring(Messenger):
    """This handler moves every normal, log-normal and half-normal site to these coordinates.

    `likelihood_of` approximates a site's likelihood from its name, the values of the sites before
    it, and its shape. With none, the site is non-centred. The sites to `leave` stay as they are.
    Afterwards `values` and `priors` hold each site's value and its distribution.
    """

    def __init__(
        self,
        likelihood_of: Callable[..., ApproximateLikelihood | None] = lambda *_: None,
        leave: Container[str] = (),
    ) -> None:
        self.likelihood_of, self.leave = likelihood_of, leave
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
        likelihood = self.likelihood_of(name, self.values, prior.shape())
        base = unwrapped(prior)
        if type(base) not in (dist.Normal, dist.LogNormal, dist.HalfNormal) or name in self.leave:
            return
        zeros = np.zeros(prior.shape())
        if type(base) is dist.HalfNormal:  # in its log, the upper tail would be a wall
            normal = _partly_centred(name, zeros, 1.0, None, prior.event_dim)
            value = -base.scale * ndtri(ndtr(-normal) / 2)
        else:
            mean, sd = base.loc + zeros, base.scale + zeros
            value = _partly_centred(name, mean, sd, likelihood, prior.event_dim)
        frames = message["cond_indep_stack"]
        message.clear()
        message.update(type="deterministic", name=name, cond_indep_stack=frames)
        message["value"] = jnp.exp(value) if type(base) is dist.LogNormal else value

    def postprocess_message(self, message: dict[str, Any]) -> None:
        if message["type"] in ("sample", "deterministic"):
            self.values[message["name"]] = message["value"]
