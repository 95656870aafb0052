"""How much of the effect a new nudge restores, from a log that replaced its nudges.

    effect = ρ·k(the nudge's age) + (1 − ρ)·k(rounds since the person first got that type)

First nudges and later ones are reduced as if they were types of their own. Their summaries are
linear in k for any ρ, so under a Gaussian process for k each ρ's likelihood is exact.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.polynomial import legendre
from scipy import linalg, special

from bayesbandit.core import limits
from bayesbandit.curves.log import CONTROL, CurveLog, in_order
from bayesbandit.curves.reduction import regressed
from bayesbandit.curves.scaling import standardise

# A quarter of the prior is on none and a quarter on all, which is the paper's model.
GRID = np.array([0, *np.arange(0.025, 1, 0.05), 1])
_PRIOR = np.array([5, *[0.5] * 20, 5]) / 20
_ERAS = 4  # a type's first nudge, and its later ones in thirds
_ARMS, _ROWS = 20, 300_000  # the most that are looked at
# How far an era strays, and how far the dates drift, against how far k changes. Each as likely.
_NUISANCES = (0.005, 0.03), (0.02, 0.15), (0.08, 0.15), (0.02, 0.7)
_STRETCHES = 24  # of the dates, for a drift that wanders
_FULL = 0.15  # the chance of ρ > 0.9 from which curves are fitted by age alone


class Restoration(NamedTuple):
    chances: np.ndarray  # of GRID

    @property
    def partial(self) -> bool:
        """Whether the log speaks against the paper's model."""
        return bool(self.chances[GRID > 0.9].sum() < _FULL)

    def draws(self, count: int, rng: np.random.Generator) -> np.ndarray:
        at = np.searchsorted(self.chances.cumsum(), (np.arange(count) + 0.5) / count)
        within = rng.uniform(-0.025, 0.025, count) * (GRID[at] % 1 > 0)
        return rng.permutation(GRID[at] + within)


def _span(log: CurveLog) -> int:
    """The steps that curves need to cover every exposure, as far as the limits allow."""
    most = min(limits.STEPS, limits.CURVE_CELLS // len(log.arms))
    return max(log.steps, min(int((log.rows.step + log.rows.earlier).max()) + 1, most))


def _by_era(log: CurveLog) -> tuple[CurveLog, np.ndarray]:
    """The commonest types with each era as a type of its own, and the type of each of those."""
    rows, nudged = log.rows, log.rows.arm != CONTROL
    common = np.argsort(-np.bincount(rows.arm[nudged & (rows.earlier > 0)]), kind="stable")[:_ARMS]
    keep = ~nudged | np.isin(rows.arm, common)
    if keep.sum() > _ROWS and rows.unit.max() >= 1_000:
        keep &= rows.unit % -(-keep.sum() // _ROWS) == 0
    edges = np.quantile(rows.earlier[rows.earlier > 0], np.linspace(0, 1, _ERAS)[1:-1] ** 1.5)
    era = (rows.earlier > 0) + np.searchsorted(edges, rows.earlier)
    kinds, arm = np.unique((rows.arm * _ERAS + era)[keep & nudged], return_inverse=True)
    codes, variant = np.full(len(era), CONTROL), rows.variant
    codes[keep & nudged] = arm
    if not variant.any():  # nudges born together are likely one creative, good or bad for all
        births = (rows.clock - rows.step).astype(int) * len(log.arms) + rows.arm
        variant = np.where(nudged, pd.factorize(births)[0], -1)
        variant *= variant.max() < 200 and bool(rows.unit.any() or log.controlled)
    rows = in_order(rows._replace(arm=codes, variant=variant), np.flatnonzero(keep))
    types = np.unique(kinds // _ERAS, return_inverse=True)[1]
    return dataclasses.replace(log, arms=list(map(str, kinds)), rows=rows), types


def estimate(log: CurveLog) -> Restoration | None:
    """None if no nudge was replaced."""
    if not log.rows.earlier.any():
        return None
    steps, (eras, types) = _span(log), _by_era(standardise(log)[0])
    found, rows, arms = regressed(eras), eras.rows, types.max() + 1
    influence = found.fit.influence[:, : len(found.estimate)]

    def response(step: np.ndarray) -> np.ndarray:
        """[summary, arm, step]: to a rise in the outcomes there."""
        cell = np.where(rows.arm == CONTROL, arms * steps, types[rows.arm] * steps + step)
        return (found.sums(cell, arms * steps) @ influence).T.reshape(-1, arms, steps)

    # Changes in k are a random walk with a drift, in the log of the step. Types share half.
    pace = np.diff(np.log1p(np.arange(steps) / 3), prepend=0)
    pace /= pace.sum()

    def loadings(response: np.ndarray) -> np.ndarray:
        later = response[..., ::-1].cumsum(-1)[..., ::-1]
        own = np.concatenate([later * np.sqrt(pace) / 2, later @ pace[:, None]], -1)
        return np.hstack([own.reshape(len(own), -1), own.sum(1)]) / np.sqrt(2)

    by_age = response(rows.step)
    fresh, worn = (
        loadings(by_age),
        loadings(response(np.minimum(rows.step + rows.earlier, steps - 1))),
    )
    aa, ax, xx = fresh @ fresh.T, fresh @ worn.T, worn @ worn.T
    # Without a control group, the regression may have left a drift over the dates to the curves.
    codes, dates = pd.factorize(rows.clock, sort=True)
    trends = legendre.legvander(2 * (dates - dates[0]) / (np.ptp(dates) or 1) - 1, 4)[:, 1:]
    edges = np.linspace(dates[0], dates[-1], _STRETCHES, endpoint=False)
    walk = ((dates[:, None] - edges) / (edges[1] - edges[0] or 1)).clip(0, 1) / np.sqrt(_STRETCHES)
    drift = (found.sums(codes, len(dates)) @ influence).T @ np.hstack(
        [trends / np.arange(1, 5), walk]
    )
    levels, size = (
        by_age.sum(2),
        np.sqrt(found.estimate.var() + np.median(found.covariance.diagonal())),
    )
    fixed = found.covariance + 100 * (size**2 + (found.estimate**2).mean()) * levels @ levels.T
    fixed += (1e-3 * size) ** 2 * np.eye(len(fixed))
    # No model is exact: each era's level may also stray by itself.
    apart = (found.arm[:, None] == found.arm) + np.eye(len(fixed))

    rest = [a**2 * apart + b**2 * drift @ drift.T for a, b in _NUISANCES]

    def score(covariance: np.ndarray) -> float:
        root = np.linalg.cholesky(covariance)
        misfit = linalg.solve_triangular(root, found.estimate, lower=True)
        return float(-misfit @ misfit / 2 - np.log(root.diagonal()).sum())

    scales, scores = size * 2.0 ** np.arange(-3, 4), []
    for share in GRID:
        change = share**2 * aa + share * (1 - share) * (ax + ax.T) + (1 - share) ** 2 * xx
        scores.append([score(fixed + s**2 * (change + each)) for s in scales for each in rest])
    evidence = special.logsumexp(scores, 1) - np.log(len(rest))
    if not log.controlled:  # k may as well be flat, and any change a drift that says nothing of ρ
        flat = [score(fixed + (s / 2) ** 2 * drift @ drift.T) for s in scales]
        evidence = np.logaddexp(evidence, special.logsumexp(flat))
    return Restoration(special.softmax(evidence + np.log(_PRIOR)))


def with_exposures(log: CurveLog, found: Restoration) -> CurveLog:
    """The log whose curves are k, over all the time for which anyone had a type."""
    mean = float(found.chances @ GRID)
    error = float(found.chances @ (GRID - mean) ** 2) ** 0.5
    return dataclasses.replace(log, steps=_span(log), restoration=(mean, error))
