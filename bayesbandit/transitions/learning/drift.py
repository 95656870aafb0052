"""Following drifts in the log-odds, by Kalman filters for a few speeds of random walk.

One drift is everyone's, and each action and split has another of its own.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bayesbandit.decisions.forgetting import scaled
from bayesbandit.models.splits import Splits

SPEEDS = np.array([0.0, 0.02, 0.06, 0.15])  # the walk's standard deviation in a round
LOG_PRIOR, OWN_PRIOR = np.log([[0.94, 0.03, 0.02, 0.01], [0.7, 0.15, 0.1, 0.05]])
MEMORY = 0.99  # how much of the evidence for a speed is kept from round to round


class Walk(NamedTuple):
    """The filters of some cells, whose walks share a speed."""

    now: Array  # [cell]
    mean: Array  # [speed, cell]
    variance: Array  # [speed, cell]
    evidence: Array  # [speed]

    def update(self, score: Array, information: Array, log_prior: np.ndarray) -> "Walk":
        """Take in the score and the information of a round's moves, for a shift from `now`."""
        gap, variance = self.mean - self.now, self.variance + SPEEDS[:, None] ** 2
        score, after = score - information * gap, variance / (1 + variance * information)
        fit = gap * (score + information * gap / 2)
        fit += (after * score**2 - jnp.log1p(variance * information)) / 2
        evidence = MEMORY * self.evidence + fit.sum(1)
        evidence, mean = (evidence - evidence.max()).clip(-12), self.mean + after * score
        return Walk(jax.nn.softmax(log_prior + evidence) @ mean, mean, after, evidence)


class Level(NamedTuple):
    shared: Walk
    own: Walk

    @property
    def now(self) -> Array:
        """The present drift, as [action, split, 1]."""
        return (self.shared.now + self.own.now).reshape(2, -1, 1)


def start(splits: int) -> Level:
    def walk(cells: int) -> Walk:
        none = jnp.zeros((len(SPEEDS), cells))
        return Walk(none[0], none, none, none[:, 0])

    return Level(walk(1), walk(2 * splits))


def update(level: Level, score: Array, information: Array, round: Array) -> Level:
    """Take in a round's scores and information, each as [action, split]."""
    # Early on, a surprise is mostly the population's own error, which the learner is still fitting.
    score, information = score.ravel(), information.ravel()
    total = information.sum()
    inflation = 1 + total / (1 + round) ** 2
    shared = level.shared.update(score.sum() / inflation, total / inflation, LOG_PRIOR)
    left = score - information * (shared.now - level.shared.now)
    inflation = 1 + information / (1 + round) ** 2
    return Level(shared, level.own.update(left / inflation, information / inflation, OWN_PRIOR))


class Seen(NamedTuple):
    """The moves so far, with each array as [action, split, arm]."""

    reached: Array
    passed: Array
    shifts: Array  # the sum of the levels at which it was reached
    expected: Array  # the chance of passing it, as the last round had it

    def faded(self, share: Any) -> "Seen":
        return scaled(self, share)._replace(expected=self.expected)


def by_split(counts: Array, splits: Splits) -> tuple[Array, Array]:
    return splits.tally(counts.transpose(2, 1, 3, 0))


def follow(
    seen: Seen, level: Level, counts: Array, splits: Splits, round: Array
) -> tuple[Seen, Level]:
    """Update the drift on the moves that are new in the counts."""
    (reached, passed), expected = by_split(counts, splits), seen.expected
    fresh = reached - seen.reached
    surprise = (passed - seen.passed - fresh * expected).sum(-1)
    level = update(level, surprise, (fresh * expected * (1 - expected)).sum(-1), round)
    return Seen(reached, passed, seen.shifts + fresh * level.now, expected), level
