"""The likelihood of curves: a log's summaries are jointly normal about what the curves predict."""

import math
from typing import Any, NamedTuple

import jax
import numpyro.distributions as dist
from jax import Array


class Errors(NamedTuple):
    """The covariance of summaries [arm, summary] is factored so that nothing need be inverted."""

    whitening: Any  # [arm, summary, summary]: gives an arm independent errors of variance 1
    colouring: Any  # its inverse
    axes: Any  # [axis, arm × summary]: along which the whitened errors of arms move together
    excess: Any  # [axis]: the precision along each, minus 1
    log_root: Any  # the log of the root of the covariance's determinant

    def chi_squared(self, residuals: Any) -> Any:
        """Give the squared Mahalanobis length of residuals [..., arm, summary], in NumPy or JAX."""
        whitened = (self.whitening * residuals[..., None, :]).sum(-1)
        whitened = whitened.reshape(*residuals.shape[:-2], -1)
        return (whitened**2).sum(-1) + ((whitened @ self.axes.T) ** 2 * self.excess).sum(-1)

    def _stretched(self, values: Any, power: float) -> Any:
        along_axes = values.reshape(*values.shape[:-2], -1) @ self.axes.T
        shared = (along_axes * ((1 + self.excess) ** power - 1)) @ self.axes
        return values + shared.reshape(values.shape)

    def coloured(self, normals: Any) -> Any:
        """Turn standard normals [..., arm, summary] into errors with this covariance."""
        return (self.colouring @ self._stretched(normals, -0.5)[..., None])[..., 0]

    def whitened(self, residuals: Any) -> Any:
        """Undo `coloured`."""
        return self._stretched((self.whitening @ residuals[..., None])[..., 0], 0.5)


class JointNormal(dist.Distribution):
    """This is a multivariate normal distribution over [arm, summary]."""

    support = dist.constraints.real_matrix
    pytree_data_fields = ("loc", "errors")

    def __init__(self, loc: Array, errors: Errors) -> None:
        self.loc, self.errors = loc, errors
        super().__init__(event_shape=loc.shape)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        normals = jax.random.normal(key, sample_shape + self.event_shape)
        return self.loc + self.errors.coloured(normals)

    def log_prob(self, value: Array) -> Array:
        constant = self.errors.log_root + self.loc.size * math.log(2 * math.pi) / 2
        return -self.errors.chi_squared(value - self.loc) / 2 - constant


class Observations(NamedTuple):
    """A log is reduced to a few regression coefficients for each arm. Arms with fewer than the
    rest are padded with summaries that no curve affects."""

    estimates: Any  # [arm, summary]
    errors: Errors
    seen: Any  # [arm]: 1 if it has any, and otherwise 0
    by_age: Any  # [arm, summary, age]: the linear map from a curve to its summaries
    by_exposure: Any = None  # the same, had a new nudge restored nothing

    def mapping(self, restoration: Any = 1.0) -> Any:
        if self.by_exposure is None:
            return self.by_age
        return restoration * self.by_age + (1 - restoration) * self.by_exposure

    def expected(self, curve: Any, restoration: Any = 1.0) -> Any:
        return (self.mapping(restoration) * curve[:, None, :]).sum(-1)

    def given(self, curve: Array, restoration: Any = 1.0) -> JointNormal:
        """Give the distribution of the summaries under curves [arm, age]."""
        return JointNormal(self.expected(curve, restoration), self.errors)


class Pilot(NamedTuple):
    """A pilot is what the models know of a log. Priors use only its length, mean and spread."""

    observed: Observations
    ages: Any  # [age]: where the curves are computed. In a long log they are straight in between.
    to_steps: Any  # [age, step]: that interpolation, to every age or delay
    waves: Any  # [arm, wave, age]: the departure's `sines`, rotated, which changes no prior
    is_effect: Any  # whether the curves are differences from no nudge, so that 0 means none
    mean: Any  # of the outcome
    level_sd: Any  # how far from that mean a curve of outcomes may plausibly lie
    sd: Any  # of the outcome
    bounds: tuple[Any, Any]  # of a curve, such as 0 and 1 for a rate
    restoration: tuple[Any, Any] | None = None  # its distribution function: chances, and shares
    better: Any = 1.0  # the sign of a good change in the outcome: −1 if it is to be minimised

    @property
    def arms(self) -> int:
        return len(self.waves)
