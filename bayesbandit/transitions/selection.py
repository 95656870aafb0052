"""The regressions of first states and of calls, reduced to sums for each arm.

Each row's likelihood is replaced by the Gaussian that has its mean slope and curvature under the
posterior (Khan and Lin 2017, AISTATS). What is left is quadratic in the weights and in each arm's
level, so its cost no longer depends on the number of rows.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse, special

from bayesbandit.models.panel import RECORD, Choice
from bayesbandit.models.population import NODES, WEIGHTS

_NEWTON_STEPS = 25


class Selection(NamedTuple):
    """The log likelihood of the weights w, and of each arm's shift u, which is its level's part:

    score·w − w·information·w/2 + Σ (pull − cross·w)·u − precision·u²/2

    Each may have a first axis for the choice.
    """

    score: Any  # [feature]
    information: Any  # [feature, feature]
    pull: Any  # [arm]
    cross: Any  # [arm, RECORD]. For a covariate, it is the covariate times the precision
    precision: Any  # [arm]

    def pull_given(self, weights: Any, covariates: Any) -> Any:
        """[choice, arm]"""
        by_record = (self.cross * weights[:, None, :RECORD]).sum(-1)
        return self.pull - by_record - self.precision * (weights[:, RECORD:] @ covariates.T)

    def of_weights(self, weights: Any) -> Any:
        """The part of the log likelihood that no arm's level enters."""
        return (weights * (self.score - (self.information * weights[:, None]).sum(-1) / 2)).sum()


def log_odds(rows: Choice, covariates: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """[row]: for an arm of average level."""
    by_record = rows.record @ weights[:RECORD].astype(np.float32)
    return by_record + (covariates @ weights[RECORD:])[rows.arm]


def reduced(
    rows: Choice, covariates: np.ndarray, weights: np.ndarray, shift: Any = None, sd: Any = None
) -> Selection:
    """Reduce one regression about these weights. Each arm's `shift` may have a mean and an `sd`."""
    centre = log_odds(rows, covariates, weights)
    if shift is None:
        chance = special.expit(centre)
        curvature = chance * (1 - chance)
    else:
        centre, chance, curvature = centre + shift[rows.arm], 0.0, 0.0
        for node, weight in zip(NODES, WEIGHTS, strict=True):
            here = special.expit(centre + node * sd[rows.arm])
            chance, curvature = chance + weight * here, curvature + weight * here * (1 - here)
    pulls, count = rows.outcome - chance + curvature * centre, len(rows.arm)
    by_arm = sparse.csc_array(
        (np.ones(count), rows.arm, np.arange(count + 1)), (len(covariates), count)
    )
    weighted = curvature[:, None] * rows.record
    pull, cross, precision = by_arm @ pulls, by_arm @ weighted, by_arm @ curvature
    information = np.block(
        [
            [rows.record.T @ weighted, cross.T @ covariates],
            [covariates.T @ cross, covariates.T @ (precision[:, None] * covariates)],
        ]
    )
    score = np.append(pulls @ rows.record, pull @ covariates)
    return Selection(score, information, pull, cross, precision)


def without_levels(rows: Choice, covariates: np.ndarray, sd: Any) -> np.ndarray:
    """Fit the plain logistic regression, by Newton's method, with a Normal(0, sd) prior."""
    weights = np.zeros(RECORD + covariates.shape[1])
    for _ in range(_NEWTON_STEPS):
        found = reduced(rows, covariates, weights)
        step = (
            np.linalg.solve(found.information + np.eye(len(weights)) / sd**2, found.score) - weights
        )
        weights = weights + step / max(1, np.abs(step).max() / 2)
        if np.abs(step).max() < 0.05:
            break
    return weights
