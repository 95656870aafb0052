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
    """These are the standard deviations of people's random effects, in log-odds."""

    level: Any
    stickiness: Any
    split: Any  # of a habit that is apart for each split
    response: Any
    split_response: Any  # of a response that is apart for each split
    sticky_response: Any


class Population(NamedTuple):
    """All people share these parameters, which are in log-odds. `transitions.py` has the priors."""

    effect_by_state: Any  # [step - 1]: how the splits' lifts differ, in `Layout.contrasts`
    slope: Any  # how far a habit carries over to when the person is acted on
    effect_weights: Any  # [split or 1, covariate]: what a covariate adds to the lift
    baseline_weights: Any  # the same for the baseline
    waves: Any  # [wave]: the heights of the waves in time of `drift.py`
    baseline: Any  # [step]: the typical person's log-odds at rest
    trend: Any  # [step]: their slope from worse states to better, if states share their splits
    choice_weights: Any  # [choice, feature]: how calls and first states follow what the log shows
    choice_on_level: Any  # [choice]: how they follow a person's level
    lift: Any  # what acting adds to the typical person's log-odds, on average over the splits
    bend: Any  # for `bent`
    persistence: Any  # the correlation of a person's random effects with those in an earlier fit
    spreads: Spreads

    def typical(self, layout: Layout) -> tuple[Any, Any]:
        """Give the typical person's log-odds at rest, and what acting adds, each as [split]."""
        splits = layout.splits
        trend = self.trend[splits.step] * splits.band if splits.shared else 0
        lift = self.lift + layout.contrasts @ self.effect_by_state
        return self.baseline[splits.step] + trend, lift[splits.step]


def bent(log_odds: Any, bend: Any) -> Any:
    """Add to the log-odds a multiple of their square, which levels off beyond ±3.

    An action that adds the same to everyone's chance adds more to the log-odds of those who are
    near 0 or 1, and this allows for that. It leaves log-odds of about ±1 as they are.
    """
    return log_odds + bend * (log_odds * log_odds / (1 + log_odds * log_odds / 9) - 1)


def bend_of(lift: Any, curvature: Any) -> Array:
    """Give the bend of an action with this lift. An action with no lift has none.

    A curvature of 0 adds the same to everyone's log-odds, and 0.3 about the same to their chances,
    since a small change in a chance changes its log-odds y in proportion to cosh²(y/2) ≈ 1 + y²/4.
    """
    return _MOST_BEND * jnp.tanh(lift * curvature / _MOST_BEND)


def _mean_chance(mean: Any, variance: Any, bend: Any) -> Any:
    """Average the chance of passing a split over people whose log-odds are normal."""
    xp, nodes, weights = mean.__array_namespace__(), NODES.copy(), WEIGHTS.copy()
    log_odds = bent(mean[..., None] + xp.sqrt(variance)[..., None] * nodes, bend[..., None])
    return (1 + xp.tanh(log_odds / 2)) @ weights / 2


def mean_effect(shared: Population, layout: Layout, lift: Array, bend: Array) -> Array:
    """Give what acting adds to the next reward, over all people and the log's states, for each of
    some values [lift] that replace the population's lift and bend."""
    splits, spreads = layout.splits, shared.spreads
    baseline, lift_by_split = shared.typical(layout)

    # Over people, the log-odds under each action are normal. The covariates have variance 1.
    habit = spreads.level**2 + (spreads.stickiness * splits.staying) ** 2 + spreads.split**2
    response = spreads.response**2 + (spreads.sticky_response * splits.staying) ** 2
    resting_variance = habit + (shared.baseline_weights**2).sum(1)
    acting_variance = shared.slope**2 * habit + response + spreads.split_response**2
    acting_variance += ((shared.baseline_weights + shared.effect_weights) ** 2).sum(1)
    acting_mean = baseline + lift_by_split + (lift - shared.lift)[:, None]

    resting = _mean_chance(baseline, resting_variance, jnp.zeros(1))
    acting = _mean_chance(acting_mean, acting_variance, bend[:, None])
    rested = splits.next_reward(resting, layout.rewards)
    acted = splits.next_reward(acting, layout.rewards)
    return (acted - rested) @ layout.visits


def lift_for(effect: Array, curvature: Array, shared: Population, layout: Layout) -> Array:
    """Find the lift, in log-odds, that has this mean effect in units of reward. An effect that is
    out of reach, as where nearly all do well at rest, gets the nearest."""
    lifts = jnp.linspace(-6, 6, 49)
    effects = mean_effect(shared, layout, lifts, bend_of(lifts, curvature))
    return jnp.interp(effect, effects, lifts)
