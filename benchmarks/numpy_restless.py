"""One replicate of two restless learners on two-state arms, in NumPy. Each returns its reward."""

from collections.abc import Callable

import numpy as np
from scipy.special import betaln, digamma, expit, softmax

from bayesbandit.core.family import Instance
from bayesbandit.restless.fitting import model
from bayesbandit.restless.learners import thompson
from benchmarks.numpy_curves import Generator, categorical, interval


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


def linear_map() -> tuple[np.ndarray, np.ndarray]:
    """From standard normal coordinates to [4 log-odds, 4 log concentrations, log trait size]."""
    import jax

    prior = model.builtin_prior(8, 2, 1, pooled=True, helps=True)

    def parameters(x: jax.Array) -> jax.Array:
        point = model.Coordinates(x[:3], x[3:].reshape(2, -1))
        weights, concentration, tilt = prior.population(point, jax.numpy.array([0.0, 1.0]))
        logs = jax.numpy.log(jax.numpy.append(concentration, tilt[1] - tilt[0]))
        return jax.numpy.append(weights[..., 0, 1] - weights[..., 0, 0], logs)

    zero = jax.numpy.zeros(11)
    return np.asarray(parameters(zero), float), np.asarray(jax.jacobian(parameters)(zero), float)


def restless_thompson(instance: Instance, rng: Generator, prior: tuple) -> float:
    (origin, lift), (levels, weights) = prior, model.trait_levels(7)
    mode, root, chances, average = np.zeros(11), np.eye(11), None, None

    def beta(point: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """[trait, cell] twice, and each trait's shift."""
        theta = origin + lift @ point
        shift = np.exp(theta[8]) * levels
        up = np.exp(theta[4:8]) * expit(theta[:4] + shift[:, None])
        return up, np.exp(theta[4:8]) - up, shift

    def traits(a: np.ndarray, b: np.ndarray, up: np.ndarray, down: np.ndarray) -> np.ndarray:
        return softmax((betaln(a + up, b + down) - betaln(a, b)).sum(-1) + np.log(weights), 1)

    def indices(counts: np.ndarray, round: int) -> np.ndarray:
        nonlocal mode, root, chances, average
        down, up = counts.reshape(-1, 1, 4, 2).transpose(3, 0, 1, 2)
        if round % interval(round, 8, 32) == 0:
            visits = (up + down)[:, 0]
            for _ in range(2):
                a, b, shift = beta(mode)
                total, share = (a + b)[0], traits(a, b, up, down)[..., None]
                rise, fall = digamma(a + up) - digamma(a), digamma(b + down) - digamma(b)
                by_logit = share * a * b / total * (rise - fall)
                by_total = (share * (a * rise + b * fall)).sum(1) - total * (
                    digamma(total + visits) - digamma(total)
                )
                by_scale = np.column_stack([by_total, by_logit.sum(2) @ shift])
                quasi = (visits * (total + 1) / (total + visits)).sum(0) * a[3] * b[3] / total**2
                information = np.append(quasi, (by_scale**2).sum(0))
                covariance = np.linalg.inv(np.eye(11) + lift.T * information @ lift)
                step = covariance @ (
                    lift.T @ np.append(by_logit.sum((0, 1)), by_scale.sum(0)) - mode
                )
                mode = mode + step / max(1, 2 * np.abs(step).max())
            a, b, _ = beta(mode)
            root, chances = np.linalg.cholesky(covariance), traits(a, b, up, down)
            average = chances @ a, (a + b)[0]
        a, b, _ = beta(mode + root @ rng.standard_normal(11))
        trait = categorical(chances, rng)
        mean = (average[0] + up[:, 0]) / (average[1] + up[:, 0] + down[:, 0])
        drawn = rng.beta(a[trait] + up[:, 0], b[trait] + down[:, 0])
        return whittle(
            (mean + thompson.TEMPERATURE * (drawn - mean)).reshape(-1, 2, 2),
            instance.known.discount,
        )

    return season(instance, indices, 1, rng)
