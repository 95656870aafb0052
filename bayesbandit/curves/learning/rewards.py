"""What a learner of curves has seen, and the noise, scale and base of rewards that it implies.

A noise or a scale that was given is a prior. It is pooled with the estimate on the log scale, so
that the data soon overrule it even if it is wrong by a factor of a thousand.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from bayesbandit.curves.learning.knowledge import CurveKnown
from bayesbandit.decisions.forgetting import scaled
from bayesbandit.decisions.tally import Tally, tally_of

NOISE_WORTH, SCALE_WORTH = 4, 10  # what a given value is worth, in rewards
ENOUGH = 50  # the repeats beyond which an arm has little more say in the noise
# In the curves' spreads: the mean's height above 0, and above the base that is then assumed.
HEIGHTS = np.array([[-2, 0.5, 3, 6], [1.5, 0.5, 3, 1.5]])
HEADROOM = 2.2  # the scale, over the curves' root mean square above the base
_TINY = 1e-100  # in place of a count of 0, as a divisor


class Scatter(NamedTuple):
    """How rewards vary about the mean at their own arm and step."""

    squares: Array  # [arm]: the residual sum of squares
    repeats: Array  # [arm]: its degrees of freedom

    @property
    def added_in(self) -> int:
        return 2  # the format version

    def faded(self, share: Any) -> "Scatter":
        return scaled(self, share)


def no_scatter(arms: int) -> Scatter:
    return Scatter(jnp.zeros(arms), jnp.zeros(arms))


class Rewards(NamedTuple):
    """The sufficient statistics of Gaussian rewards."""

    tally: Tally
    scatter: Scatter | None  # None for a learner that takes the noise as given

    def __add__(self, new: "Rewards") -> "Rewards":  # type: ignore[override]
        """Pool two sets of rewards, as Chan, Golub and LeVeque (1983) do."""
        old = self.tally
        if self.scatter is None or new.scatter is None:
            return Rewards(old + new.tally, self.scatter)
        weight = old.count * new.tally.count / (old.count + new.tally.count).clip(_TINY)
        between = (weight * (new.tally.mean - old.mean) ** 2).sum(1)
        # A cell that both have seen needs one mean in place of two.
        shared = ((new.tally.count > 0) * old.count.clip(max=1)).sum(1)
        squares = self.scatter.squares + new.scatter.squares + between
        repeats = self.scatter.repeats + new.scatter.repeats + shared
        return Rewards(old + new.tally, Scatter(squares, repeats))


def rewards_of_round(steps: int, seen: Array, step: Array, reward: Array) -> Rewards:
    """Give the statistics of at most one reward for each arm."""
    return Rewards(tally_of(steps, seen, step, reward), no_scatter(len(seen)))


class Evidence(NamedTuple):
    """The tally, with the three numbers that put it on the scale of a prior."""

    tally: Tally
    noise: Any  # the standard deviation of a reward
    scale: Any  # of the curves above the base
    base: Any = 0.0  # what a curve wears off toward, or recovers from: 0, if that is plausible


def _pooled(given: Array, worth: float, estimate: Array, count: Array) -> Array:
    share = count / (count + worth)
    return jnp.maximum(given, _TINY) ** (1 - share) * estimate**share


def _mean_and_variance(weights: Array, values: Array) -> tuple[Array, Array]:
    weights = weights / weights.sum().clip(_TINY)
    mean = (weights * values).sum()
    return mean, (weights * (values - mean) ** 2).sum()


def _residual_sd(scatter: Scatter, total_variance: Array) -> Array:
    """The variance of all rewards bounds the noise's, and stands in for the first few repeats."""
    say = 1 / (1 + scatter.repeats / ENOUGH)
    stand_in = 1 / (1 + scatter.repeats.sum() / 4)
    squares = say @ scatter.squares + stand_in * total_variance
    return jnp.sqrt(squares / (say @ scatter.repeats + stand_in))


def _mean_and_spread_of_cells(tally: Tally, noise: Array, between: Array) -> tuple[Array, Array]:
    """Every cell that is known well enough counts alike, however often it was played.

    The spread includes the cells' errors, so that it is never less than the data can resolve.
    """
    unresolved = noise**2 / tally.count.sum().clip(1)
    needed = noise**2 / (between + unresolved + _TINY**2)
    mean, variance = _mean_and_variance(tally.count / (tally.count + needed + _TINY), tally.mean)
    return mean, jnp.sqrt(variance + unresolved)


def weigh(known: CurveKnown, rewards: Rewards, anchored: bool = False) -> Evidence:
    """Estimate the noise, the scale and the base. If the curves are `anchored`, the base is 0."""
    tally, scatter = rewards.tally, rewards.scatter or no_scatter(known.arms)
    plays = tally.count.sum()
    mean, between = _mean_and_variance(tally.count, tally.mean)
    total_variance = between + scatter.squares.sum() / plays.clip(_TINY)
    varies = total_variance > 1e-24 * mean**2
    size_if_constant = jnp.where(mean == 0, known.scale, jnp.abs(mean))

    noise = _residual_sd(scatter, total_variance)
    if not known.noise_given:
        noise = jnp.where(varies, noise, size_if_constant)
    elif rewards.scatter is None:
        noise = known.noise
    else:
        pooled = _pooled(known.noise, NOISE_WORTH, noise, scatter.repeats.sum())
        noise = jnp.where(varies, pooled, known.noise)

    mean, spread = _mean_and_spread_of_cells(tally, noise, between)
    base = mean - spread * jnp.interp(mean / spread, *HEIGHTS)
    base = jnp.where(tally.mean.min() >= 0, base.clip(0), base) * (varies & (not anchored))
    scale = jnp.where(varies, HEADROOM * jnp.hypot(mean - base, spread), size_if_constant)
    if known.scale_given:
        scale = _pooled(known.scale, SCALE_WORTH, scale, plays)
    least_noise = 1e-4 * jnp.where(varies, jnp.sqrt(total_variance), scale)
    return Evidence(tally, jnp.maximum(noise, least_noise), scale, base)


def weigh_by_arm(known: CurveKnown, rewards: Rewards, anchored: bool) -> Evidence:
    """As `weigh`, but the rewards of an arm that is noisier than the rest count for less.

    None count for more, as a run of zeros is no proof of a steady arm.
    """
    evidence = weigh(known, rewards, anchored)
    squares, repeats = rewards.scatter or no_scatter(1)
    variance_ratio = (squares / evidence.noise**2 + NOISE_WORTH) / (repeats + NOISE_WORTH)
    return evidence._replace(tally=evidence.tally.faded(1 / variance_ratio.clip(1)[:, None]))


def weigh_clicks(rewards: Rewards) -> Evidence:
    """Give the noise and the scale of 0/1 rewards, at their overall rate by Laplace's rule."""
    tally = rewards.tally
    rate = (tally.total.sum() + 1) / (tally.count.sum() + 2)
    return Evidence(tally, jnp.sqrt(rate * (1 - rate)), jnp.minimum(HEADROOM * rate, 1))
