"""One replicate of two restless learners on two-state arms, in NumPy. Each returns its reward."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import expit, softmax

from bayesbandit.core.precision import float64
from bayesbandit.decisions.problem import Instance
from bayesbandit.restless.learners import thompson
from bayesbandit.transitions.learning import drift
from bayesbandit.transitions.learning.prior import WEIGHT_SCALE, PopulationPrior
from benchmarks.numpy_curves import Generator, explored, interval, rounds_left


def whittle(p: np.ndarray, discount: float) -> np.ndarray:
    gain = p[:, :, 1] - p[:, :, 0]
    gap = 1 / (1 - discount * (p[:, 1] - p[:, 0]))
    return discount * gain * np.where(gain[:, ::-1] > gain, gap[:, 1:], gap[:, :1])


def season(instance: Instance, indices: Callable, every: int, rng: Generator) -> float:
    known, p = instance.known, instance.truth["transitions"][..., 1]
    counts, arms = np.zeros((known.arms, 2, 2, 2)), np.arange(known.arms)
    state, reward = instance.truth["start"], 0.0
    luck, ties = rng.random((2, known.rounds, known.arms))
    for round in range(known.rounds):
        if round % every == 0:
            table = indices(counts, round)
        action = np.zeros(known.arms, int)
        action[np.argsort(table[arms, state] + 1e-9 * ties[round])[-known.budget :]] = 1
        reached = (luck[round] < p[arms, state, action]).astype(int)
        counts[arms, state, action, reached] += 1
        reward += state.sum()
        state = reached if (round + 1) % known.episode else rng.integers(2, size=known.arms)
    return reward


def ucwhittle_value(instance: Instance, rng: Generator, prior: None) -> float:
    known = instance.known

    def indices(counts: np.ndarray, round: int) -> np.ndarray:
        visits = np.maximum(counts.sum(-1), 1)
        level = np.log(8 * known.arms * (round // known.episode + 1) ** 4 / 0.001)
        return whittle(
            np.minimum(counts[..., 1] / visits + np.sqrt(level / visits), 1), known.discount
        )

    return season(instance, indices, known.episode, rng)


_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(6)
_NODES, _WEIGHTS = _NODES[:, None, None], _WEIGHTS / _WEIGHTS.sum()
_ACTING, _STAYING = np.array([0.0, 1, 0, 1]), np.array([-1.0, -1, 1, 1])  # [state × action]
_SAME = np.kron(np.eye(2), np.ones((2, 2)))
_PATTERNS = np.array(
    [
        np.ones((4, 4)),
        np.outer(_STAYING, _STAYING),
        _SAME,
        np.ones((4, 4)),
        _SAME,
        np.outer(_STAYING, _STAYING),
    ]
)


@float64
def linear_map() -> tuple[np.ndarray, np.ndarray]:
    """From standard normal coordinates to [4 means, 6 log variances, the slope, the bend]."""
    import jax
    import jax.numpy as jnp

    prior = PopulationPrior(2, 1, True)

    def parameters(x: jax.Array) -> jax.Array:
        law = prior.law(x[:10], x[10:].reshape(2, 2, 1), WEIGHT_SCALE, np.ones((1, 1)))
        means, traits = law.mean[..., 0].T, law.traits.ravel()
        return jnp.concatenate([means.ravel(), jnp.log(traits[:6]), traits[6:]])

    zero = jnp.zeros(14)
    return np.asarray(parameters(zero), float), np.asarray(jax.jacobian(parameters)(zero), float)


class _Arms:
    """The arms' Gaussian posteriors, as dense 4 × 4 matrices."""

    def __init__(self, theta: np.ndarray, precision: np.ndarray, pull: np.ndarray) -> None:
        self.follows = 1 + (theta[10] - 1) * _ACTING
        along = np.array([self.follows] * 3 + [_ACTING] * 3)
        self.parts = np.exp(theta[4:10, None, None]) * _PATTERNS * along[:, None] * along[..., None]
        inverse = np.linalg.inv(self.parts.sum(0))
        self.covariance = np.linalg.inv(inverse + precision[..., None] * np.eye(4))
        self.mean = (self.covariance @ (pull + inverse @ theta[:4])[..., None])[..., 0]
        self.bend, self.precision, self.pull = 0.4 * np.tanh(theta[11] / 0.4), precision, pull

    def bent(self, y: np.ndarray) -> np.ndarray:
        return y + self.bend * _ACTING * (y * y / (1 + y * y / 9) - 1)

    def nodes(self) -> tuple[np.ndarray, np.ndarray]:
        sd = np.sqrt(self.covariance.diagonal(0, 1, 2))
        return self.mean + sd * _NODES, sd

    def sweep(self, seen: np.ndarray, up: np.ndarray, shift: np.ndarray) -> tuple[np.ndarray, ...]:
        """Better sites, and each arm's score for the bend."""
        y, sd = self.nodes()
        surprise, damped = up - seen * expit(self.bent(y) + shift), 1 + y * y / 9
        slopes = surprise * (1 + self.bend * _ACTING * 2 * y / damped**2)
        slope, curvature, by_bend = np.einsum(
            "k,tkic->tic",
            _WEIGHTS,
            [slopes, -slopes * _NODES / sd, surprise * (y * y / damped - 1)],
        )
        precision = np.maximum(curvature, (np.abs(slope) - 4).clip(0) / 2)
        return (
            0.2 * self.precision + 0.8 * precision,
            0.2 * self.pull + 0.8 * (slope + precision * self.mean),
            by_bend @ _ACTING,
        )

    def scoring(self, by_bend: np.ndarray, lift: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The score and the information of the population's coordinates."""
        weight, residual = self.precision[..., None], self.pull - self.precision * self.mean
        known = weight * np.eye(4) - weight * self.covariance * weight.mT
        excess = residual[..., None] * residual[:, None] - known
        by_slope = self.parts[:3].sum(0) * _ACTING / self.follows
        by_arm = np.einsum("icd,kcd->ik", excess, [*(self.parts / 2), by_slope])
        by_arm = np.column_stack([by_arm, by_bend]) @ lift[4:]
        information = lift[:4].T @ known.sum(0) @ lift[:4] + by_arm.T @ by_arm
        return residual.sum(0) @ lift[:4] + by_arm.sum(0), information


def _filtered(
    walk: np.ndarray, now: Any, score: Any, information: Any, prior: Any, round: int
) -> Any:
    """Updates the filters' means, variances and evidence [speed, cell] in place, and returns their
    average."""
    (mean, variance, evidence), doubt = walk, 1 + information / (1 + round) ** 2
    gap, wide, information = (
        mean - now,
        variance + drift.SPEEDS[:, None] ** 2,
        information / doubt,
    )
    score, variance[:] = score / doubt - information * gap, wide / (1 + wide * information)
    fit = (
        gap * (score + information * gap / 2)
        + (variance * score**2 - np.log1p(wide * information)) / 2
    )
    evidence[:] = drift.MEMORY * evidence + fit.sum(1, keepdims=True)
    evidence[:] = (evidence - evidence.max()).clip(-12)
    mean += variance * score
    return softmax(prior + evidence[:, 0]) @ mean


def restless_thompson(instance: Instance, rng: Generator, prior: tuple) -> float:
    (origin, lift), mode, root = prior, np.zeros(14), np.eye(14)
    precision, pull, before, had, shifts, mean = np.zeros((6, instance.known.arms, 4))
    walks, shared, own = np.zeros((3, len(drift.SPEEDS), 5)), 0.0, 0.0
    known = instance.known

    def indices(counts: np.ndarray, round: int) -> np.ndarray:
        nonlocal mode, root, precision, pull, before, had, shifts, mean, shared, own
        seen, up = counts.sum(-1).reshape(-1, 4), counts[..., 1].reshape(-1, 4).copy()
        information = ((seen - before) * mean * (1 - mean)).sum(0)
        surprise = (up - had - (seen - before) * mean).sum(0) + information * shared
        news = (surprise - information * shared).sum(), information.sum()
        shared = _filtered(walks[..., :1], shared, *news, drift.LOG_PRIOR, round)
        news = surprise - information * shared, information
        own = _filtered(walks[..., 1:], own, *news, drift.OWN_PRIOR, round)
        now = shared + own
        shifts, before, had = shifts + (seen - before) * now, seen, up
        trials = seen, up, shifts / seen.clip(1)
        for _ in range(2 * (round % interval(round, 8, 32) == 0)):
            theta = origin + lift @ mode
            precision, pull, by_bend = _Arms(theta, precision, pull).sweep(*trials)
            score, information = _Arms(theta, precision, pull).scoring(by_bend, lift)
            covariance = np.linalg.inv(np.eye(14) + information)
            step, root = covariance @ (score - mode), np.linalg.cholesky(covariance)
            step /= max(1, 2 * np.abs(step[:10]).max(), np.abs(step[10:]).max())
            mode = mode + step * np.repeat([1, 0.6, 1], [1, 9, 4])
        theta = origin + lift @ mode
        precision, pull, _ = _Arms(theta, precision, pull).sweep(*trials)
        arms = _Arms(theta, precision, pull)
        mean = np.einsum("k,kic->ic", _WEIGHTS, expit(arms.bent(arms.nodes()[0]) + now))
        arms = _Arms(theta + lift @ root @ rng.standard_normal(14), precision, pull)
        luck = np.linalg.cholesky(arms.covariance) @ rng.standard_normal((len(pull), 4, 1))
        drawn = expit(arms.bent(arms.mean + luck[..., 0]) + now)
        scores = (whittle(each.reshape(-1, 2, 2), known.discount) for each in (mean, drawn))
        noise = np.sqrt(known.arms / known.budget)
        return explored(thompson.SCHEDULE, rounds_left(known, round), noise, *scores)

    return season(instance, indices, 1, rng)
