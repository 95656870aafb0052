"""One replicate of the nudging and recharging learners, in NumPy. Each returns its reward.

They run the same algorithms on the same schedules, with the library's prior as constants.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import ndtri

from bayesbandit.core.problem import Instance
from bayesbandit.curves import priors
from bayesbandit.nudging.learners import thompson as nudging
from bayesbandit.recharging.learners import thompson as recharging

Generator = np.random.Generator
SPREADS = np.exp(priors.LEVELS[0] + priors.LEVELS[1] * ndtri((np.arange(16) + 0.5) / 16))


def interval(round: int, pace: int, longest: int) -> int:
    return 1 << (min(max(round // pace, 1), longest).bit_length() - 1)


def categorical(weights: np.ndarray, rng: Generator) -> np.ndarray:
    edges = weights.cumsum(-1)
    return (edges < rng.random((*edges.shape[:-1], 1)) * edges[..., -1:]).sum(-1)


def curve_sampler(prior: tuple, noise: float, temperature: float, rng: Generator) -> Callable:
    grid, mixing, odds = prior
    squares = grid**2
    typical, expected, spread = rng.normal(), 0.0, np.exp(priors.LEVELS[0])

    def draw(count: np.ndarray, total: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        nonlocal typical, expected, spread
        information, score, pull = (
            count @ squares.T / noise**2,
            total @ grid.T / noise**2,
            spread**-2,
        )
        precision = information + pull
        fit = (score + pull * typical) ** 2 / precision / 2
        evidence = np.exp(fit - fit.max(1, keepdims=True)) / np.sqrt(precision)
        by_group = evidence @ mixing + 1e-30
        group = np.log(by_group).sum(0) + np.log(odds)
        group = np.exp(group - group.max())
        chances = evidence * ((group / group.sum() / by_group) @ mixing.T)
        mean = (chances * (score + pull * expected) / precision) @ grid
        form = categorical(evidence * mixing[:, categorical(group, rng)], rng)
        information, score = (each[np.arange(len(form)), form] for each in (information, score))
        heights = rng.normal(
            (score + pull * typical) / (information + pull), (information + pull) ** -0.5
        )

        estimate = score / np.maximum(information, 1e-100)
        inflation = 1 + information * SPREADS[:, None] ** 2
        fit = -(information * (estimate - typical) ** 2 / inflation + np.log(inflation)).sum(1) / 2
        spread = SPREADS[categorical(np.exp(fit - fit.max()), rng)]
        weight = information / (1 + information * spread**2)
        expected = weight @ estimate / (1 + weight.sum())
        typical = rng.normal(expected, (1 + weight.sum()) ** -0.5)
        return mean + temperature * (heights[:, None] * grid[form] - mean), mean

    return draw


def cycles(instance: Instance, estimate: Callable, rng: Generator) -> float:
    """The first curves choose the type and the second its cycle, which is played in one step."""
    known, curves = instance.known, instance.truth["curves"]
    count, total = np.zeros_like(curves), np.zeros_like(curves)
    lengths, round, reward = np.arange(1, known.max_life + 1), 0, 0.0
    while round < known.rounds:
        scores, means = (np.cumsum(estimate(count, total), -1) - known.costs[:, None]) / lengths
        last = means.argmax(1)
        arm = scores[np.arange(known.arms), last].argmax()
        length = min(last[arm] + 1, known.rounds - round)
        count[arm, :length] += 1
        total[arm, :length] += curves[arm, :length] + known.noise * rng.standard_normal(length)
        reward += curves[arm, :length].sum() - known.costs[arm]
        round += length
    return reward


def dragon(instance: Instance, rng: Generator, prior: None) -> float:
    width = 2 * instance.known.noise * np.sqrt(np.log(instance.known.rounds))
    return cycles(
        instance, lambda n, total: [total / np.maximum(n, 1) + width / np.sqrt(1 + n)] * 2, rng
    )


def nudging_thompson(instance: Instance, rng: Generator, prior: tuple) -> float:
    return cycles(
        instance, curve_sampler(prior, instance.known.noise, nudging.TEMPERATURE, rng), rng
    )


def recharging_thompson(instance: Instance, rng: Generator, prior: tuple) -> float:
    known, payoffs = instance.known, instance.truth["payoffs"]
    draw = curve_sampler(prior, known.noise, recharging.TEMPERATURE, rng)
    count, total = np.zeros_like(payoffs), np.zeros_like(payoffs)
    now, later = np.indices((known.max_delay,) * 2) + 1
    arms, step, reward = np.arange(known.arms), np.zeros(known.arms, int), 0.0
    luck = rng.random((known.rounds, known.arms))
    for round in range(known.rounds):
        if round % interval(round, 32, 16) == 0:
            p = np.maximum(draw(count, total)[0], 1e-9)
            prices = (later * p[:, :, None] - now * p[:, None]) / np.maximum(later - now, 1)
            index = np.maximum.accumulate(np.where(later > now, prices, p[:, :, None]).min(2), 1)
        priority = index[arms, step]
        played = np.argsort(-priority)[: known.budget]
        cells = played, step[played]
        count[cells] += 1
        total[cells] += luck[round, played] < payoffs[cells]
        reward += payoffs[cells].sum()
        step = np.minimum(step + 1, known.max_delay - 1)
        step[played] = 0
    return reward
