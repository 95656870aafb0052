"""The model of `models/transitions.py` as a normal prior of each arm's log-odds, which is the form
in which people can be integrated out.

A population is then two arrays, which a fit stores under these names:

- `weights` [baseline or lift, split, feature] are the regression coefficients. The first feature is
  the intercept, and the rest are the covariates.
- `traits` [trait] are the variances of the random effects, then the slope and the bend.

Arrays of arms are [..., action, split, arm], in NumPy or JAX.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from bayesbandit.models.panel import Layout, Parts
from bayesbandit.models.population import Population, Spreads, bent
from bayesbandit.models.splits import Splits, splits_of

ACTING = np.array([0, 1], np.float32)[:, None, None]  # 1 for the active action's log-odds
# These are places among the traits, and their number.
SPLIT, RESPONSE, SPLIT_RESPONSE = map(
    Spreads._fields.index, ("split", "response", "split_response")
)
SLOPE, BEND, TRAITS = range(len(Spreads._fields), len(Spreads._fields) + 3)
HELP = 1.0  # the log-odds that acting is expected to add, if it "tends to help"
_TINY = 1e-12  # a variance that stands for 0, at which a square root has no slope


class LogOddsPrior(NamedTuple):
    """This is the normal prior of some arms' log-odds, before the bend and the round's shift.

    They are mean + Σ loading × a standard normal part, plus independent noise in each split.
    """

    mean: Any  # [..., action, split, arm]
    traits: Any  # [trait, ...], each broadcasting against that
    splits: Splits
    part_sds: Any = (1, 1, 1, 1)  # the standard deviation of each of an arm's parts

    @property
    def baseline(self) -> Any:
        """Give the weight of an arm's habit in each action's log-odds: 1, and the slope."""
        return 1 + (self.traits[SLOPE] - 1) * ACTING

    @property
    def loadings(self) -> list[Any]:
        """Give what one standard deviation of each of the PARTS adds to the log-odds."""
        staying, spreads = self.splits.staying[:, None], Spreads(*self.traits[:SLOPE] ** 0.5)
        loadings = [
            spreads.level * self.baseline,
            spreads.stickiness * self.baseline * staying,
            spreads.sticky_response * ACTING * staying,
            spreads.response * ACTING,
        ]
        return [loading * sd for loading, sd in zip(loadings, self.part_sds, strict=True)]

    def bent(self, log_odds: Any) -> Any:
        return bent(log_odds, self.traits[BEND] * ACTING)

    def given(self, parts: Parts | None) -> "LogOddsPrior":
        """Give the prior of arms whose parts have these distributions, not the standard normal."""
        if parts is None:
            return self
        means = [mean[..., None, None, :] for mean in parts.mean]
        variances = [variance[..., None, None, :] for variance in parts.variance]
        shift = sum(loading * mean for loading, mean in zip(self.loadings, means, strict=True))
        return self._replace(mean=self.mean + shift, part_sds=list(map(sqrt, variances)))


def log_odds_prior(weights: Any, traits: Any, design: Any, splits: Splits) -> LogOddsPrior:
    """Give the prior of the arms in a `design` [arm, feature], under a population."""
    typical = weights @ design.T
    baseline, lift = typical[..., :1, :, :], typical[..., 1:, :, :]
    return LogOddsPrior(baseline + ACTING * lift, traits.T[..., None, None, None], splits)


def weights_and_traits(shared: Population, layout: Layout) -> tuple[Array, Array]:
    intercepts = jnp.stack(shared.typical(layout))[..., None]
    by_covariate = jnp.stack([shared.baseline_weights, shared.effect_weights])
    by_covariate = jnp.broadcast_to(by_covariate, (*intercepts.shape[:2], layout.covariates))
    variances = jnp.maximum(jnp.stack(shared.spreads) ** 2, _TINY)
    traits = jnp.hstack([variances, shared.slope, shared.bend])
    return jnp.concatenate([intercepts, by_covariate], -1), traits


def stored_splits(states: int, weights: Any) -> Splits:
    """Give the splits that a fit's weights are for. Fits of format 2 never shared them."""
    return splits_of(states, weights.shape[-2] < states * (states - 1))


def with_intercept(covariates: Any) -> Any:
    xp = jnp if isinstance(covariates, Array) else np
    return xp.hstack([xp.ones((len(covariates), 1)), covariates])


def sqrt(values: Any) -> Any:
    """Take the root in NumPy or JAX. XLA computes a power of 0.5 many times more slowly."""
    return values.__array_namespace__().sqrt(values)


def as_transitions(log_odds: Any, splits: Splits) -> Any:
    exp = log_odds.__array_namespace__().exp
    return splits.transitions(1 / (1 + exp(-log_odds.clip(-60, 60))))


def independent_prior(rewards: Any, helps: bool) -> Any:
    """Give each row's Dirichlet prior [action, next_state]. It is flat unless acting `helps`."""
    xp = rewards.__array_namespace__()
    tilt = xp.exp(HELP * helps * ACTING[:, 0] * (rewards - rewards[0]) / (rewards[-1] - rewards[0]))
    return tilt / tilt.mean(1, keepdims=True)
