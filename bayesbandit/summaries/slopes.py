"""How each arm's curve changes with the moderators: estimates, and their joint covariance.

A curve k becomes k + z·(level + tilt·profile), where z is a feature and the profile is k itself,
standardised. So z may add to the effect, multiply it, or both.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesbandit.summaries.contrasts import standardised
from bayesbandit.summaries.controls import concurrent_rows, other_clocks, row_weights
from bayesbandit.summaries.log import CONTROL, CurveLog
from bayesbandit.summaries.noise import student_inflation
from bayesbandit.tables.covariates import centre_and_spread

_BUCKETS = 4_000  # of rows dealt in turn, which stand for independent rows
_JACKKNIFE = 2_000  # clusters, beyond which none has enough leverage to matter


class Slopes(NamedTuple):
    """The slopes are per standard deviation of a feature."""

    estimate: np.ndarray  # [arm, feature, level or tilt]
    covariance: np.ndarray  # of it, flattened. Infinite on the diagonal for what is not seen.
    centre: np.ndarray  # [arm, feature]: the mean of its rows, for which its curve stands
    spread: np.ndarray  # [feature]
    profile: np.ndarray  # [arm, step]
    moments: np.ndarray  # [arm, 2]: its curve's mean and standard deviation over its rows
    baseline: np.ndarray  # [feature]: the control group's slope


def _gram(x: np.ndarray) -> np.ndarray:
    return x.T @ x + 1e-9 * len(x) * np.eye(x.shape[1])


def _jackknife(
    x: np.ndarray, residual: np.ndarray, cluster: np.ndarray, clusters: int
) -> np.ndarray:
    """Say how far leaving out each cluster moves the coefficients, as [cluster, regressor] (Bell
    and McCaffrey 2002). The rows are weighted already."""

    def cluster_sums(by: np.ndarray) -> np.ndarray:
        return np.column_stack([np.bincount(cluster, each * by, clusters) for each in x.T])

    scores = cluster_sums(residual)
    if clusters > _JACKKNIFE:
        return np.linalg.solve(_gram(x), scores.T).T
    own_grams = np.stack([cluster_sums(each) for each in x.T], 1)
    return np.linalg.solve(_gram(x) - own_grams, scores[..., None])[..., 0]


def _clusterings(log: CurveLog) -> list[np.ndarray]:
    """Cluster by row, and then by person, day and creative. A moderator may belong to any."""
    rows, bucket = log.rows, np.arange(len(log.value)) % _BUCKETS
    groups = [rows.unit, rows.clock] if log.timed else [rows.unit]
    if rows.variant.any():  # the control group is no creative
        groups.append(np.where(rows.arm == CONTROL, -1 - bucket % 200, rows.variant))
    numbered = [pd.factorize(group)[0] for group in groups]
    return [bucket, *(codes for codes in numbered if codes.max() >= 4)]


def _joint_covariance(jackknives: list[np.ndarray], least: np.ndarray) -> np.ndarray:
    """Take the largest of the clusterings' variances, and at least these. Trust the correlations
    of each clustering as far as it has clusters to show them."""
    variance, correlation = least, np.eye(len(least))
    for at, moves in enumerate(jackknives):
        own_variance = (moves**2).sum(0) + 1e-300
        # A few clusters may carry a coefficient, as when a level is rare.
        freedom = 3 * own_variance**2 / ((moves**4).sum(0) + 1e-300)
        variance = np.maximum(variance, own_variance * student_inflation(freedom.clip(3)))
        clusters = int(moves.any(1).sum())
        trust = clusters / (clusters + len(least))
        if at > 0:
            trust *= (own_variance / variance).mean()
        scaled = moves / np.sqrt(own_variance)
        correlation = (1 - trust) * correlation + trust * scaled.T @ scaled
        np.fill_diagonal(correlation, 1)
    return correlation * np.sqrt(np.outer(variance, variance))


def _shared_bends(log: CurveLog, traits: np.ndarray, residual: np.ndarray) -> np.ndarray:
    """Fit how the outcome bends with the traits in all arms alike, for each row. If arms go to
    different people, that would otherwise pass for a difference in their slopes."""
    hinges = [
        np.maximum(trait - knot, 0)
        for trait in traits.T
        for knot in np.unique(np.quantile(trait, np.arange(1, 8) / 8, method="nearest"))
        if trait.min() < knot < trait.max() and len(trait) > 200
    ]
    if not hinges:
        return 0 * residual
    # Straight lines are partialled out of the hinges and the residual, overall and in each arm.
    line = np.column_stack([np.ones(len(traits)), traits])
    overall = np.column_stack([*hinges, residual])
    overall -= line @ np.linalg.lstsq(line, overall)[0]
    within = overall.copy()
    for at in pd.Series(residual).groupby(log.rows.arm).indices.values():
        within[at] -= line[at] @ np.linalg.lstsq(line[at], overall[at])[0]
    return overall[:, :-1] @ np.linalg.lstsq(within[:, :-1], within[:, -1], 1e-6)[0]


def _rows_of(log: CurveLog, arm: int, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give the places of an arm's rows and of any control rows of the same time, and weights under
    which the arm has the same share of every time."""
    concurrent = concurrent_rows(log, arm) if log.controlled else None
    if concurrent is None or not concurrent.sent.any():
        at = np.flatnonzero((log.rows.arm == arm) | (log.rows.arm == CONTROL))
        return at, weights[at]
    at, sent, stretch, _ = concurrent
    weight = weights[at]
    if log.weighted:
        return at, weight
    # Overlap weights (Li, Morgan and Zaslavsky 2018, JASA 113), which are never extreme.
    share = (np.bincount(stretch, weight * sent) / np.bincount(stretch, weight))[stretch]
    overall = np.average(sent, weights=weight)
    return at, weight * np.where(sent, (1 - share) / (1 - overall), share / overall)


def _standardised_clocks(log: CurveLog) -> np.ndarray:
    """Give the times [row, clock] along which the baseline may drift."""
    clock = log.rows.clock
    if not log.controlled:
        return standardised([clock], len(clock))
    dates = [clock] if np.ptp(clock[log.rows.arm == CONTROL]) else []
    return standardised([*dates, *other_clocks(log)], len(clock))


def estimate_slopes(log: CurveLog, curves: np.ndarray) -> Slopes:
    """Regress each arm's rows on the moderators. `curves` [arm, step] are the posterior means."""
    rows, weights, arms = log.rows, row_weights(log), len(curves)
    middle, spread = centre_and_spread(log.traits)
    traits, features = (log.traits - middle) / spread, len(spread)
    fitted = np.asarray(sum(share * np.append(curves, 0)[cell] for share, cell in log.blend))
    outcome = log.value - _shared_bends(log, traits, log.value - fitted)
    clocks = _standardised_clocks(log)
    covariates = standardised(rows.covariates[:, features:].T, len(weights))

    terms, clusterings = 2 * features, _clusterings(log)
    jackknives = [np.zeros((cluster.max() + 1, arms, terms)) for cluster in clusterings]
    estimate = np.zeros((arms, terms))
    plain_variance = np.full((arms, terms), np.inf)  # as if rows were independent
    centre, moments, baselines = np.zeros((arms, features)), np.zeros((arms, 2)), []
    for arm in np.unique(rows.arm[rows.arm != CONTROL]):
        at, weight = _rows_of(log, arm, weights)
        sent, z, curve = rows.arm[at] == arm, traits[at], fitted[at]
        centre[arm] = np.average(z, 0, weight * sent)
        mean = np.average(curve, 0, weight * sent)
        sd = np.average((curve - mean) ** 2, weights=weight * sent) ** 0.5
        moments[arm] = mean, sd if sd > 1e-9 * abs(mean) else 0

        # The regressors run from the control group's slopes to the arm's own, which come last.
        ones = np.ones((len(at), 1))
        profile = (curve - mean) / (moments[arm, 1] or np.inf)
        level_and_tilt = sent[:, None] * np.column_stack([ones, profile])
        regressors = []
        if log.controlled:
            regressors += [z, ones, *(each[:, None] * clocks[at] for each in z.T)]
        regressors += [covariates[at], clocks[at], level_and_tilt]
        regressors += [each[:, None] * level_and_tilt for each in (z - centre[arm]).T]
        root_weight = np.sqrt(weight / weight.mean())
        x, y = np.hstack(regressors) * root_weight[:, None], outcome[at] * root_weight
        freedom = len(x) - x.shape[1]
        if freedom < 5:
            continue

        inverse = np.linalg.inv(_gram(x))
        coefficients = inverse @ (x.T @ y)
        residual = y - x @ coefficients
        noise = max(residual @ residual / freedom, 1e-6 * log.value.var() + 1e-100)
        unscaled = inverse.diagonal()[-terms:]
        estimate[arm] = coefficients[-terms:]
        plain_variance[arm] = np.where(unscaled * len(x) < 1e6, noise * unscaled, np.inf)
        for cluster, moves in zip(clusterings, jackknives, strict=True):
            moves[:, arm] = _jackknife(x, residual, cluster[at], len(moves))[:, -terms:]
        baselines.append(coefficients[:features] * log.controlled)

    least = plain_variance.ravel()
    seen, covariance = np.isfinite(least), np.diag(least)
    if seen.any():
        of_seen = [moves.reshape(len(moves), -1)[:, seen] for moves in jackknives]
        covariance[np.ix_(seen, seen)] = _joint_covariance(of_seen, least[seen])
    profiles = (curves - moments[:, :1]) / np.where(moments[:, 1:], moments[:, 1:], np.inf)
    return Slopes(
        estimate=estimate.reshape(arms, features, 2),
        covariance=covariance,
        centre=middle + spread * centre,
        spread=spread,
        profile=profiles.clip(-5, 5),
        moments=moments,
        baseline=np.mean(baselines or [0 * spread], 0),
    )
