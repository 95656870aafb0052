"""The model of who responds: each moderator's slopes, given the fitted curves.

A slope has two terms for each arm and feature: one adds to the curve, and one tilts it along its
own course. Given each moderator's size the model is Gaussian, so the fit enumerates it exactly.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro.distributions import Categorical, MultivariateNormal, Normal

# The sizes of slopes run from this share of the curves' size to this share of the outcome's spread.
# The wide end lets an effect help some and harm others, while it is 0 on average.
SMALLEST, LARGEST = 0.15, 0.8
ADDS, MULTIPLIES, TILTS = 0.7, 0.7, 0.25  # how much of a slope acts on a curve in each way
# With no control group, a slope that all arms share may be the baseline's, so it has a vague prior.
VAGUE = 10  # its standard deviation, in multiples of the largest size


class Moderators(NamedTuple):
    estimates: Any  # [slope]: those of the slopes [arm, feature, term] that the log shows
    errors: Any  # their covariance
    seen: Any  # [slope]: their places among all the slopes
    owner: Any  # [feature]: its moderator
    moments: Any  # [arm, 2]: its curve's mean, and its spread about that
    sizes: Any  # that a moderator may have. The first is 0.
    anchored: bool  # whether the curves are effects

    @property
    def chances(self) -> np.ndarray:
        """Give each size's prior probability. A moderator is as likely to matter as not."""
        return np.append(0.5, np.full(len(self.sizes) - 1, 0.5 / (len(self.sizes) - 1)))

    def loadings(self, size: Any) -> Any:
        """Give the matrix [arm × feature × term, factor] that turns standard normal factors into
        slopes, for each moderator's size. Half of their variance is shared by all arms."""
        arms, features = len(self.moments), np.eye(len(self.owner))
        shares = np.column_stack([np.eye(arms), np.ones(arms)]) / np.sqrt(2)
        adds = np.tile([1.0, 0.0], (arms, 1))
        multiplies = self.moments / (np.sqrt((self.moments**2).sum(1).mean()) or 1)
        tilts = np.outer(self.moments[:, 1] > 0, [0, 1])
        ways = np.stack([ADDS * adds, MULTIPLIES * multiplies, TILTS * tilts])
        # The indices are a and b for arms, f and g for features, t for the term and w for the way.
        own = np.einsum("ab,wat,fg->aftgwb", shares, ways, features)
        own = own * size[self.owner][:, None, None]
        baseline = np.einsum("at,fg->aftg", adds, features) * VAGUE * self.sizes[-1]
        slopes = adds.size * len(features)
        if self.anchored:
            baseline = 0 * baseline
        parts = own.reshape(slopes, -1), baseline.reshape(slopes, -1)
        return own.__array_namespace__().concat(parts, axis=1)


def moderation(data: Moderators) -> None:
    with numpyro.plate("moderator", int(data.owner.max()) + 1):
        size = jnp.asarray(data.sizes)[numpyro.sample("size", Categorical(data.chances))]
    loadings = data.loadings(size)
    factors = numpyro.sample("factors", Normal(0, 1).expand(loadings.shape[1:]).to_event(1))
    slopes = numpyro.deterministic("slopes", loadings @ factors)
    expected = slopes[data.seen]
    numpyro.sample("estimates", MultivariateNormal(expected, data.errors), obs=data.estimates)
