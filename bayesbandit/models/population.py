"""The parameters that all people share, and the averages over people that follow from them."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from bayesbandit.models.panel import Layout

NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(6)  # for a mean under a standard normal
WEIGHTS /= WEIGHTS.sum()
_MOST_BEND = 0.4  # up to which `bent` always rises


class Spreads(NamedTuple):
    """The standard deviations, over people, of each part of their log-odds."""

    level: Any
    stickiness: Any
    split: Any
    response: Any
    split_response: Any
    sticky_response: Any


class Population(NamedTuple):
    """All are in log-odds. Their priors are in `transitions.py`, and their meanings in its page."""

    effect_by_state: Any  # [step - 1], in the basis `Layout.contrasts`
    slope: Any
    effect_weights: Any  # [split or 1, covariate]
    baseline_weights: Any
    waves: Any
    baseline: Any  # [step]
    trend: Any  # [step], or empty if states do not share splits
    choice_weights: Any  # [choice, feature]
    choice_on_level: Any  # [choice]
    lift: Any
    bend: Any
    persistence: Any
    spreads: Spreads

    def typical(self, layout: Layout) -> tuple[Any, Any]:
        """Give the typical person's log-odds at rest, and what acting adds, each as [split]."""
        splits = layout.splits
        trend = self.trend[splits.step] * splits.position if splits.shared else 0
        lift = self.lift + layout.contrasts @ self.effect_by_state
        return self.baseline[splits.step] + trend, lift[splits.step]


def bent(log_odds: Any, bend: Any) -> Any:
    """An action that adds the same to everyone's chance adds more to the log-odds of those who are
    near 0 or 1. The bend allows for that, by a square that levels off beyond log-odds of 3. It
    leaves log-odds of about ±1 as they are."""
    return log_odds + bend * (log_odds * log_odds / (1 + log_odds * log_odds / 9) - 1)


def bend_of(lift: Any, curvature: Any) -> Array:
    """A curvature of 0 adds the same to everyone's log-odds, and 0.3 about the same to their
    chances: a small step in the chance is one in proportion to cosh²(y/2) ≈ 1 + y²/4 in log-odds y.
    An action with no lift has no bend."""
    return _MOST_BEND * jnp.tanh(lift * curvature / _MOST_BEND)


def mean_chance(mean: Any, variance: Any, bend: Any) -> Any:
    """Average the chance of passing a split over people whose log-odds are normal."""
    xp, nodes, weights = mean.__array_namespace__(), NODES.copy(), WEIGHTS.copy()
    log_odds = bent(mean[..., None] + xp.sqrt(variance)[..., None] * nodes, bend[..., None])
    return (1 + xp.tanh(log_odds / 2)) @ weights / 2


def mean_effect(everyone: Population, layout: Layout, lift: Array, bend: Array) -> Array:
    """Give what acting adds to the next reward, over all people and the log's states, for each of
    some values [lift] that replace the population's lift and bend."""
    splits, spreads = layout.splits, everyone.spreads
    baseline, own_lift = everyone.typical(layout)
    habit = spreads.level**2 + (spreads.stickiness * splits.staying) ** 2 + spreads.split**2
    response = spreads.response**2 + (spreads.sticky_response * splits.staying) ** 2
    weights = everyone.baseline_weights, everyone.baseline_weights + everyone.effect_weights
    resting = mean_chance(baseline, habit + (weights[0] ** 2).sum(1), jnp.zeros(1))
    acting = mean_chance(
        baseline + own_lift + (lift - everyone.lift)[:, None],
        everyone.slope**2 * habit + response + spreads.split_response**2 + (weights[1] ** 2).sum(1),
        bend[:, None],
    )
    rested, acted = (splits.next_reward(each, layout.rewards) for each in (resting, acting))
    return (acted - rested) @ layout.visits


def lift_for(effect: Array, curvature: Array, everyone: Population, layout: Layout) -> Array:
    """Find the lift, in log-odds, that has this mean effect in units of reward. An effect that is
    out of reach, as where nearly all do well at rest, gets the nearest."""
    lifts = jnp.linspace(-6, 6, 49)
    return jnp.interp(
        effect, mean_effect(everyone, layout, lifts, bend_of(lifts, curvature)), lifts
    )
