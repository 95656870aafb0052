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

from bayesbandit.inference.centring import ApproximateLikelihood, PartialCentring, unwrapped
from bayesbandit.models.curves import Shape, slight_sd
from bayesbandit.models.summaries import Pilot

_SPREADS = "start_spread", "change_spread", "typical_change"


class RoughLikelihood(NamedTuple):
    """This is roughly what the data say, in each arm's whitened summaries. With `weight` 0 they are
    ignored, and every coordinate is standard normal under the prior."""

    gains: Any  # [arm, wave]: how far a wave of height 1 moves its own summary, and no other
    of_half_life: Any  # [arm]: roughly, the information about the log of its half-life
    level: Any  # roughly, the typical height of the curves
    weight: Any = 1.0


class _Quadratic(NamedTuple):
    """A Gaussian log likelihood of two coefficients has a precision matrix and two scores."""

    first: Array
    cross: Array
    second: Array
    first_score: Array
    second_score: Array

    def swapped(self) -> "_Quadratic":
        return _Quadratic(self.second, self.cross, self.first, self.second_score, self.first_score)

    def marginalised(self, mean: Any, sd: Any) -> "_Quadratic":
        """Give the likelihood of c, where the second coefficient is c + Normal(mean, sd) and that
        normal variable is integrated out. The update is Sherman and Morrison's."""
        first_score = self.first_score - mean * self.cross
        second_score = self.second_score - mean * self.second
        shrinkage = 1 / (1 + sd**2 * self.second)
        gain = sd**2 * shrinkage * self.cross
        return _Quadratic(
            jnp.maximum(self.first - gain * self.cross, 0),
            shrinkage * self.cross,
            shrinkage * self.second,
            first_score - gain * second_score,
            shrinkage * second_score,
        )


class CurveCentring(PartialCentring):
    """This handler moves every normal and log-normal site of a curve model to these coordinates.

    `given` are the priors that replace the model's own.
    """

    def __init__(
        self,
        shape: Shape,
        pilot: Pilot,
        rough: RoughLikelihood,
        given: Mapping[str, dist.Distribution],
    ) -> None:
        self.shape, self.pilot, self.rough, self.given = shape, pilot, rough, given
        super().__init__(self._likelihood_of)

    def _likelihood_of(self, name: str, *_: Any) -> ApproximateLikelihood | None:
        if name == "typical_start":  # the first site of the linear part
            self._regress()
            self._integrate_out()
        family = type(unwrapped(self.priors[name]))
        if family is dist.Normal:
            return self._of_a_location(name)
        return self._of_a_scale(name) if family is dist.LogNormal else None

    def _of_a_scale(self, name: str) -> ApproximateLikelihood | None:
        """Centre the parameterisation of a scale as far as the data pin it down.

        Each arm is taken to add a half to the information about a log spread. Where this puts
        the scale matters little, since the warm-up finds its place.
        """
        if name in _SPREADS and name not in self.given:
            information = self.rough.weight * (self.pilot.observed.seen.sum() - 1) / 2
            if name != "start_spread":
                information *= 1 - self.shape.flat
            return ApproximateLikelihood(information * jnp.log(self.pilot.sd / 10), information)
        if name == "half_life" and name not in self.given and "typical_half_life" in self.values:
            information = self.rough.weight * (1 - self.shape.flat) * self.rough.of_half_life
            return ApproximateLikelihood(information * self.shape.priors[name].loc, information)
        return None

    def _moments(self, name: str, mean: Any, sd: Any) -> tuple[Any, Any]:
        """Give the mean and standard deviation of a given prior, or else these."""
        prior = self.given.get(name)
        if prior is None:
            return mean, sd
        return (prior.loc, prior.scale) if type(prior) is dist.Normal else (0.0, 10 * self.pilot.sd)

    def _regress(self) -> None:
        """Each arm's whitened summaries are a regression on its `start` and its `lasting`, whose
        errors are independent, and larger by what the departure may add."""
        values, observed = self.values, self.pilot.observed
        mapping = observed.mapping(values.get("restoration", 1.0))

        def whitened(summaries: Array) -> Array:
            return (self.rough.weight * observed.errors.whitening * summaries[:, None, :]).sum(-1)

        self.estimates = whitened(observed.estimates)
        self.of_start = whitened((mapping * values["remaining"][:, None, :]).sum(-1))
        self.of_lasting = whitened(mapping.sum(-1)) - self.of_start
        self.gains = self.rough.weight * (1 - self.shape.flat) * self.rough.gains
        self.precisions = 1 / (1 + (values["misfit"][:, None] * self.gains) ** 2)

    def _product(self, one: Array, other: Array) -> Array:
        """Give each arm's weighted sum of products over its summaries."""
        return (self.precisions * one * other).sum(-1)

    def _integrate_out(self) -> None:
        """Work back from the summaries to the typical start, one level of the model at a time."""
        values, flat = self.values, self.shape.flat
        is_effect = ("change_size" in values) & self.pilot.is_effect  # recovery has no such site

        # The likelihood of each arm's start and change, where lasting = kept × start + change.
        kept = jnp.where(flat, 1, values["kept"]) * ("lasting" not in self.given)
        of_start, of_change = self.of_start + kept * self.of_lasting, self.of_lasting
        arms = _Quadratic(
            first=self._product(of_start, of_start),
            cross=self._product(of_start, of_change),
            second=self._product(of_change, of_change),
            first_score=self._product(of_start, self.estimates),
            second_score=self._product(of_change, self.estimates),
        )

        # Integrate out how each arm's change, and then its start, differs from the typical one.
        slight = slight_sd(self.rough.level, is_effect, self.pilot)
        change_spread = jnp.where(flat, slight, values["change_spread"])
        offset = (1 - kept) * jnp.where(is_effect, 0, self.pilot.mean)
        self.starts = arms.marginalised(*self._moments("lasting", offset, change_spread))
        about_typical = self._moments("start", 0.0, values["start_spread"])
        arms = self.starts.swapped().marginalised(*about_typical).swapped()

        # Add up the arms. A parameter whose prior was given has no typical value to inform.
        pools_starts = float("start" not in self.given)
        self.pools_changes = (1.0 - flat) * ("lasting" not in self.given)
        self.typical = _Quadratic(
            first=pools_starts * arms.first.sum(),
            cross=pools_starts * self.pools_changes * arms.cross.sum(),
            second=self.pools_changes * arms.second.sum(),
            first_score=pools_starts * arms.first_score.sum(),
            second_score=self.pools_changes * arms.second_score.sum(),
        )

    def _of_a_location(self, name: str) -> ApproximateLikelihood | None:
        """Give the likelihood of a normal site, given those before it and not those after it."""
        values = self.values
        if "typical_start" not in self.priors:  # `kept`, or a kernel's parameter
            return None
        if name == "typical_start":
            if "typical_change" in values:  # recovery draws it first
                change = self.pilot.better * values["typical_change"], 0.0
            else:
                change = self._moments("typical_change", 0.0, values["change_size"])
            level = self.typical.marginalised(*change)
            return ApproximateLikelihood(level.first_score, level.first)
        if name == "typical_change":
            score = self.typical.second_score - values["typical_start"] * self.typical.cross
            return ApproximateLikelihood(score, self.typical.second)
        if name == "start":
            sign = 1 if "change_size" in values else self.pilot.better  # of recovery
            typical_change = self.pools_changes * sign * values["typical_change"]
            score = self.starts.first_score - typical_change * self.starts.cross
            return ApproximateLikelihood(score, self.starts.first)
        residuals = self.estimates - values["start"][:, None] * self.of_start
        if name == "lasting":
            of_lasting = self.of_lasting
            return ApproximateLikelihood(
                self._product(of_lasting, residuals), self._product(of_lasting, of_lasting)
            )
        residuals -= values["lasting"][:, None] * self.of_lasting
        return ApproximateLikelihood(self.gains * residuals, self.gains**2)  # of the wave heights
