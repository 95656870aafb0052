"""How much of the effect a new nudge restores, from a log that replaced its nudges.

First nudges and later ones are reduced as if they were types of their own, called eras.
`models/restoration.py` has the model of their summaries, in which ρ is that share.
"""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from bayesbandit.core import limits
from bayesbandit.curves.fitting.binding import mean_and_spreads, standardise
from bayesbandit.inference.evidence import SUBSTANTIAL
from bayesbandit.inference.normal import log_likelihood
from bayesbandit.models.restoration import (
    NUISANCES,
    SHARE_CHANCES,
    SHARES,
    SIZE_CHANCES,
    SIZES,
    Eras,
)
from bayesbandit.summaries.design import polynomials
from bayesbandit.summaries.log import CONTROL, CurveLog, in_order
from bayesbandit.summaries.reduction import fit_splines

_ERAS = 4  # a type's first nudge, and its later ones in thirds
_ARMS, _ROWS = 20, 300_000  # the most that are looked at
_STRETCHES = 24  # of the dates, for a drift that wanders


class Restoration(NamedTuple):
    """The posterior of ρ is a chance for each share on a grid."""

    chances: np.ndarray  # of SHARES

    @property
    def partial(self) -> bool:
        """Say whether the log is substantial evidence against the paper's model, where ρ is 1."""
        log_bayes_factor = special.logit(SHARE_CHANCES[-1]) - special.logit(self.chances[-1])
        return bool(log_bayes_factor > np.log(SUBSTANTIAL))

    def draws(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """A share between 0 and 1 stands for the interval about it, and is spread over that."""
        shares = SHARES[np.searchsorted(self.chances.cumsum(), (np.arange(count) + 0.5) / count)]
        interior = (shares > 0) & (shares < 1)
        return rng.permutation(shares + interior * rng.uniform(-0.025, 0.025, count))


def _steps_of_exposure(log: CurveLog) -> int:
    """Count the steps that curves need to cover every exposure, as far as the limits allow."""
    most = min(limits.STEPS, limits.CURVE_CELLS // len(log.arms))
    return max(log.steps, min(int((log.rows.step + log.rows.earlier).max()) + 1, most))


def _by_era(log: CurveLog) -> tuple[CurveLog, np.ndarray]:
    """Make a log whose arms are the eras of the commonest types, and give each era's type."""
    rows, nudged, replaced = log.rows, log.rows.arm != CONTROL, log.rows.earlier > 0
    common = np.argsort(-np.bincount(rows.arm[nudged & replaced]), kind="stable")[:_ARMS]
    keep = ~nudged | np.isin(rows.arm, common)
    if keep.sum() > _ROWS and rows.unit.max() >= 1_000:
        one_unit_in = -(-keep.sum() // _ROWS)
        keep &= rows.unit % one_unit_in == 0

    edges = np.quantile(rows.earlier[replaced], np.linspace(0, 1, _ERAS)[1:-1] ** 1.5)
    era = replaced + np.searchsorted(edges, rows.earlier)
    arm = np.full(len(era), CONTROL)
    eras, arm[keep & nudged] = np.unique(
        (rows.arm * _ERAS + era)[keep & nudged], return_inverse=True
    )

    variant = rows.variant
    if not variant.any() and (rows.unit.any() or log.controlled):
        # Nudges born together are likely one creative, which is good or bad for all.
        births = (rows.clock - rows.step).astype(int) * len(log.arms) + rows.arm
        by_birth = np.where(nudged, pd.factorize(births)[0], -1)
        variant = by_birth if by_birth.max() < 200 else variant
    rows = in_order(rows._replace(arm=arm, variant=variant), np.flatnonzero(keep))
    type_of_era = np.unique(eras // _ERAS, return_inverse=True)[1]
    return dataclasses.replace(log, arms=list(map(str, eras)), rows=rows), type_of_era


def _curve_loadings(response: np.ndarray) -> np.ndarray:
    """Turn the summaries' response [summary, type, step] to the curves into their loadings on
    standard normal factors. A curve is a random walk with a drift, in the log of the step, and
    half of its variance is shared by all types."""
    variance = np.diff(np.log1p(np.arange(response.shape[-1]) / 3), prepend=0)
    variance /= variance.sum()
    to_a_jump = response[..., ::-1].cumsum(-1)[..., ::-1]
    own = np.concatenate([to_a_jump * np.sqrt(variance) / 2, to_a_jump @ variance[:, None]], -1)
    return np.hstack([own.reshape(len(own), -1), own.sum(1)]) / np.sqrt(2)


def _drift_basis(dates: np.ndarray) -> np.ndarray:
    """Give the parts [date, factor] of a drift: polynomials, and the steps of a random walk."""
    edges = np.linspace(dates[0], dates[-1], _STRETCHES, endpoint=False)
    walk = ((dates[:, None] - edges) / (edges[1] - edges[0] or 1)).clip(0, 1) / np.sqrt(_STRETCHES)
    return np.hstack([polynomials(dates, 4) / np.arange(1, 5), walk])


def eras_of(log: CurveLog) -> Eras:
    """Reduce a log to the data of the model of restoration."""
    standard, steps = standardise(log)[0], _steps_of_exposure(log)
    era_log, type_of_era = _by_era(standard)
    splines, rows, types = fit_splines(era_log), era_log.rows, type_of_era.max() + 1
    count = len(splines.estimate)

    def response(cell: np.ndarray, cells: int) -> np.ndarray:
        """Say how each summary moves if the outcomes of a cell rise by 1, as [summary, cell]."""
        return (splines.sums(cell, cells) @ splines.regression.influence[:, :count]).T

    def response_to_curves(step: np.ndarray) -> np.ndarray:
        cell = np.where(rows.arm == CONTROL, types * steps, type_of_era[rows.arm] * steps + step)
        return response(cell, types * steps).reshape(count, types, steps)

    by_age = response_to_curves(rows.step)
    by_exposure = response_to_curves(np.minimum(rows.step + rows.earlier, steps - 1))
    on_age, on_exposure, on_level = *map(_curve_loadings, (by_age, by_exposure)), by_age.sum(2)
    # Without a control group, the regression may have left a drift over the dates to the curves.
    date, dates = pd.factorize(rows.clock, sort=True)
    on_drift = response(date, len(dates)) @ _drift_basis(dates)
    mean, _, sd = mean_and_spreads(standard)
    vague_levels = 100 * (sd**2 + mean**2) * on_level @ on_level.T
    era = splines.design.arm
    return Eras(
        estimates=splines.estimate,
        errors=splines.covariance + vague_levels + (1e-4 * sd) ** 2 * np.eye(count),
        by_age=on_age @ on_age.T,
        by_exposure=on_exposure @ on_exposure.T,
        by_both=on_age @ on_exposure.T + on_exposure @ on_age.T,
        by_era=(era[:, None] == era) + np.eye(count),
        by_date=on_drift @ on_drift.T,
        sd=sd,
        controlled=log.controlled,
    )


def posterior(eras: Eras) -> Restoration:
    """Enumerate the model's states."""

    def by_size(share: float, nuisance: Any, changes: int) -> list[float]:
        covariances = (eras.covariance(share, size, nuisance, changes) for size in SIZES)
        return [log_likelihood(eras.estimates, each) for each in covariances]

    if_changing = [[by_size(share, nuisance, 1) for nuisance in NUISANCES] for share in SHARES]
    evidence = special.logsumexp(if_changing, (1, 2), SIZE_CHANCES / len(NUISANCES))
    if not eras.controlled:
        if_flat = special.logsumexp(by_size(1, (0, 0), 0), b=SIZE_CHANCES)
        evidence = np.logaddexp(evidence + special.logit(eras.chance_of_change), if_flat)
    return Restoration(special.softmax(evidence + np.log(SHARE_CHANCES)))


def estimate(log: CurveLog) -> Restoration | None:
    """There is no estimate if no nudge was replaced."""
    return posterior(eras_of(log)) if log.rows.earlier.any() else None


def with_exposures(log: CurveLog, restoration: Restoration) -> CurveLog:
    """Let a log's curves run over all the time for which anyone had a type, blended by ρ."""
    edges = np.concatenate([[0], np.linspace(0, 1, len(SHARES) - 1), [1]])  # around each of SHARES
    return dataclasses.replace(
        log,
        steps=_steps_of_exposure(log),
        restoration=float(restoration.chances @ SHARES),
        restoration_cdf=(np.append(0, restoration.chances.cumsum()), edges),
    )
