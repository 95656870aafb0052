"""What a learner of curves has seen, and the noise, scale and base of rewards that it implies.

A noise or a scale that was given is a prior. It is pooled with the estimate on the log scale, so
that the data soon overrule it even if it is wrong by a factor of a thousand.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from bayesbandit.decisions.forgetting import scaled
from bayesbandit.decisions.tally import Tally, pick

NOISE_WORTH, SCALE_WORTH = 4, 10  # of a given value, in rewards
ENOUGH = 50  # repeats, beyond which an arm has little more say in the noise
# In the curves' spreads: the mean's height above 0, and above the base that is then assumed.
HEIGHTS = np.array([[-2, 0.5, 3, 6], [1.5, 0.5, 3, 1.5]])
RECHECKS = 1.5
HEADROOM = 2.2  # the scale, over the curves' root mean square above the base


class Scatter(NamedTuple):
    """Of rewards about the mean at their own arm and step. Each is [arm]."""

    squares: Array
    repeats: Array

    @property
    def added_in(self) -> int:
        return 2  # the format version

    def faded(self, share: Any) -> "Scatter":
        return scaled(self, share)


class Rewards(NamedTuple):
    tally: Tally
    scatter: Scatter | None  # None for a learner that takes the noise as given

    def add(self, seen: Array, step: Array, reward: Array) -> "Rewards":
        tally, scatter = self
        if scatter is not None:  # Welford's update
            count = seen * pick(tally.count, step)
            miss = reward - pick(tally.total, step) / count.clip(1e-100)
            squares = jnp.where(count > 0, count / (count + 1) * miss**2, 0)
            scatter = Scatter(scatter.squares + squares, scatter.repeats + count.clip(max=1))
        return Rewards(tally.add(seen, step, reward), scatter)

    def merged(self, arm: np.ndarray, step: np.ndarray, reward: np.ndarray) -> "Rewards":
        """As after `add` of each, in NumPy (Chan, Golub and LeVeque 1983). Later steps than the
        last count as the last."""
        count, total = map(np.asarray, self.tally)
        squares, repeats = map(np.asarray, self.scatter or no_scatter(len(count)))
        cell = arm * count.shape[1] + np.minimum(step, count.shape[1] - 1)
        more, added = (
            np.bincount(cell, by, count.size).reshape(count.shape) for by in (None, reward)
        )
        mean = added / more.clip(1)
        between = (
            count * more / (count + more).clip(1e-100) * (mean - total / count.clip(1e-100)) ** 2
        )
        within = np.bincount(arm, (reward - mean.ravel()[cell]) ** 2, len(count))
        again = (more - (more > 0) * (1 - count.clip(max=1))).sum(1)
        scatter = Scatter(*map(jnp.asarray, (squares + within + between.sum(1), repeats + again)))
        return Rewards(
            Tally(jnp.asarray(count + more), jnp.asarray(total + added)), self.scatter and scatter
        )


def no_scatter(arms: int) -> Scatter:
    return Scatter(jnp.zeros(arms), jnp.zeros(arms))


class Evidence(NamedTuple):
    tally: Tally
    noise: Any  # the standard deviation of a reward
    scale: Any  # of the curves above the base
    base: Any = 0.0  # what a curve wears off toward, or recovers from: 0, if that is plausible


def _pooled(given: Array, worth: float, estimate: Array, count: Array) -> Array:
    trust = count / (count + worth)
    return jnp.maximum(given, 1e-100) ** (1 - trust) * estimate**trust


def _moments(weights: Array, values: Array) -> tuple[Array, Array]:
    weights = weights / weights.sum().clip(1e-100)
    mean = (weights * values).sum()
    return mean, (weights * (values - mean) ** 2).sum()


def weigh(known: Any, rewards: Rewards, anchored: bool = False) -> Evidence:
    """`known` is a `CurveKnown`. If the curves are `anchored`, the base is 0."""
    tally, (squares, repeats) = rewards.tally, rewards.scatter or no_scatter(known.arms)
    seen, means = tally.count.sum(), tally.mean
    mean, between = _moments(tally.count, means)
    overall = between + squares.sum() / seen.clip(1e-100)
    varies = overall > 1e-24 * mean**2

    # The variance of all rewards bounds the noise's, and stands in for the first repeat or two.
    say, extra = 1 / (1 + repeats / ENOUGH), 1 / (1 + repeats.sum() / 4)
    noise = jnp.sqrt((say @ squares + extra * overall) / (say @ repeats + extra))
    if known.noise_given:
        pooled = _pooled(known.noise, NOISE_WORTH, noise, repeats.sum())
        noise = known.noise if rewards.scatter is None else jnp.where(varies, pooled, known.noise)
    fallback = jnp.where(mean == 0, known.scale, jnp.abs(mean))
    noise = jnp.where(varies | known.noise_given, noise, fallback)

    # The curves' spread counts every cell that is known well enough alike, however often it was
    # played. It includes the cells' errors, so that it is never less than the data can resolve.
    unresolved = noise**2 / seen.clip(1)
    weights = tally.count / (tally.count + noise**2 / (between + unresolved + 1e-200) + 1e-100)
    mean, between = _moments(weights, means)
    spread = jnp.sqrt(between + unresolved)
    base = mean - spread * jnp.interp(mean / spread, *HEIGHTS)
    base = jnp.where(means.min() >= 0, base.clip(0), base) * (varies & (not anchored))
    scale = jnp.where(varies, HEADROOM * jnp.hypot(mean - base, spread), fallback)
    if known.scale_given:
        scale = _pooled(known.scale, SCALE_WORTH, scale, seen)
    least = 1e-4 * jnp.where(varies, jnp.sqrt(overall), scale)
    return Evidence(tally, jnp.maximum(noise, least), scale, base)


def weigh_by_arm(known: Any, rewards: Rewards, anchored: bool) -> Evidence:
    """The rewards of an arm that is noisier than the rest count for less. None count for more, as a
    run of zeros is no proof of a steady arm."""
    found, (squares, repeats) = weigh(known, rewards, anchored), rewards.scatter or no_scatter(1)
    excess = (squares / found.noise**2 + NOISE_WORTH) / (repeats + NOISE_WORTH)
    return found._replace(tally=found.tally.faded(1 / excess.clip(1)[:, None]))


def neglected(tally: Tally, doubt: Any = 1.0) -> Array:
    """[arm]: those that are due a play whatever the model says, since no model can tell a poor arm
    from one that pays seldom, or that began badly. Of N plays, about 1.5·√N go to them."""
    plays = tally.count.sum(1)
    return plays + 1 <= doubt * RECHECKS * jnp.sqrt(plays.sum()) / len(plays)
