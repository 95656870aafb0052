"""The model of `models/transitions.py` as a normal distribution of each arm's log-odds, which is
the form in which people can be integrated out.

A population is then two arrays, which a fit stores: its `weights` [term, split, feature] for the
baseline and for the lift, and its `traits`. Arrays of arms are [..., action, split, arm], in NumPy
or JAX.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from bayesbandit.models.panel import Layout, Parts
from bayesbandit.models.population import Population, Spreads, bent
from bayesbandit.models.splits import Splits, splits_of

ACTING = np.array([0, 1], np.float32)[:, None, None]
# The traits are the variances of the Spreads, and these two.
SLOPE, BEND, TRAITS = range(len(Spreads._fields), len(Spreads._fields) + 3)
HELP = 1.0  # the log-odds that acting is expected to add, if it "tends to help"
_TINY = 1e-12  # a variance that stands for 0, at which a square root has no slope


class Law(NamedTuple):
    """The prior of some arms' log-odds, before the bend and the round's shift."""

    mean: Any  # [..., action, split, arm]
    traits: Any  # [trait, ...], each broadcasting against that
    splits: Splits
    widths: Any = (1, 1, 1, 1)  # the standard deviation of each of an arm's parts

    @property
    def baseline(self) -> Any:
        """How far each action's log-odds follow the baseline."""
        return 1 + (self.traits[SLOPE] - 1) * ACTING

    @property
    def loadings(self) -> list[Any]:
        """What one standard deviation of each of an arm's parts adds. The response is the last."""
        staying = self.splits.staying[:, None]
        level, stickiness, _, response, _, sticky = self.traits[:SLOPE] ** 0.5
        baselines = level * self.baseline, stickiness * self.baseline * staying
        each = [*baselines, sticky * ACTING * staying, response * ACTING]
        return [loading * width for loading, width in zip(each, self.widths, strict=True)]

    def bent(self, y: Any) -> Any:
        return bent(y, self.traits[BEND] * ACTING)

    def given(self, parts: Parts | None) -> "Law":
        """The law of arms whose parts have these distributions, and not the standard normal."""
        if parts is None:
            return self
        means, variances = ([x[..., None, None, :] for x in each] for each in parts)
        moved = sum(loading * by for loading, by in zip(self.loadings, means, strict=True))
        widths = [each.__array_namespace__().sqrt(each) for each in variances]
        return self._replace(mean=self.mean + moved, widths=widths)


def law_of(weights: Any, traits: Any, design: Any, splits: Splits) -> Law:
    """The design is [arm, feature], and its first feature is 1."""
    terms = weights @ design.T
    mean = terms[..., :1, :, :] + ACTING * terms[..., 1:, :, :]
    return Law(mean, traits.T[..., None, None, None], splits)


def weights_and_traits(everyone: Population, layout: Layout) -> tuple[Array, Array]:
    typical = jnp.stack(everyone.typical(layout))[..., None]
    by_covariate = jnp.stack([everyone.baseline_weights, everyone.effect_weights])
    by_covariate = jnp.broadcast_to(by_covariate, (*typical.shape[:2], layout.covariates))
    variances = jnp.maximum(jnp.stack(everyone.spreads) ** 2, _TINY)
    traits = jnp.hstack([variances, everyone.slope, everyone.bend])
    return jnp.concatenate([typical, by_covariate], -1), traits


def stored_splits(states: int, weights: Any) -> Splits:
    """The splits that a fit's weights are for. Fits of format 2 never shared them."""
    return splits_of(states, weights.shape[-2] < states * (states - 1))


def told_of_level(parts: Parts, pull: Any, precision: Any) -> tuple[Parts, Any]:
    """Update the arms' parts by the likelihood exp(pull·level − precision·level²/2). Return them,
    and that likelihood's log evidence."""
    (mean, *means), (variance, *variances) = parts
    left, widened = pull - precision * mean, 1 + precision * variance
    log_widened = widened.__array_namespace__().log(widened)
    evidence = ((pull + left) * mean + left**2 * variance / widened - log_widened) / 2
    after = variance / widened
    return Parts([mean + after * left, *means], [after, *variances]), evidence


def with_intercept(covariates: Any) -> Any:
    xp = jnp if isinstance(covariates, Array) else np
    return xp.hstack([xp.ones((len(covariates), 1)), covariates])


def as_transitions(log_odds: Any, splits: Splits) -> Any:
    exp = log_odds.__array_namespace__().exp
    return splits.transitions(1 / (1 + exp(-log_odds.clip(-60, 60))))


def independent_prior(rewards: Any, helps: bool) -> Any:
    """[action, next_state]: of each row's Dirichlet, which is flat unless acting is to help."""
    xp = rewards.__array_namespace__()
    tilt = xp.exp(HELP * helps * ACTING[:, 0] * (rewards - rewards[0]) / (rewards[-1] - rewards[0]))
    return tilt / tilt.mean(1, keepdims=True)
