"""The model of how the truth has moved since an earlier fit, which makes that fit a prior."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpyro
from numpyro.distributions import Distribution, LogNormal, Normal

from bayesbandit.models.priors import Multiple, WithPriors

MOVED = Multiple(median=0.15, log_sd=1.5)  # of the size of the earlier curves
HALF_LIFE_MOVED = Multiple(median=0.4, log_sd=1.0)  # on the log scale
AFRESH = 0.3  # the probability that the chance of a flat curve goes back to a half
CARRIED = "start", "lasting", "half_life"  # the parameters whose priors it gives


class MeanAndSd(NamedTuple):
    """These summarise a parameter's earlier posterior, for each arm."""

    mean: Any
    sd: Any


class Earlier(NamedTuple):
    """An earlier fit is carried over as these summaries of its posterior."""

    start: MeanAndSd
    lasting: MeanAndSd | None  # a flat curve has none of its own
    log_half_life: MeanAndSd
    size: Any  # of its curves


def carried_over(earlier: Earlier) -> dict[str, Distribution]:
    """Widen the earlier posteriors by how far the truth has moved, which the fit learns."""
    moved = numpyro.sample("moved", MOVED.of(earlier.size))
    half_life_moved = numpyro.sample("half_life_moved", HALF_LIFE_MOVED.of(1.0))
    start, lasting, log_half_life, _ = earlier
    priors = {
        "start": Normal(start.mean, jnp.hypot(start.sd, moved)),
        "half_life": LogNormal(log_half_life.mean, jnp.hypot(log_half_life.sd, half_life_moved)),
    }
    if lasting is not None:
        priors["lasting"] = Normal(lasting.mean, jnp.hypot(lasting.sd, moved))
    return priors


class Priors(NamedTuple):
    """These replace the priors of the model of transitions."""

    given: Mapping[str, Distribution]  # by the user, which come first
    earlier: Mapping[str, MeanAndSd]  # in log-odds; for a spread, of its log

    @property
    def informed(self) -> bool:
        return bool(self.given or self.earlier)

    def replacing(self) -> WithPriors:
        """Make the handler. It widens the earlier posteriors by how far the truth has moved."""
        carried = {}
        if self.earlier:
            moved = numpyro.sample("moved", self.given.get("moved", MOVED.of(1.0)))
            for name, (mean, sd) in self.earlier.items():
                family = LogNormal if name.endswith("_spread") else Normal
                carried[name] = family(mean, jnp.hypot(sd, moved))
        return WithPriors(carried | dict(self.given))
