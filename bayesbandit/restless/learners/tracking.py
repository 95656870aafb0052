"""Following a drift in everyone's log-odds, by Kalman filters for a few speeds of random walk."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bayesbandit.restless.fitting.model import as_splits

SPEEDS = np.array([0.0, 0.02, 0.06, 0.15])  # the walk's standard deviation in a round
LOG_PRIOR = np.log([0.94, 0.03, 0.02, 0.01])
MEMORY = 0.99  # how much of the evidence for a speed is kept from round to round


class Level(NamedTuple):
    """Each but the first is [speed]."""

    now: Array
    mean: Array
    variance: Array
    evidence: Array


def start() -> Level:
    return Level(jnp.zeros(()), *jnp.zeros((3, len(SPEEDS))))


def update(level: Level, score: Array, information: Array, round: Array) -> Level:
    """From the score and the information of a round's moves for a shift from `level.now`."""
    # Early on, a surprise is mostly the population's own error, which the learner is still fitting.
    doubt = 1 + information / (1 + round) ** 2
    score, information = score / doubt, information / doubt
    variance, score = level.variance + SPEEDS**2, score + information * (level.now - level.mean)
    after, gap = variance / (1 + variance * information), level.mean - level.now
    fit = (
        gap * (score + information * gap / 2)
        + (after * score**2 - jnp.log1p(variance * information)) / 2
    )
    evidence = MEMORY * level.evidence + fit
    evidence, mean = (evidence - evidence.max()).clip(-12), level.mean + after * score
    return Level(jax.nn.softmax(LOG_PRIOR + evidence) @ mean, mean, after, evidence)


class Seen(NamedTuple):
    """Each [action, split, arm]."""

    reached: Array
    passed: Array
    shifts: Array  # the sum of the levels at which it was reached
    expected: Array  # the chance of passing it, as the last round had it


def by_split(counts: Array) -> tuple[Array, Array]:
    return as_splits(counts.transpose(2, 1, 3, 0))


def follow(seen: Seen, level: Level, counts: Array, round: Array) -> tuple[Seen, Level]:
    """After the moves that are new in the counts."""
    (reached, passed), expected = by_split(counts), seen.expected
    fresh = reached - seen.reached
    surprise = (passed - seen.passed - fresh * expected).sum()
    level = update(level, surprise, (fresh * expected * (1 - expected)).sum(), round)
    return Seen(reached, passed, seen.shifts + fresh * level.now, expected), level
