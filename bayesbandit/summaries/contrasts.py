"""A treatment against its absence, by the estimators of micro-randomised trials.

Differences are by weighted and centred least squares (Boruvka et al. 2018, JASA 113), and ratios
by the estimator of marginal excursion effects (Qian et al. 2021, Biometrika 108). Both centre the
treatment on its share of each stratum, so that no course of the baseline passes for an effect.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from bayesbandit.summaries.fixed_effects import FixedEffects

_FEW = 20  # clusters or events in a group, below which a sandwich estimate is often too small


class Contrast(NamedTuple):
    """A contrast holds the rows of one treatment and of its absence."""

    outcome: np.ndarray
    sent: np.ndarray
    weight: np.ndarray
    precision: np.ndarray  # the part of the weight that is in proportion to 1/variance
    step: np.ndarray  # along which the effect may change; 0 where nothing was sent
    covariates: np.ndarray  # [row, feature]
    strata: Sequence[np.ndarray]  # factors, each level of which has a baseline of its own
    clusters: Sequence[np.ndarray]  # the ways in which rows may depend on each other
    traits: np.ndarray = np.zeros((0, 0))  # [row, feature], with which the effect may change
    merged: bool = False  # whether a stratum of time spans several rounds
    wary: bool = False  # whether to treat the clusters as few, however many they are


class Estimates(NamedTuple):
    """An effect's terms are a constant, then any traits' slopes, then any slope in the step."""

    value: np.ndarray
    se: np.ndarray  # NaN where the rows cannot show it
    influence: np.ndarray  # [row, term]: how far adding 1 to a row's outcome moves a difference

    def term(self, at: int) -> tuple[float, float]:
        """Give one term's estimate and its standard error."""
        return float(self.value[at]), float(self.se[at])


def _events(outcome: np.ndarray) -> int:
    """Count the rows that differ from the usual one: for a 0/1 outcome, those of the rarer kind."""
    return int(np.count_nonzero(outcome != np.median(outcome[:: len(outcome) // 1000 + 1])))


def _standard_errors(
    rows: Contrast, influence: np.ndarray, residual: np.ndarray, fitted: int
) -> np.ndarray:
    """Give the sandwich estimate, by cluster. `fitted` counts the parameters behind `residual`.

    A few clusters or events have residuals that are too small, and a lone one has none. Then the
    error is at least that of independent rows, with their own variances or with a pooled one.
    """
    groups, count = [each for each in (rows.sent, ~rows.sent) if each.any()], len(residual)
    variances, fewest = [], count
    for cluster in rows.clusters:
        clusters = min(int(np.count_nonzero(np.bincount(cluster[group]))) for group in groups)
        if clusters < 2 or count <= fitted:
            return np.full(influence.shape[1], np.nan)
        squares = [np.sum(np.bincount(cluster, each * residual) ** 2) for each in influence.T]
        variances.append(np.array(squares) * (clusters / (clusters - 1)))
        fewest = min(fewest, clusters)
    if rows.wary or min(fewest, *(_events(rows.outcome[group]) for group in groups)) < _FEW:
        own = residual**2 * count / (count - fitted)
        pooled = np.mean(own * rows.precision) / rows.precision
        variances += [own @ influence**2, pooled @ influence**2]
    return np.sqrt(np.max(variances, axis=0))


def _terms(
    rows: Contrast, strata: FixedEffects, by_step: bool, moderated: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Give what multiplies each term of the effect, as [row, term], and the same centred."""
    ones = np.ones((len(rows.sent), 1))
    traits = np.hstack([ones, rows.traits]) if moderated else ones
    treatment = rows.sent[:, None] * traits
    centred = strata.residual(rows.sent * 1.0)[:, None] * traits
    if moderated:
        centred = strata.residual(centred)
    if by_step:
        # A control row has no age, so what is centred is the product of the treatment and the age.
        aged = rows.sent * rows.step * 1.0
        return np.column_stack([treatment, aged]), np.column_stack([centred, strata.residual(aged)])
    return treatment, centred


def _inverse(matrix: np.ndarray) -> np.ndarray:
    """Give a generalised inverse whose rank does not depend on the regressors' units."""
    scale = np.sqrt(np.abs(matrix.diagonal()))
    scales = np.outer(*[np.where(scale > 0, scale, 1)] * 2)
    return np.linalg.pinv(matrix / scales, 1e-10) / scales


def _estimates(
    rows: Contrast,
    value: np.ndarray,
    instruments: np.ndarray,
    derivative: np.ndarray,
    residual: np.ndarray,
    levels: int,
    terms: int,
) -> Estimates:
    """Add standard errors to `value`, which is the root of instruments.T @ (weight × residual).
    Its last `terms` entries are the effect's, and the strata had so many `levels`."""
    inverse = _inverse(derivative)
    influence = instruments @ inverse[-terms:].T * rows.weight[:, None]
    # A term that the baseline could mimic, as when all sends share a covariate, is not estimated.
    unknown = np.where(np.isclose((inverse @ derivative).diagonal()[-terms:], 1), 0, np.nan)
    se = _standard_errors(rows, influence, residual, len(value) + levels)
    return Estimates(value[-terms:] + unknown, se + unknown, influence)


def difference(rows: Contrast, by_step: bool = False, moderated: bool = False) -> Estimates:
    """Estimate the effect as a difference. It may change with the step, and with the traits."""
    strata, weight = FixedEffects(rows.strata, rows.weight), rows.weight[:, None]
    treatment, centred = _terms(rows, strata, by_step, moderated)
    instruments = np.hstack([strata.residual(rows.covariates), centred])
    width = rows.covariates.shape[1]
    derivative = np.hstack([instruments.T @ (weight * x) for x in (rows.covariates, treatment)])
    value = _inverse(derivative) @ (instruments.T @ (rows.weight * rows.outcome))
    unexplained = rows.outcome - rows.covariates @ value[:width] - treatment @ value[width:]
    residual, terms = strata.residual(unexplained), treatment.shape[1]
    return _estimates(rows, value, instruments, derivative, residual, strata.levels, terms)


def log_ratio(rows: Contrast, by_step: bool = False, moderated: bool = False) -> Estimates | None:
    """Estimate the effect as a log ratio. There is none if a group has no successes, or if
    Newton's method finds no root."""
    if not (rows.outcome[rows.sent].any() and rows.outcome[~rows.sent].any()):
        return None
    strata, weight = FixedEffects(rows.strata, rows.weight), rows.weight
    treatment, centred = _terms(rows, strata, by_step, moderated)
    baseline = np.column_stack([np.ones(len(weight)), rows.covariates])
    instruments, width = np.hstack([baseline, centred]), baseline.shape[1]
    value = np.zeros(instruments.shape[1])
    value[0] = np.log(rows.outcome.mean())
    for _ in range(60):
        rate = np.exp((baseline @ value[:width]).clip(max=50))
        # This is each outcome with the treatment's effect taken out.
        untreated = rows.outcome * np.exp((-treatment @ value[width:]).clip(max=50))
        by_baseline = instruments.T @ (baseline * (weight * rate)[:, None])
        by_effect = instruments.T @ (treatment * (weight * untreated)[:, None])
        derivative = np.hstack([by_baseline, by_effect])
        move = _inverse(derivative) @ (instruments.T @ (weight * (untreated - rate)))
        if np.abs(move).max() < 1e-6:
            residual, levels = strata.residual(untreated - rate), strata.levels - 1
            return _estimates(
                rows, value, instruments, derivative, residual, levels, treatment.shape[1]
            )
        value += move / max(np.abs(move).max(), 1)
    return None


def standardised(columns: Iterable[np.ndarray], rows: int) -> np.ndarray:
    """Standardise columns to [row, column], without those that are constant or repeat another."""
    kept: list[np.ndarray] = []
    for column in filter(np.ptp, columns):
        if not any(np.array_equal(column, other) for other in kept):
            kept.append(column)
    return np.reshape([(each - each.mean()) / each.std() for each in kept], (-1, rows)).T
