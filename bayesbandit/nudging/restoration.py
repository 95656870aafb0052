"""How much of the effect a new nudge restores, from a log that replaced its nudges.

First nudges and later ones are reduced as if they were types of their own. `models/restoration.py`
has the model of their summaries.
"""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.polynomial import legendre
from scipy import linalg, special

from bayesbandit.core import limits
from bayesbandit.curves.fitting.binding import mean_and_spreads, standardise
from bayesbandit.inference.evidence import SUBSTANTIAL
from bayesbandit.models.restoration import (
    NUISANCES,
    SHARE_CHANCES,
    SHARES,
    SIZE_CHANCES,
    SIZES,
    Eras,
)
from bayesbandit.summaries.log import CONTROL, CurveLog, in_order
from bayesbandit.summaries.reduction import regressed

_ERAS = 4  # a type's first nudge, and its later ones in thirds
_ARMS, _ROWS = 20, 300_000  # the most that are looked at
_STRETCHES = 24  # of the dates, for a drift that wanders


class Restoration(NamedTuple):
    chances: np.ndarray  # of SHARES

    @property
    def partial(self) -> bool:
        """Whether the log is substantial evidence against the paper's model, in which ρ is 1."""
        against = special.logit(SHARE_CHANCES[-1]) - special.logit(self.chances[-1])
        return bool(against > np.log(SUBSTANTIAL))

    def draws(self, count: int, rng: np.random.Generator) -> np.ndarray:
        at = np.searchsorted(self.chances.cumsum(), (np.arange(count) + 0.5) / count)
        within = rng.uniform(-0.025, 0.025, count) * (SHARES[at] % 1 > 0)
        return rng.permutation(SHARES[at] + within)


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


def eras_of(log: CurveLog) -> Eras:
    standard = standardise(log)[0]
    steps, (eras, types) = _span(log), _by_era(standard)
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
    # Without a control group, the regression may have left a drift over the dates to the curves.
    codes, dates = pd.factorize(rows.clock, sort=True)
    trends = legendre.legvander(2 * (dates - dates[0]) / (np.ptp(dates) or 1) - 1, 4)[:, 1:]
    edges = np.linspace(dates[0], dates[-1], _STRETCHES, endpoint=False)
    walk = ((dates[:, None] - edges) / (edges[1] - edges[0] or 1)).clip(0, 1) / np.sqrt(_STRETCHES)
    drift = (found.sums(codes, len(dates)) @ influence).T @ np.hstack(
        [trends / np.arange(1, 5), walk]
    )
    (mean, _, sd), levels, count = mean_and_spreads(standard), by_age.sum(2), len(found.estimate)
    errors = found.covariance + 100 * (sd**2 + mean**2) * levels @ levels.T
    return Eras(
        found.estimate,
        errors + (1e-4 * sd) ** 2 * np.eye(count),
        by_age=fresh @ fresh.T,
        by_exposure=worn @ worn.T,
        by_both=fresh @ worn.T + worn @ fresh.T,
        by_era=(found.arm[:, None] == found.arm) + np.eye(count),
        by_date=drift @ drift.T,
        sd=sd,
        controlled=log.controlled,
    )


def posterior(eras: Eras) -> Restoration:
    def score(*state: Any) -> float:
        root = np.linalg.cholesky(eras.covariance(*state))
        misfit = linalg.solve_triangular(root, eras.estimates, lower=True)
        return float(-misfit @ misfit / 2 - np.log(root.diagonal()).sum())

    scores = [[[score(x, size, y, 1) for size in SIZES] for y in NUISANCES] for x in SHARES]
    evidence = special.logsumexp(scores, (1, 2), SIZE_CHANCES / len(NUISANCES))
    if not eras.controlled:
        flat = special.logsumexp([score(1, size, (0, 0), 0) for size in SIZES], b=SIZE_CHANCES)
        evidence = np.logaddexp(evidence + special.logit(eras.chance_of_change), flat)
    return Restoration(special.softmax(evidence + np.log(SHARE_CHANCES)))


def estimate(log: CurveLog) -> Restoration | None:
    """None if no nudge was replaced."""
    return posterior(eras_of(log)) if log.rows.earlier.any() else None


def with_exposures(log: CurveLog, found: Restoration) -> CurveLog:
    """The log whose curves are k, over all the time for which anyone had a type."""
    mean, chances = float(found.chances @ SHARES), np.append(0, found.chances.cumsum())
    edges = np.concatenate([[0], np.linspace(0, 1, len(SHARES) - 1), [1]])  # around each of SHARES
    return dataclasses.replace(log, steps=_span(log), restoration=mean, restored=(chances, edges))
