"""How much one row varies about its mean, whatever the outcome's distribution."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from bayesbandit.summaries.design import Design
from bayesbandit.summaries.log import CurveLog
from bayesbandit.summaries.regression import Regression

_BORROWED = 4, 40  # the degrees of freedom that the whole log may lend to an arm's variance


def widening(freedom: np.ndarray | float) -> np.ndarray:
    """What a variance estimated with few degrees of freedom is multiplied by, so that a normal
    90% interval is as wide as Student's."""
    return (special.stdtrit(np.maximum(freedom, 1), 0.95) / special.ndtri(0.95)) ** 2


def extra_variance(misfit: Callable[[float], float], freedom: float, most: float) -> float:
    """The variance, from 0 to `most`, at which a chi-squared misfit equals its degrees of freedom
    (Paule and Mandel 1982)."""
    if misfit(0.0) <= freedom:
        return 0.0
    if misfit(most) >= freedom:
        return most
    return most * optimize.brentq(lambda x: misfit(most * x**4) - freedom, 0, 1, xtol=1e-9) ** 4


def _variance_at(log: CurveLog, mean: np.ndarray) -> np.ndarray:
    """Up to a factor. A rate, a count or an amount varies less when its mean is near a bound."""
    return mean * (1 - mean) if log.kind == "binomial" else mean


def _shrunk(
    log: CurveLog, total: np.ndarray, count: np.ndarray, towards: np.ndarray, least: float
) -> np.ndarray:
    """Means with some events added, so that a stretch with none still has a variance.

    A variance that followed a stretch's own few events would give most weight to the stretches that
    had none, and so bias the curves low. So the less the means differ beyond chance, the more
    events are added, as under a gamma prior fitted by moments, and never fewer than `least`.
    """
    value, trials = log.value, log.rows.size
    mean = np.average(value, weights=trials)
    event = 1 if log.kind == "binomial" else value.var() / _variance_at(log, mean)
    variance = event * _variance_at(log, towards)  # of one trial
    chi_squared = ((total - count * towards) ** 2 / (count * variance + 1e-300)).sum()
    expected = (count * _variance_at(log, towards) / event)[count > 0]  # events
    by_chance = len(expected) - 1 + 2 * np.sqrt((2 + 1 / expected).sum())  # its mean and 2 sd
    worth = expected.sum() / max(chi_squared - by_chance, 1e-6)
    added = max(least, worth) * event / _variance_at(log, towards)
    return (total + added * towards) / (count + added)


def events(log: CurveLog) -> float:
    """How many rows or trials differ from the commonest outcome of a rate, a count or an amount."""
    if log.kind == "binomial":
        return float(min(log.rows.outcome.sum(), (log.rows.size - log.rows.outcome).sum()))
    return float(np.count_nonzero(log.value) if log.bounds[0] == 0 else len(log.value))


def _without_luck(log: CurveLog, ratio: np.ndarray, left: np.ndarray) -> np.ndarray:
    """[row]: squared residuals over their variances, as if each arm had had the events that its
    shrunk mean expects. An arm that happened to have none is then not taken for a quiet one."""
    if log.bounds[0] < 0:
        return ratio
    arm = log.rows.arm + 1
    own = np.bincount(arm, log.rows.outcome) / np.bincount(arm, log.rows.size).clip(1)
    luck = _variance_at(log, own)[arm] / arm_variances(log)[1]
    return ratio / np.maximum(luck, 1) + left * np.maximum(1 - luck, 0)


def arm_variances(log: CurveLog) -> tuple[np.ndarray, np.ndarray]:
    """[row]: its arm's mean, and the variance that goes with that mean."""
    if log.bounds[0] < 0:
        return np.zeros(len(log.value)), np.ones(len(log.value))
    arm, rows = log.rows.arm + 1, log.rows
    edge = 0.5 * (log.kind == "binomial")
    overall = np.array((rows.outcome.sum() + edge) / (rows.size.sum() + 2 * edge))
    mean = _shrunk(log, np.bincount(arm, rows.outcome), np.bincount(arm, rows.size), overall, 2)
    return mean[arm], _variance_at(log, mean)[arm]


def local_variances(log: CurveLog, design: Design) -> np.ndarray:
    """[row]: the variance that goes with the mean at its arm and step."""
    mean, variance = arm_variances(log)
    if log.bounds[0] < 0:
        return variance
    splines = design.matrix[:, : design.summaries]
    total, count = (splines.T @ each for each in (log.rows.outcome, log.rows.size))
    towards = (splines.T @ mean) / splines.sum(0)
    local = splines @ _shrunk(log, total, count, towards, 10)
    return np.where(log.rows.arm < 0, variance, _variance_at(log, local))


def _freedom(log: CurveLog, design: Design, fit: Regression) -> np.ndarray:
    """[row]: about 1 minus its leverage."""
    arm = log.rows.arm + 1
    splines = np.array([1, *map(len, design.knots)])[arm] / np.bincount(arm)[arm]
    others = (design.fixed.shape[1] - design.summaries - log.controlled) / len(arm)
    left = np.maximum(1 - splines - others, 0)
    for group, penalty in zip((design.round, design.unit), fit.penalties, strict=False):
        if group is not None:
            pull = fit.weight * design.loading**2
            left *= 1 - pull / (np.bincount(group, pull) + penalty)[group]
    return left


class Noise(NamedTuple):
    variance: np.ndarray  # [row], as estimated
    cautious: np.ndarray  # [row], widened for how little the log may say about it
    steady: np.ndarray  # [row]: up to a factor, the part that no arm's or step's residuals sway
    freedom: float

    @property
    def typical(self) -> float:
        """The variance of a row whose precision is the average."""
        return float(1 / np.mean(1 / self.steady))


def _dispersed(log: CurveLog, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A row's variance is the first, which is known, plus a multiple of the second."""
    size = log.rows.size
    if log.kind == "estimates":
        return size**2, variance
    if (size > 1).any():  # the rate itself may vary from row to row, on the log-odds scale
        return variance / size, variance**2 * (1 - 1 / size)
    return 0 * size, variance


def _by_arm(arm: np.ndarray, ratio: np.ndarray, left: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each arm's variance as a multiple of the pooled one, and its degrees of freedom.

    Arms are pooled more the more alike they look (Smyth 2004). An arm's own residuals count for
    little if a few large ones make up their sum, but it is never taken to be much quieter than
    they are.
    """
    second, fourth, own = (np.bincount(arm, each) for each in (ratio, ratio**2, left))
    trusted = np.minimum(own, 3 * second**2 / (fourth + 1e-6))
    relative = second / np.maximum(own, 0.5) * (own >= 1)
    apart = (trusted @ np.log(relative + 0.01) ** 2 - 2 * (trusted > 0).sum()) / (trusted.sum() + 1)
    borrowed = np.clip(2 / max(apart, 1e-9), *_BORROWED)
    share, light = trusted / (trusted + borrowed), trusted / np.maximum(own, 1)
    # Averaging logs lets a quiet arm be quiet. With heavy tails it may only have been lucky.
    geometric = (relative + 0.01) ** share * np.exp(1 / (trusted + borrowed))
    pooled = geometric**light * (share * relative + 1 - share) ** (1 - light)
    return np.maximum(pooled, relative / (1 + 1 / np.sqrt(own + 1))), trusted + borrowed


def row_noise(log: CurveLog, design: Design, fit: Regression, local: np.ndarray) -> Noise:
    """`local` is the log's `local_variances`."""
    known, loading = _dispersed(log, local)
    squares, left = fit.residual**2, _freedom(log, design, fit)
    freedom, spread = float(left.sum()), float(log.value.var())
    if known.any():
        most = 1e3 * spread / loading[loading > 0].mean() * (freedom >= 1)
        factor = extra_variance(lambda x: (squares / (known + x * loading)).sum(), freedom, most)
    else:
        # With a handful of rows, the outcome's whole variance stands in for what they cannot show.
        missing = max(2 - freedom, 0)
        whole = 1 if log.kind == "binomial" else spread / loading.mean()
        factor = ((squares / loading).sum() + missing * whole) / (freedom + missing)
        if log.kind == "binomial":  # a few events say little against the binomial's own variance
            factor = (events(log) * factor + _BORROWED[0]) / (events(log) + _BORROWED[0])
        factor, freedom = max(factor, 1e-6 * whole), freedom + missing
    extra = factor * loading

    arm = log.rows.arm + 1
    relative, trusted = _by_arm(arm, _without_luck(log, squares / (known + extra), left), left)
    variance = np.maximum(relative[arm] * (known + extra), known)
    if log.kind == "estimates":
        variance = known + extra
    wider = widening(np.minimum(trusted, freedom))[arm]
    steady_known, steady_loading = _dispersed(log, arm_variances(log)[1])
    return Noise(
        variance,
        known + (variance - known) * wider,
        steady_known + factor * steady_loading,
        freedom,
    )
