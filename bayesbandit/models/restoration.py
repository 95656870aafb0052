"""The model of how much of the effect a new nudge restores.

    effect = ρ·k(the nudge's age) + (1 − ρ)·k(rounds since the person first got that type)

Given ρ and a few scales, a log's summaries are linear in the curve k, which is a Gaussian process
and is integrated out. What is left is discrete, so the fit enumerates it exactly.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro.distributions import Bernoulli, Categorical, MultivariateNormal
from scipy.special import softmax

from bayesbandit.models.curves import SIZE

# A quarter of the prior is on ρ = 0, and a quarter on ρ = 1, which is Kalvit and Singhvi's model.
SHARES = np.array([0, *np.arange(0.025, 1, 0.05), 1])
SHARE_CHANCES = np.array([5, *[0.5] * 20, 5]) / 20
# How far k changes, in the outcome's standard deviations. The prior is that of a curve's `size`.
SIZES = 2.0 ** np.arange(-7, 3)
SIZE_CHANCES = softmax(-((np.log(SIZES / SIZE.median) / SIZE.log_sd) ** 2) / 2)
# How far an era strays by itself, and how far the dates drift, in sizes. Each pair is as likely.
NUISANCES = np.array([(0.005, 0.03), (0.02, 0.15), (0.08, 0.15), (0.02, 0.7)])
DRIFT_ALONE = 0.5  # in sizes, where k is flat


class Eras(NamedTuple):
    """The data are the summaries of first nudges and of later ones, and the covariance that
    each cause gives them, at a size of 1."""

    estimates: Any
    errors: Any  # with a vague prior on each type's level
    by_age: Any
    by_exposure: Any
    by_both: Any  # the cross term of those two
    by_era: Any
    by_date: Any
    sd: float  # of the outcome
    controlled: bool

    def covariance(self, share: Any, size: Any, nuisance: Any, changes: Any) -> Any:
        stray, drift = nuisance
        curve = share**2 * self.by_age + (1 - share) ** 2 * self.by_exposure
        curve += share * (1 - share) * self.by_both
        changing = curve + stray**2 * self.by_era + drift**2 * self.by_date
        flat = DRIFT_ALONE**2 * self.by_date
        return self.errors + (size * self.sd) ** 2 * (changes * changing + (1 - changes) * flat)

    @property
    def chance_of_change(self) -> float:
        """With no control group k may be flat, and any change a drift that says nothing of ρ."""
        return 1.0 if self.controlled else 0.5


def restoration(eras: Eras) -> None:
    share = jnp.asarray(SHARES)[numpyro.sample("share", Categorical(SHARE_CHANCES))]
    size = jnp.asarray(SIZES)[numpyro.sample("size", Categorical(SIZE_CHANCES))]
    nuisance = jnp.asarray(NUISANCES)[numpyro.sample("nuisance", Categorical(np.full(4, 1 / 4)))]
    changes = numpyro.sample("changes", Bernoulli(eras.chance_of_change))
    covariance = eras.covariance(share, size, nuisance, changes)
    numpyro.sample("summary", MultivariateNormal(0.0, covariance), obs=eras.estimates)
