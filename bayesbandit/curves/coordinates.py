"""Coordinates in which the posterior of a curve model is close to a standard normal.

Given the scales and the kernel's parameters, the rest of the model is linear and Gaussian. So each
of those sites has a known normal posterior, given the sites before it and with the later ones
integrated out. The sampler moves in standard deviations from that posterior's mean, which removes
the funnels of a hierarchical model however much or little the data say.

This is a reparameterisation. It changes neither the prior nor the posterior, so a rough guess here
costs only speed. It ignores the correlation of errors between arms.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array
from numpyro.primitives import Messenger

from bayesbandit.inference.steering import Hint, steered
from bayesbandit.models.curves import KEPT, SLIGHT, SLIGHT_OUTCOME, Pilot, Shape

SUFFIX = "_standardised"  # of the sites that the sampler moves in
_SPREADS = "start_spread", "change_spread", "typical_change"


class Guide(NamedTuple):
    """What the data say, in each arm's whitened summaries. With `trust` 0 they are ignored, and
    every coordinate is standard normal under the prior."""

    gains: Any  # [arm, wave]: how far a wave of height 1 moves its own summary, and no other
    sharpness: Any  # [arm]: roughly, the information about the log of its half-life
    level: Any  # roughly, the typical height of the curves
    trust: Any = 1.0


class _Quadratic(NamedTuple):
    """A Gaussian log likelihood of two coefficients: the precision matrix, and the scores."""

    first: Array
    cross: Array
    second: Array
    first_score: Array
    second_score: Array

    def swapped(self) -> "_Quadratic":
        return _Quadratic(self.second, self.cross, self.first, self.second_score, self.first_score)

    def blurred(self, mean: Any, sd: Any) -> "_Quadratic":
        """The likelihood once a normal variable has been added to the second coefficient."""
        first_score = self.first_score - mean * self.cross
        second_score = self.second_score - mean * self.second
        shrinkage = 1 / (1 + sd**2 * self.second)
        leak = sd**2 * shrinkage * self.cross
        return _Quadratic(
            jnp.maximum(self.first - leak * self.cross, 0),
            shrinkage * self.cross,
            shrinkage * self.second,
            first_score - leak * second_score,
            shrinkage * second_score,
        )


def _unwrapped(prior: dist.Distribution) -> dist.Distribution:
    while isinstance(prior, dist.Independent | dist.ExpandedDistribution):
        prior = prior.base_dist
    return prior


class Standardised(Messenger):
    """A handler that moves every normal and log-normal site of a curve model to these coordinates.

    `given` are the priors that replace the model's own. Afterwards `values` and `priors` hold each
    site's value and its distribution.
    """

    def __init__(
        self, shape: Shape, pilot: Pilot, guide: Guide, given: Mapping[str, dist.Distribution]
    ) -> None:
        self.shape, self.pilot, self.guide, self.given = shape, pilot, guide, given
        self.values: dict[str, Array] = {}
        self.priors: dict[str, dist.Distribution] = {}
        super().__init__()

    def __enter__(self) -> "Standardised":
        super().__enter__()
        return self

    def process_message(self, message: dict[str, Any]) -> None:
        name = message.get("name") or ""
        if message["type"] != "sample" or message["is_observed"] or name.endswith(SUFFIX):
            return
        self.priors[name] = prior = message["fn"]
        if name == "typical_start":
            self._integrate_out()
        base = _unwrapped(prior)
        if type(base) not in (dist.Normal, dist.LogNormal):
            return
        mean, sd = (jnp.broadcast_to(each, prior.shape()) for each in (base.loc, base.scale))
        positive = type(base) is dist.LogNormal
        hint = self._of_a_scale(name) if positive else self._of_a_height(name)
        value = steered(name + SUFFIX, mean, sd, hint, prior.event_dim)
        frames = message["cond_indep_stack"]
        message.clear()
        message.update(type="deterministic", name=name, cond_indep_stack=frames)
        message["value"] = jnp.exp(value) if positive else value

    def postprocess_message(self, message: dict[str, Any]) -> None:
        if message["type"] in ("sample", "deterministic"):
            self.values[message["name"]] = message["value"]

    def _of_a_scale(self, name: str) -> Hint | None:
        """A scale that the data pin down is best sampled as itself, and not as a multiple."""
        if name in _SPREADS and name not in self.given:
            information = self.guide.trust * (self.pilot.observed.seen.sum() - 1) / 2
            if name != "start_spread":
                information *= 1 - self.shape.flat
            return Hint(information * jnp.log(self.pilot.sd / 10), information)
        if name == "half_life" and name not in self.given and "typical_half_life" in self.values:
            information = self.guide.trust * (1 - self.shape.flat) * self.guide.sharpness
            return Hint(information * self.shape.priors[name].loc, information)
        return None

    def _moments(self, name: str, mean: Any, sd: Any) -> tuple[Any, Any]:
        """The mean and standard deviation of a given prior, or else these."""
        prior = self.given.get(name)
        if prior is None:
            return mean, sd
        return (prior.loc, prior.scale) if type(prior) is dist.Normal else (0.0, 10 * self.pilot.sd)

    def _integrate_out(self) -> None:
        """Work back from the summaries to the typical start, one level of the model at a time."""
        values, observed, flat = self.values, self.pilot.observed, self.shape.flat
        mapping = observed.mapping(values.get("restoration", 1.0))
        whitening = self.guide.trust * observed.errors.whitening
        of_start, of_both, self.estimates = (
            (whitening * each[:, None, :]).sum(-1)
            for each in (
                (mapping * values["remaining"][:, None, :]).sum(-1),
                mapping.sum(-1),
                observed.estimates,
            )
        )
        self.of_start, self.of_lasting = of_start, of_both - of_start
        self.gains = self.guide.trust * (1 - flat) * self.guide.gains
        self.weights = 1 / (1 + (values["misfit"][:, None] * self.gains) ** 2)

        # lasting = kept × start + change, unless it has a prior of its own.
        self.pools_changes = (1.0 - flat) * ("lasting" not in self.given)
        decays = "change_size" in values
        is_effect = decays & self.pilot.is_effect
        kept = jnp.where(is_effect & ~flat, KEPT, 1)
        of_start = of_start + kept * ("lasting" not in self.given) * self.of_lasting
        pairs = [
            (of_start, of_start),
            (of_start, self.of_lasting),
            (self.of_lasting, self.of_lasting),
            (of_start, self.estimates),
            (self.of_lasting, self.estimates),
        ]
        arms = _Quadratic(*((self.weights * one * other).sum(-1) for one, other in pairs))
        slight = jnp.where(is_effect, SLIGHT * self.guide.level, SLIGHT_OUTCOME * self.pilot.sd)
        spread = jnp.where(flat, slight, values["change_spread"])
        self.starts = arms.blurred(*self._moments("lasting", 0.0, spread))
        about_typical = self._moments("start", 0.0, values["start_spread"])
        arms = self.starts.swapped().blurred(*about_typical).swapped()

        pools_starts, pools_changes = float("start" not in self.given), self.pools_changes
        shares = (
            pools_starts,
            pools_starts * pools_changes,
            pools_changes,
            pools_starts,
            pools_changes,
        )
        self.typical = _Quadratic(*(x * each.sum() for x, each in zip(shares, arms, strict=True)))

    def _of_a_height(self, name: str) -> Hint | None:
        values = self.values
        if "typical_start" not in self.priors:  # a kernel's parameter, or a prior of another kind
            return None
        if name == "typical_start":
            known = "typical_change" in values
            change = (
                (values["typical_change"], 0.0)
                if known
                else self._moments("typical_change", 0.0, values["change_size"])
            )
            level = self.typical.blurred(*change)
            return Hint(level.first_score, level.first)
        if name == "typical_change":
            score = self.typical.second_score - values["typical_start"] * self.typical.cross
            return Hint(score, self.typical.second)
        if name == "start":
            change = self.pools_changes * values["typical_change"]
            return Hint(self.starts.first_score - change * self.starts.cross, self.starts.first)
        residuals = self.estimates - values["start"][:, None] * self.of_start
        if name == "lasting":
            weighted = self.weights * self.of_lasting
            return Hint((weighted * residuals).sum(-1), (weighted * self.of_lasting).sum(-1))
        residuals -= values["lasting"][:, None] * self.of_lasting
        return Hint(self.gains * residuals, self.gains**2)
