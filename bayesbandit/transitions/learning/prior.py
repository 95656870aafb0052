"""The learners' prior over a population, in the standard normal coordinates that they track.

It has the form of `models/transitions.py`, cut down so that it can be updated inside a rollout: the
response is one bell, its spreads do not shrink to 0, and calls are not modelled, since a learner
makes its own.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from bayesbandit.models.splits import Splits, splits_of
from bayesbandit.transitions.log_odds import ACTING, HELP, TRAITS, LogOddsPrior, log_odds_prior

COMMON = 2 + TRAITS  # coordinates: the effect, the size of all spreads, and each trait

# Standard deviations, in log-odds.
_BASELINE, _EFFECT, _OWN_EFFECT = 1.5, 0.8, 0.35
# The spreads are log-normal, with these medians. Much of their size is shared.
_MEDIANS = np.array([0.45, 0.3, 0.55, 0.55, 0.5, 0.15])
_SIZE, _OWN_SIZE = 0.6, np.array([0.6, 0.7, 0.6, 0.8, 0.8, 1.0])
_SLOPE, _BEND = (0.8, 0.35), 0.1
WEIGHT_SCALE, LOG_SD_OF_SCALE = (
    np.array([0.4, 0.3]),
    0.8,
)  # log-normal: the size of the covariates' weights


@dataclasses.dataclass(frozen=True)
class PopulationPrior:
    states: int
    features: int  # the intercept, and the covariates
    helps: bool

    @property
    def splits(self) -> Splits:
        return splits_of(self.states, False)

    def weights(self, effect: Any, weight_scale: Any) -> tuple[Array, Array]:
        """Give the weights' means and standard deviations, each as [term, split, feature]."""
        first, even = np.arange(self.features) == 0, self.splits.even[:, None]
        mean = first * ((1 - ACTING) * even + ACTING * (HELP * self.helps + _EFFECT * effect))
        sd = jnp.where(first, np.array([_BASELINE, _OWN_EFFECT])[:, None], weight_scale[:, None])
        return mean, jnp.broadcast_to(sd[:, None], mean.shape)

    def traits(self, common: Array) -> Array:
        """Give the traits [..., trait] at the common coordinates [..., COMMON]."""
        spreads = _MEDIANS * jnp.exp(_SIZE * common[..., 1:2] + _OWN_SIZE * common[..., 2:-2])
        slope = _SLOPE[0] + _SLOPE[1] * common[..., -2:-1]
        bend = 0.4 * jnp.tanh(_BEND * common[..., -1:] / 0.4)  # so that `bent` always rises
        return jnp.concatenate([spreads**2, slope, bend], -1)

    def law(self, common: Array, own: Array, weight_scale: Any, design: Any) -> LogOddsPrior:
        mean, sd = self.weights(common[0], weight_scale)
        return log_odds_prior(mean + sd * own, self.traits(common), design, self.splits)
