"""How each arm's curve changes with the moderators: estimates, and their joint covariance.

A curve k becomes k + z·(level + tilt·profile), where z is a feature and the profile is k itself,
standardised. So z may add to the effect, multiply it, or both.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesbandit.summaries.contrasts import standardised
from bayesbandit.summaries.controls import concurrent_rows, other_clocks, row_weights
from bayesbandit.summaries.log import CurveLog
from bayesbandit.summaries.noise import widening
from bayesbandit.tables.covariates import centre_and_spread

_BUCKETS = 4_000  # of rows dealt in turn, which stand for independent rows
_JACKKNIFE = 2_000  # clusters, beyond which none has enough leverage to matter


class Slopes(NamedTuple):
    """Per standard deviation of a feature."""

    estimate: np.ndarray  # [arm, feature, level or tilt]
    covariance: np.ndarray  # of it, flattened. Infinite on the diagonal for what is not seen.
    centre: np.ndarray  # [arm, feature]: the mean of its rows, for which its curve stands
    spread: np.ndarray  # [feature]
    profile: np.ndarray  # [arm, step]
    moments: np.ndarray  # [arm, 2]: its curve's mean and standard deviation over its rows
    baseline: np.ndarray  # [feature]: the control group's slope


def _sums(values: np.ndarray, cluster: np.ndarray, clusters: int) -> np.ndarray:
    return np.column_stack([np.bincount(cluster, each, clusters) for each in values.T])


def _influences(
    x: np.ndarray, residual: np.ndarray, cluster: np.ndarray, clusters: int
) -> np.ndarray:
    """[cluster, regressor]: how far leaving each out moves the coefficients (Bell and McCaffrey
    2002). Rows are weighted already."""
    normal = x.T @ x + 1e-9 * len(x) * np.eye(x.shape[1])
    scores = _sums(x * residual[:, None], cluster, clusters)
    if clusters > _JACKKNIFE:
        return np.linalg.solve(normal, scores.T).T
    own = np.stack([_sums(x * each[:, None], cluster, clusters) for each in x.T], 1)
    return np.linalg.solve(normal - own, scores[..., None])[..., 0]


def _clusterings(log: CurveLog) -> list[np.ndarray]:
    """Rows, then people, days and creatives. A moderator may belong to any of them."""
    rows, dealt = log.rows, np.arange(len(log.rows.arm)) % _BUCKETS
    groups = [rows.unit, rows.clock * log.timed]
    if rows.variant.any():  # the control group is no creative
        groups.append(np.where(rows.arm < 0, -1 - dealt % 200, rows.variant))
    return [dealt, *(each for each in (pd.factorize(x)[0] for x in groups) if each.max() >= 4)]


def _joint(influences: list[np.ndarray], least: np.ndarray) -> np.ndarray:
    """The largest of the clusterings' variances, and correlations that trust each as far as it
    has clusters to show them."""
    variance, correlation = least, np.eye(len(least))
    for at, each in enumerate(influences):
        own, clusters = (each**2).sum(0) + 1e-300, int(each.any(1).sum())
        # A few clusters may carry a coefficient, as when a level is rare.
        freedom = 3 * own**2 / ((each**4).sum(0) + 1e-300)
        scaled, variance = (
            each / np.sqrt(own),
            np.maximum(variance, own * widening(freedom.clip(3))),
        )
        trust = clusters / (clusters + len(least)) * (own / variance).mean() ** bool(at)
        correlation = (1 - trust) * correlation + trust * scaled.T @ scaled
        np.fill_diagonal(correlation, 1)
    return correlation * np.sqrt(np.outer(variance, variance))


def _bends(log: CurveLog, traits: np.ndarray, residual: np.ndarray) -> np.ndarray:
    """[row]: how the outcome bends with the traits in all arms alike. If arms go to different
    people, that would otherwise pass for a difference in their slopes."""
    hinges = [
        np.maximum(each - knot, 0)
        for each in traits.T
        for knot in np.unique(np.quantile(each, np.arange(1, 8) / 8, method="nearest"))
        if each.min() < knot < each.max() and len(each) > 200
    ]
    if not hinges:
        return 0 * residual
    line, both = (
        np.column_stack([np.ones(len(traits)), traits]),
        np.column_stack([*hinges, residual]),
    )
    both -= line @ np.linalg.lstsq(line, both)[0]
    within = both.copy()
    for at in pd.Series(residual).groupby(log.rows.arm).indices.values():
        within[at] -= line[at] @ np.linalg.lstsq(line[at], both[at])[0]
    return both[:, :-1] @ np.linalg.lstsq(within[:, :-1], within[:, -1], 1e-6)[0]


def _rows_of(log: CurveLog, arm: int, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """An arm's rows with any control rows of the same time, and weights under which the arm has
    the same share of every time."""
    if not log.controlled or not (found := concurrent_rows(log, arm)).sent.any():
        at = np.flatnonzero((log.rows.arm == arm) | (log.rows.arm < 0))
        return at, weights[at]
    (at, sent, stretch, _), weight = found, weights[found.at]
    if log.weighted:
        return at, weight
    # Overlap weights (Li, Morgan and Zaslavsky 2018, JASA 113), which are never extreme.
    share = (np.bincount(stretch, weight * sent) / np.bincount(stretch, weight))[stretch]
    overall = np.average(sent, weights=weight)
    return at, weight * np.where(sent, (1 - share) / (1 - overall), share / overall)


def estimate_slopes(log: CurveLog, curves: np.ndarray) -> Slopes:
    """`curves` [arm, step] are the posterior means."""
    rows, weights, (arms, _) = log.rows, row_weights(log), curves.shape
    middle, spread = centre_and_spread(log.traits)
    traits, features = (log.traits - middle) / spread, len(spread)
    fitted = sum(share * np.append(curves, 0)[cell] for share, cell in log.blend)
    clocks = standardised([rows.clock], len(weights))
    if log.controlled:
        dates = rows.clock * (np.ptp(rows.clock[rows.arm < 0]) > 0)
        clocks = standardised([dates, *other_clocks(log)], len(weights))
    others = standardised(rows.covariates[:, features:].T, len(weights))
    outcome = log.value - _bends(log, traits, log.value - fitted)
    groups, width = _clusterings(log), 2 * features
    influences = [np.zeros((each.max() + 1, arms, width)) for each in groups]
    estimate, least = np.zeros((arms, width)), np.full((arms, width), np.inf)
    centre, moments, baselines = np.zeros((arms, features)), np.zeros((arms, 2)), []
    for arm in np.unique(rows.arm[rows.arm >= 0]):
        at, weight = _rows_of(log, arm, weights)
        sent, z, curve = rows.arm[at] == arm, traits[at], np.asarray(fitted)[at]
        centre[arm], mean = (np.average(each, 0, weight * sent) for each in (z, curve))
        size = np.average((curve - mean) ** 2, weights=weight * sent) ** 0.5
        moments[arm] = mean, size * (size > 1e-9 * abs(mean))
        own = sent[:, None] * np.column_stack(
            [np.ones(len(at)), (curve - mean) / (moments[arm, 1] or np.inf)]
        )
        parts = [
            others[at],
            clocks[at],
            own,
            *((each - by)[:, None] * own for each, by in zip(z.T, centre[arm], strict=True)),
        ]
        if log.controlled:
            parts = [
                z,
                np.ones((len(at), 1)),
                *(each[:, None] * clocks[at] for each in z.T),
                *parts,
            ]
        root = np.sqrt(weight / weight.mean())
        x, y = np.hstack(parts) * root[:, None], outcome[at] * root
        if len(at) < x.shape[1] + 5:
            continue
        inverse = np.linalg.inv(x.T @ x + 1e-9 * len(x) * np.eye(x.shape[1]))
        found = inverse @ (x.T @ y)
        residual, estimate[arm] = y - x @ found, found[-width:]
        noise = max(residual @ residual / (len(x) - x.shape[1]), 1e-6 * log.value.var() + 1e-100)
        seen = inverse.diagonal()[-width:] * len(x) < 1e6
        least[arm] = np.where(seen, noise * inverse.diagonal()[-width:], np.inf)
        for group, each in zip(groups, influences, strict=True):
            each[:, arm] = _influences(x, residual, group[at], len(each))[:, -width:]
        baselines.append(found[:features] * log.controlled)
    seen = np.isfinite(least.ravel())
    covariance = np.diag(least.ravel())
    covariance[np.ix_(seen, seen)] = _joint(
        [each.reshape(len(each), -1)[:, seen] for each in influences], least.ravel()[seen]
    )
    profile = (curves - moments[:, :1]) / np.where(moments[:, 1:], moments[:, 1:], np.inf)
    return Slopes(
        estimate.reshape(arms, features, 2),
        covariance,
        middle + spread * centre,
        spread,
        profile.clip(-5, 5),
        moments,
        np.mean(baselines or [0 * spread], 0),
    )
