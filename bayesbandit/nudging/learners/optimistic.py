"""Kalvit and Singhvi's optimistic learners, Algorithms 1 to 4, and KL-UCB.

`exploration` multiplies the published radius. `delta` is 1/T unless given. An untried cell is
infinitely optimistic: the paper's estimate of 0, plus a radius in units of the noise, is no upper
bound when rewards are large beside the noise.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bayesbandit.core.errors import InputError
from bayesbandit.core.linalg import inverse_root
from bayesbandit.curves.learning.estimators import from_tally, plug_in, start_rewards
from bayesbandit.curves.learning.kl_bounds import from_kl_bounds
from bayesbandit.curves.learning.rewards import Evidence, Rewards
from bayesbandit.decisions.estimator import Estimator
from bayesbandit.decisions.protocol import Learner, Observation
from bayesbandit.decisions.tally import Tally, start_tally
from bayesbandit.nudging.learners.commitment import commit
from bayesbandit.nudging.planning.cycles import cycle_values
from bayesbandit.nudging.problem import Known

Weights = str | tuple[float, ...]


def _confidence(known: Known, delta: float | None) -> Array:
    return jnp.log(known.rounds if delta is None else 1 / delta)


def beyond_all(known: Known, evidence: Evidence) -> Array:
    """Give a score that stands for infinity, yet prefers the cycle with most untried ages."""
    return 1e5 * (
        evidence.scale + evidence.noise + jnp.abs(evidence.tally.mean).max() + known.costs.max()
    )


class Strata(NamedTuple):
    """The weights ρ of the stratified estimator (7)."""

    weight: Array  # [arm, age]
    per_kernel: Array  # ρ/g

    def size(self, tally: Tally) -> Array:
        return 1 + (self.weight * tally.count).sum(1)

    def height(self, tally: Tally) -> Array:
        return (self.per_kernel * tally.mean * (1 + tally.count)).sum(1) / self.size(tally)


def stratify(known: Known, weights: Weights) -> Strata:
    ages = np.arange(known.max_life)
    given = (
        {"age-0": ages == 0, "equal": ages >= 0}[weights] if isinstance(weights, str) else weights
    )
    if len(given) > known.max_life:
        raise InputError(f"weights has more than max_life = {known.max_life} entries. Shorten it.")
    alive = known.kernels > 0
    weight = np.pad(np.asarray(given, float), (0, known.max_life - len(given))) * alive
    weight = jnp.where(weight.any(1, keepdims=True), weight, ages == 0)
    weight /= weight.sum(1, keepdims=True)
    return Strata(weight, weight / jnp.where(alive, known.kernels, 1))


def drawon(
    known: Known,
    *,
    exploration: float = 1.0,
    alpha: float = 1.0,
    delta: float | None = None,
    weights: Weights = "age-0",
) -> Learner:
    """Run Algorithm 1, equations (7) to (9): the decay is known, and the heights are learned."""
    strata = stratify(known, weights)
    radius = 2 * exploration * jnp.sqrt(alpha * _confidence(known, delta))

    def score(evidence: Evidence) -> Array:
        tally = evidence.tally
        spread = (strata.per_kernel * jnp.sqrt(1 + tally.count)).sum(1) / strata.size(tally)
        upper = (strata.height(tally) + radius * evidence.noise * spread)[:, None] * known.kernels
        untried = (strata.weight > 0) & ~tally.tried
        return cycle_values(upper + untried * beyond_all(known, evidence), known.costs)

    return commit(known, from_tally(known, score))


def dragon(
    known: Known, *, exploration: float = 1.0, alpha: float = 1.0, delta: float | None = None
) -> Learner:
    """Run Algorithm 2, equations (13) and (14): one mean and one radius for each type and age."""
    radius = 2 * exploration * jnp.sqrt(alpha * _confidence(known, delta))

    def score(evidence: Evidence) -> Array:
        upper = evidence.tally.mean + radius * evidence.noise / jnp.sqrt(1 + evidence.tally.count)
        return cycle_values(
            upper + ~evidence.tally.tried * beyond_all(known, evidence), known.costs
        )

    return commit(known, from_tally(known, score))


def kl_ucb(known: Known, *, exploration: float = 1.0) -> Learner:
    """Run Algorithm 2 on the bounds of KL-UCB (Garivier and Cappé 2011)."""

    def score(evidence: Evidence, upper: Array) -> Array:
        untried = ~evidence.tally.tried * beyond_all(known, evidence)
        return cycle_values(upper + untried, known.costs)

    return commit(known, from_kl_bounds(known, known.outcome == "bernoulli", exploration, score))


class Ridge(NamedTuple):
    """One regression for each age, kept by rank-one updates."""

    inverse: Array  # [age, feature, feature]: V⁻¹
    mean: Array  # [age, arm]: ⟨x, θ̂⟩
    variance: Array  # [age, arm]: ‖x‖² in V⁻¹
    rewards: Rewards | None = None  # to estimate the noise and the scale, if they were not given


def _linear(
    known: Known, ages: int, exploration: float, delta: float | None, norm: float | None
) -> Estimator:
    """Give upper bounds [arm, age] from ridge regressions on the first `ages` ages, with (42)."""
    x = jnp.eye(known.arms) if known.features is None else jnp.asarray(known.features)
    size = x.shape[1]
    length = (x**2).sum(1).max()
    ridge = jnp.maximum(1, length)
    told = known.noise_given and known.scale_given

    def init(key: Array) -> Ridge:
        count, total = (
            each.T[:ages] for each in start_tally(known.pilot, known.arms, known.max_life)
        )
        root = inverse_root(ridge * jnp.eye(size) + jnp.einsum("ja,ad,ae->jde", count, x, x))
        inverse = root @ root.mT
        mean = jnp.einsum("ad,jde,je->ja", x, inverse, total @ x)
        rewards = None if told else start_rewards(known)
        return Ridge(inverse, mean, jnp.einsum("ad,jde,ae->ja", x, inverse, x), rewards)

    def scores(state: Ridge, observation: Observation, key: Array) -> tuple[Ridge, Array]:
        growth = jnp.log1p(observation.round * length / ridge) + _confidence(known, delta)
        evidence = known if state.rewards is None else plug_in(known, state.rewards)
        bound = evidence.scale * size**0.5 if norm is None else norm
        width = evidence.noise * jnp.sqrt(size * growth) + jnp.sqrt(ridge) * bound
        return state, (state.mean + exploration * width * jnp.sqrt(state.variance.clip(0))).T

    def update(state: Ridge, new: Rewards) -> Ridge:
        # A round sends one nudge, so at most one cell has a reward.
        count, total = new.tally.count[:, :ages], new.tally.total[:, :ages]
        arm, age = jnp.divmod(count.argmax(), ages)
        rewards = state.rewards and state.rewards + new
        state = state._replace(rewards=None)
        now = jax.tree.map(lambda each: each[age], state)
        direction = now.inverse @ x[arm]
        gain = count[arm, age] / (1 + now.variance[arm])
        overlap = x @ direction
        updated = Ridge(
            now.inverse - gain * jnp.outer(direction, direction),
            now.mean + gain * overlap * (total[arm, age] - now.mean[arm]),
            now.variance - gain * overlap**2,
        )
        state = jax.tree.map(lambda each, row: each.at[age].set(row), state, updated)
        return state._replace(rewards=rewards)

    return Estimator(init, scores, update)


def _feature_learner(known: Known, bounds: Estimator, kernels: Any) -> Learner:
    def scores(state: Ridge, observation: Observation, key: Array) -> tuple[Ridge, Array]:
        return state, cycle_values(bounds.scores(state, observation, key)[1] * kernels, known.costs)

    return commit(known, bounds._replace(scores=scores))


def drawon_features(
    known: Known, *, exploration: float = 1.0, delta: float | None = None, norm: float | None = None
) -> Learner:
    """Run Algorithm 3: heights linear in the features, learned at age 0. `norm` bounds ‖θ‖."""
    return _feature_learner(known, _linear(known, 1, exploration, delta, norm), known.kernels)


def dragon_features(
    known: Known, *, exploration: float = 1.0, delta: float | None = None, norm: float | None = None
) -> Learner:
    """Run Algorithm 4, following (46): the reward at each age is linear in the features."""
    return _feature_learner(known, _linear(known, known.max_life, exploration, delta, norm), 1.0)
