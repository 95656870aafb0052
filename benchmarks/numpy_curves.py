"""One replicate of the nudging and recharging learners, in NumPy. Each returns its reward.

They run the same algorithms on the same schedules, with the library's prior as constants.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import ndtri

from bayesbandit.curves.learning import rewards as evidence
from bayesbandit.curves.learning import unit_prior
from bayesbandit.curves.learning.estimators import RECHECKS, SCHEDULE
from bayesbandit.curves.learning.from_the_prior import MISFITS
from bayesbandit.decisions.exploration import Schedule
from bayesbandit.decisions.problem import Instance

Array, Generator = np.ndarray, np.random.Generator
POWERS = np.arange(3)[:, None]
SPREADS = np.exp(unit_prior.LEVELS[0] + unit_prior.LEVELS[1] * ndtri((np.arange(16) + 0.5) / 16))


def interval(round: int, pace: int, longest: int) -> int:
    return 1 << (min(max(round // pace, 1), longest).bit_length() - 1)


def categorical(weights: np.ndarray, rng: Generator) -> np.ndarray:
    edges = weights.cumsum(-1)
    return (edges < rng.random((*edges.shape[:-1], 1)) * edges[..., -1:]).sum(-1)


def explored(schedule: Schedule, left: float, noise: float, mean: Array, drawn: Array) -> Array:
    power = schedule.stretch * left * ((distance := drawn - mean) / noise) ** 2
    distance = np.abs(distance) if schedule.optimistic else distance
    return mean + schedule.scale * np.sqrt(np.log(power.clip(1))) * distance


def rounds_left(known: Any, round: int) -> float:
    return max(known.rounds - round, known.rounds / 20)


def scatter(count: Array, total: Array, squares: Array) -> tuple[Array, Array]:
    return (squares - total**2 / count.clip(1)).sum(1), (count - 1).clip(0).sum(1)


def due(count: Array) -> Array:
    return count.sum(1) + 1 <= RECHECKS * np.sqrt(count.sum()) / len(count)


def units(known: Any, count: Array, total: Array, squares: Array) -> tuple[float, float, float]:
    """The noise, the scale and the base."""
    seen, means = count.sum(), total / count.clip(1)
    if (
        seen < 2
        or not total.any()
        or not (overall := squares.sum() / seen - (total.sum() / seen) ** 2)
    ):
        return known.noise, known.scale, 0.0
    within, repeats = scatter(count, total, squares)
    say, extra = 1 / (1 + repeats / evidence.ENOUGH), 1 / (1 + repeats.sum() / 4)
    noise = np.sqrt((say @ within + extra * overall) / (say @ repeats + extra))
    noise *= (known.noise / noise) ** (
        evidence.NOISE_WORTH / (evidence.NOISE_WORTH + repeats.sum())
    )
    weights = count / (count + noise**2 / (overall - (within.sum() - noise**2) / seen))
    mean = np.average(means, weights=weights)
    spread = np.sqrt(np.average((means - mean) ** 2, weights=weights) + noise**2 / seen)
    base = mean - spread * np.interp(mean / spread, *evidence.HEIGHTS)
    base = max(base, 0) if means.min() >= 0 else base
    scale = evidence.HEADROOM * np.hypot(mean - base, spread)
    scale *= (known.scale / scale) ** (evidence.SCALE_WORTH / (evidence.SCALE_WORTH + seen))
    return noise, scale, base


def curve_sampler(prior: tuple, known: Any, rng: Generator) -> Callable:
    grid, mixing, odds = prior
    squares = grid**2
    typical, expected, spread, slack = rng.normal(), 0.0, np.exp(unit_prior.LEVELS[0]), MISFITS[1]

    def draw(tally: Array) -> tuple[float, Array, Array]:
        """From the counts, sums and sums of squares: the noise, the mean, and a draw."""
        nonlocal typical, expected, spread, slack
        noise, scale, base = units(known, *tally)
        cells, exact = (tally[1] / tally[0].clip(1) - base) / scale, tally[0] * (scale / noise) ** 2
        (within, repeats), worth = scatter(*tally), evidence.NOISE_WORTH
        exact /= ((within / noise**2 + worth) / (repeats + worth)).clip(1)[:, None]
        kept, pull = 1 / (1 + exact * slack**2), spread**-2
        information, score = (exact * kept) @ squares.T, (exact * kept * cells) @ grid.T
        precision = information + pull
        fit = (score + pull * typical) ** 2 / precision / 2
        likely = np.exp(fit - fit.max(1, keepdims=True)) / np.sqrt(precision)
        by_group = likely @ mixing + 1e-30
        group = np.log(by_group).sum(0) + np.log(odds)
        group = np.exp(group - group.max())
        chances = likely * ((group / group.sum() / by_group) @ mixing.T)
        mean = (chances * (score + pull * expected) / precision) @ grid
        form = categorical(likely * mixing[:, categorical(group, rng)], rng)
        information, score = (each[np.arange(len(form)), form] for each in (information, score))
        heights = rng.normal(
            (score + pull * typical) / (information + pull), (information + pull) ** -0.5
        )

        estimate = score / np.maximum(information, 1e-100)
        spread = likeliest(SPREADS, information, estimate - typical, rng)
        weight = information / (1 + information * spread**2)
        expected = weight @ estimate / (1 + weight.sum())
        typical = rng.normal(expected, (1 + weight.sum()) ** -0.5)
        drawn, own = heights[:, None] * grid[form], rng.normal(0, slack * np.sqrt(kept))
        slack = likeliest(MISFITS, exact.ravel(), (cells - drawn).ravel(), rng)
        mean, drawn = cells + kept * (np.array([mean, drawn]) - cells)
        return noise, base + scale * mean, base + scale * (drawn + own)

    return draw


def likeliest(spreads: Array, information: Array, misses: Array, rng: Generator) -> float:
    """A posterior draw among the spreads."""
    inflation = 1 + information * spreads[:, None] ** 2
    fit = -(information * misses**2 / inflation + np.log(inflation)).sum(1) / 2
    return spreads[categorical(np.exp(fit - fit.max()), rng)]


def cycles(instance: Instance, estimate: Callable, rng: Generator) -> float:
    """The first values choose the type and the second its cycle, which is played in one step."""
    known, curves = instance.known, instance.truth["curves"]
    tally = np.zeros((3, *curves.shape))
    lengths, round, reward = np.arange(1, known.max_life + 1), 0, 0.0

    def values(curves: Array) -> Array:
        return (np.cumsum(curves, -1) - known.costs[:, None]) / lengths

    while round < known.rounds:
        scores, means = estimate(tally, round, values)
        last = means.argmax(1)
        arm = scores[np.arange(known.arms), last].argmax()
        length = min(last[arm] + 1, known.rounds - round)
        rewards = curves[arm, :length] + known.noise * rng.standard_normal(length)
        tally[:, arm, :length] += rewards**POWERS
        reward += curves[arm, :length].sum() - known.costs[arm]
        round += length
    return reward


def dragon(instance: Instance, rng: Generator, prior: None) -> float:
    width = 2 * instance.known.noise * np.sqrt(np.log(instance.known.rounds))

    def estimate(tally: Array, round: int, values: Callable) -> list[Array]:
        n = tally[0]
        return [values(tally[1] / np.maximum(n, 1) + width / np.sqrt(1 + n) + 1e6 * (n == 0))] * 2

    return cycles(instance, estimate, rng)


def nudging_thompson(instance: Instance, rng: Generator, prior: tuple) -> float:
    draw = curve_sampler(prior, instance.known, rng)

    def estimate(tally: Array, round: int, values: Callable) -> list[Array]:
        noise, mean, drawn = draw(tally)
        left, mean = rounds_left(instance.known, round), values(mean)
        return [
            explored(SCHEDULE, left, noise, mean, values(drawn)) + 9 * due(tally[0])[:, None],
            mean,
        ]

    return cycles(instance, estimate, rng)


def recharging_thompson(instance: Instance, rng: Generator, prior: tuple) -> float:
    known, payoffs = instance.known, instance.truth["payoffs"]
    draw = curve_sampler(prior, known, rng)
    count, total = np.zeros_like(payoffs), np.zeros_like(payoffs)
    now, later = np.indices((known.max_delay,) * 2) + 1
    arms, step, reward = np.arange(known.arms), np.zeros(known.arms, int), 0.0
    luck = rng.random((known.rounds, known.arms))
    for round in range(known.rounds):
        if round % interval(round, 32, 16) == 0:
            drawn = draw([count, total, total])  # a payoff of 0 or 1 is its own square
            p = explored(SCHEDULE, rounds_left(known, round), *drawn).clip(1e-9)
            p[due(count), -1] += 3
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
