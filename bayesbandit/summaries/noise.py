"""How much one row varies about its mean, whatever the outcome's distribution."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from bayesbandit.summaries.design import Design
from bayesbandit.summaries.log import CONTROL, CurveLog
from bayesbandit.summaries.regression import Regression

# The degrees of freedom that the whole log may lend to an arm's variance.
_LEAST_BORROWED, _MOST_BORROWED = 4, 40


class Noise(NamedTuple):
    variance: np.ndarray  # [row], as estimated
    inflated: np.ndarray  # [row], for how little the log may say about it
    pooled: np.ndarray  # [row]: up to a factor, the part that no arm's or step's residuals sway
    freedom: float

    @property
    def typical(self) -> float:
        """Give the variance of a row whose precision is the average."""
        return float(1 / np.mean(1 / self.pooled))


def student_inflation(freedom: np.ndarray | float) -> np.ndarray:
    """Give the factor for a variance that was estimated with few degrees of freedom, which makes a
    normal 90% interval as wide as Student's."""
    return (special.stdtrit(np.maximum(freedom, 1), 0.95) / special.ndtri(0.95)) ** 2


def paule_mandel(chi_squared: Callable[[float], float], freedom: float, most: float) -> float:
    """Find the extra variance, from 0 to `most`, at which a chi-squared statistic equals its
    degrees of freedom (Paule and Mandel 1982)."""
    if chi_squared(0.0) <= freedom:
        return 0.0
    if chi_squared(most) >= freedom:
        return most
    root = optimize.brentq(lambda x: chi_squared(most * x**4) - freedom, 0, 1, xtol=1e-9)
    return most * root**4


def count_events(log: CurveLog) -> float:
    """Count the rows or trials that differ from the commonest outcome of a rate or an amount."""
    if log.kind == "binomial":
        return float(min(log.rows.outcome.sum(), (log.rows.size - log.rows.outcome).sum()))
    return float(np.count_nonzero(log.value) if log.bounds[0] == 0 else len(log.value))


def _variance_function(log: CurveLog, mean: np.ndarray) -> np.ndarray:
    """A rate, a count or an amount varies less when its mean is near a bound."""
    return mean * (1 - mean) if log.kind == "binomial" else mean


def _shrunk_means(
    log: CurveLog, total: np.ndarray, trials: np.ndarray, prior_mean: np.ndarray, fewest: float
) -> np.ndarray:
    """Average each group with some events added, so that a group with none still has a variance.

    A variance that followed a group's own few events would give most weight to the groups that had
    none, and so bias the curves low. So the less the means differ beyond chance, the more events
    are added, as under a gamma prior fitted by moments, and never fewer than `fewest`.
    """
    mean = np.average(log.value, weights=log.rows.size)
    dispersion = 1 if log.kind == "binomial" else log.value.var() / _variance_function(log, mean)
    at_prior = _variance_function(log, prior_mean)
    squares = (total - trials * prior_mean) ** 2
    chi_squared = (squares / (trials * (dispersion * at_prior) + 1e-300)).sum()
    expected_events = (trials * at_prior / dispersion)[trials > 0]
    # This is the statistic's mean, plus two standard deviations, if the means do not differ.
    by_chance = len(expected_events) - 1 + 2 * np.sqrt((2 + 1 / expected_events).sum())
    added_events = max(fewest, expected_events.sum() / max(chi_squared - by_chance, 1e-6))
    added_trials = added_events * dispersion / at_prior
    return (total + added_trials * prior_mean) / (trials + added_trials)


def _arm_means(log: CurveLog) -> np.ndarray:
    """Give each row its arm's shrunk mean."""
    arm, rows = log.rows.arm + 1, log.rows
    half = 0.5 if log.kind == "binomial" else 0.0  # a success and a failure, as in Jeffreys's prior
    overall = np.array((rows.outcome.sum() + half) / (rows.size.sum() + 2 * half))
    total, trials = np.bincount(arm, rows.outcome), np.bincount(arm, rows.size)
    return _shrunk_means(log, total, trials, overall, fewest=2)[arm]


def arm_variances(log: CurveLog) -> np.ndarray:
    """Give each row the variance that goes with its arm's mean, up to a factor."""
    if log.bounds[0] < 0:
        return np.ones(len(log.value))
    return _variance_function(log, _arm_means(log))


def local_variances(log: CurveLog, design: Design) -> np.ndarray:
    """Give each row the variance that goes with the mean at its arm and step, up to a factor."""
    if log.bounds[0] < 0:
        return np.ones(len(log.value))
    arm_mean, splines = _arm_means(log), design.matrix[:, : design.summaries]
    total, trials = splines.T @ log.rows.outcome, splines.T @ log.rows.size
    prior_mean = (splines.T @ arm_mean) / splines.sum(0)
    local_mean = splines @ _shrunk_means(log, total, trials, prior_mean, fewest=10)
    return _variance_function(log, np.where(log.rows.arm == CONTROL, arm_mean, local_mean))


def _row_freedom(log: CurveLog, design: Design, fit: Regression) -> np.ndarray:
    """Give each row about 1 minus its leverage."""
    arm = log.rows.arm + 1
    by_splines = np.array([1, *map(len, design.knots)])[arm] / np.bincount(arm)[arm]
    by_others = (design.fixed.shape[1] - design.summaries - log.controlled) / len(arm)
    freedom = np.maximum(1 - by_splines - by_others, 0)
    for group, penalty in (design.round, fit.penalties.rounds), (design.unit, fit.penalties.units):
        if group is not None:
            information = fit.weight * design.loading**2
            freedom *= 1 - information / (np.bincount(group, information) + penalty)[group]
    return freedom


def _variance_terms(log: CurveLog, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A row's variance is the first term, which is known, plus a dispersion times the second."""
    size = log.rows.size
    if log.kind == "estimates":
        return size**2, variance
    if (size > 1).any():  # the rate itself may vary from row to row, on the log-odds scale
        return variance / size, variance**2 * (1 - 1 / size)
    return 0 * size, variance


def _at_expected_events(log: CurveLog, squares: np.ndarray, freedom: np.ndarray) -> np.ndarray:
    """Adjust squared Pearson residuals as if each arm had had the events that its shrunk mean
    expects. An arm that happened to have none is then not taken for one with little noise."""
    if log.bounds[0] < 0:
        return squares
    arm = log.rows.arm + 1
    raw_mean = np.bincount(arm, log.rows.outcome) / np.bincount(arm, log.rows.size).clip(1)
    ratio = _variance_function(log, raw_mean)[arm] / arm_variances(log)
    return squares / np.maximum(ratio, 1) + freedom * np.maximum(1 - ratio, 0)


def _moderated_variances(
    arm: np.ndarray, squares: np.ndarray, row_freedom: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Give each arm's variance as a multiple of the pooled one, and its degrees of freedom.

    Arms are pooled more the more alike they look (Smyth 2004). An arm's own residuals count for
    little if a few large ones make up their sum, but its variance is never taken to be much less
    than theirs.
    """
    freedom = np.bincount(arm, row_freedom)
    second_moment, fourth_moment = np.bincount(arm, squares), np.bincount(arm, squares**2)
    effective = np.minimum(freedom, 3 * second_moment**2 / (fourth_moment + 1e-6))
    own = second_moment / np.maximum(freedom, 0.5) * (freedom >= 1)

    # An estimated log variance has a sampling variance of 2 over its degrees of freedom.
    beyond_chance = effective @ np.log(own + 0.01) ** 2 - 2 * (effective > 0).sum()
    between_arms = max(beyond_chance / (effective.sum() + 1), 1e-9)
    borrowed = np.clip(2 / between_arms, _LEAST_BORROWED, _MOST_BORROWED)
    share = effective / (effective + borrowed)

    # Averaging logs lets an arm's variance be small. With heavy tails that may only be luck.
    geometric = (own + 0.01) ** share * np.exp(1 / (effective + borrowed))
    arithmetic = share * own + 1 - share
    light_tails = effective / np.maximum(freedom, 1)
    moderated = geometric**light_tails * arithmetic ** (1 - light_tails)
    return np.maximum(moderated, own / (1 + 1 / np.sqrt(freedom + 1))), effective + borrowed


def row_noise(log: CurveLog, design: Design, fit: Regression, local: np.ndarray) -> Noise:
    """Estimate each row's variance from the residuals. `local` are its `local_variances`."""
    known, scaled = _variance_terms(log, local)
    squares, row_freedom = fit.residual**2, _row_freedom(log, design, fit)
    freedom, outcome_variance = float(row_freedom.sum()), float(log.value.var())
    if known.any():
        most = 1e3 * outcome_variance / scaled[scaled > 0].mean() if freedom >= 1 else 0.0
        dispersion = paule_mandel(lambda x: (squares / (known + x * scaled)).sum(), freedom, most)
    else:
        # With a handful of rows, the outcome's whole variance stands in for what they cannot show.
        whole = 1 if log.kind == "binomial" else outcome_variance / scaled.mean()
        lacking = max(2 - freedom, 0)
        freedom += lacking
        dispersion = ((squares / scaled).sum() + lacking * whole) / freedom
        if log.kind == "binomial":  # a few events say little against the binomial's own variance
            events = count_events(log)
            dispersion = (events * dispersion + _LEAST_BORROWED) / (events + _LEAST_BORROWED)
        dispersion = max(dispersion, 1e-6 * whole)
    variance = known + dispersion * scaled

    arm = log.rows.arm + 1
    pearson = _at_expected_events(log, squares / variance, row_freedom)
    by_arm, arm_freedom = _moderated_variances(arm, pearson, row_freedom)
    if log.kind != "estimates":
        variance = np.maximum(by_arm[arm] * variance, known)
    inflation = student_inflation(np.minimum(arm_freedom, freedom))[arm]
    pooled_known, pooled_scaled = _variance_terms(log, arm_variances(log))
    return Noise(
        variance=variance,
        inflated=known + (variance - known) * inflation,
        pooled=pooled_known + dispersion * pooled_scaled,
        freedom=freedom,
    )
