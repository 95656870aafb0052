"""The regressions of first states and of calls, reduced to sums for each arm.

Each row's likelihood is replaced by the Gaussian that has its mean slope and curvature under the
posterior (Khan and Lin 2017, AISTATS). What is left is quadratic in the weights and in each arm's
level, so its cost no longer depends on the number of rows.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse, special

from bayesbandit.models.panel import RECORD, Choice, Parts
from bayesbandit.models.population import NODES, WEIGHTS

_NEWTON_STEPS = 25


class Selection(NamedTuple):
    """This is the log likelihood of the weights w, and of what each arm's level adds, u:

    score·w − w·information·w/2 + Σ (pull − cross·w)·u − precision·u²/2

    Each field may have a first axis for the choice.
    """

    score: Any  # [feature]
    information: Any  # [feature, feature]
    pull: Any  # [arm]
    cross: Any  # [arm, RECORD]. For a covariate, it is the covariate times the precision
    precision: Any  # [arm]

    def pull_given(self, weights: Any, covariates: Any) -> Any:
        """Give pull − cross·w, as [choice, arm]."""
        by_record = (self.cross * weights[:, None, :RECORD]).sum(-1)
        return self.pull - by_record - self.precision * (weights[:, RECORD:] @ covariates.T)

    def of_weights(self, weights: Any) -> Any:
        """Give the terms of the log likelihood that no arm's level enters."""
        return (weights * (self.score - (self.information * weights[:, None]).sum(-1) / 2)).sum()


def update_level(parts: Parts, on_level: Any, pull: Any, precision: Any) -> tuple[Parts, Any]:
    """Update each arm's level by the choices, and give its parts and the choices' log evidence.

    `on_level` is the level's weight in each choice, and `pull` and `precision` are [choice, arm].
    """
    pull, precision = on_level @ pull, on_level**2 @ precision
    (mean, *other_means), (variance, *other_variances) = parts
    residual = pull - precision * mean
    shrinkage = 1 + precision * variance
    log_shrinkage = shrinkage.__array_namespace__().log(shrinkage)
    evidence = ((pull + residual) * mean + residual**2 * variance / shrinkage - log_shrinkage) / 2
    variance = variance / shrinkage
    return Parts([mean + variance * residual, *other_means], [variance, *other_variances]), evidence


def log_odds(rows: Choice, covariates: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Give each row's log-odds, for an arm of average level."""
    by_record = rows.record @ weights[:RECORD].astype(np.float32)
    return by_record + (covariates @ weights[RECORD:])[rows.arm]


def reduced(
    rows: Choice, covariates: np.ndarray, weights: np.ndarray, shift: Any = None, sd: Any = None
) -> Selection:
    """Reduce one regression about these weights.

    If levels count, what each arm's level adds has the mean `shift` and this `sd`.
    """
    centre = log_odds(rows, covariates, weights)
    if shift is None:
        chance = special.expit(centre)
        curvature = chance * (1 - chance)
    else:
        centre = centre + shift[rows.arm]
        chance = curvature = 0.0
        for node, weight in zip(NODES, WEIGHTS, strict=True):
            here = special.expit(centre + node * sd[rows.arm])
            chance = chance + weight * here
            curvature = curvature + weight * here * (1 - here)
    pulls = rows.outcome - chance + curvature * centre
    weighted = curvature[:, None] * rows.record

    count = len(rows.arm)
    by_arm = sparse.csc_array(
        (np.ones(count), rows.arm, np.arange(count + 1)), (len(covariates), count)
    )
    pull, cross, precision = by_arm @ pulls, by_arm @ weighted, by_arm @ curvature
    information = np.block(
        [
            [rows.record.T @ weighted, cross.T @ covariates],
            [covariates.T @ cross, covariates.T @ (precision[:, None] * covariates)],
        ]
    )
    score = np.append(pulls @ rows.record, pull @ covariates)
    return Selection(score, information, pull, cross, precision)


def logistic_regression(rows: Choice, covariates: np.ndarray, sd: Any) -> np.ndarray:
    """Fit the weights without the levels, by Newton's method, under a Normal(0, sd) prior."""
    weights = np.zeros(RECORD + covariates.shape[1])
    for _ in range(_NEWTON_STEPS):
        quadratic = reduced(rows, covariates, weights)
        precision = quadratic.information + np.eye(len(weights)) / sd**2
        change = np.linalg.solve(precision, quadratic.score) - weights
        weights = weights + change / max(1, np.abs(change).max() / 2)
        if np.abs(change).max() < 0.05:
            break
    return weights
