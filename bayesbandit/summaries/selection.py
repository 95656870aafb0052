"""Regressors that stop who stays, and who comes often, from passing for a curve.

A strand is one unit's rows of one arm, or one creative's. People who respond may stay longer,
favourites are played sooner, and poor creatives are retired early. With a strand's mean step among
the regressors, steps are compared within strands (Mundlak 1978). Centred so that each strand counts
once, the regressors leave the curve of the average strand.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from bayesbandit.summaries.log import CurveLog

WITHIN = 0.2  # the share of a regressor's variance that must lie within groups to be used alone
_ENOUGH = 20  # strands for a coefficient


class Strands(NamedTuple):
    code: np.ndarray  # [row]
    arm: np.ndarray  # [strand], with 0 for the control group

    @property
    def pool(self) -> np.ndarray:
        """[strand]: which coefficient it has. Arms with few strands share one."""
        own = (np.bincount(self.arm) >= _ENOUGH) & (self.arm.max() <= 12)
        return pd.factorize(np.where(own[self.arm] | (self.arm == 0), self.arm, -1))[0]

    def centred(self, values: np.ndarray, weight: np.ndarray) -> np.ndarray:
        """[strand]: less its arm's mean."""
        means = np.bincount(self.arm, weight * values) / np.bincount(self.arm, weight).clip(1e-300)
        return values - means[self.arm]


def strands_of(log: CurveLog, group: np.ndarray) -> Strands:
    code, pairs = pd.factorize(group * (len(log.arms) + 1) + log.rows.arm + 1)
    return Strands(code, pairs % (len(log.arms) + 1))


def _chances(
    log: CurveLog, strands: Strands, group: np.ndarray, varies: Callable[[float], bool]
) -> np.ndarray:
    """[strand]: its unit's own chance of that arm, or zeros if units have none of their own.

    Where a nudge's age counts from its first send, everyone has one row at age 0, however seldom
    they are sent to. So age 0 and later ages would otherwise average over different people.
    """
    code, size = strands.code, np.bincount(strands.code)
    if log.weighted:  # the first propensity, since a learner's later ones follow the outcomes
        first = log.rows.propensity[np.unique(code, return_index=True)[1]]
        apart, moved = strands.centred(first, size), log.rows.propensity - first[code]
        return first * (size @ apart**2 > moved @ moved + 1e-12)
    rows = np.zeros(len(size))
    rows[code] = np.bincount(group)[group]
    apart = strands.centred(size / rows, rows)
    usual = size / rows - apart
    return size / rows * varies((rows * apart**2 / (usual * (1 - usual)).clip(1e-12)).sum())


def traits(
    log: CurveLog, strands: Strands, group: np.ndarray, position: np.ndarray
) -> Iterator[np.ndarray]:
    """[strand]: its mean step, its chance and its size, each if it varies more than by chance."""
    code, size = strands.code, np.bincount(strands.code)
    freedom, evenly = len(size) - len(np.unique(strands.arm)), np.ones(len(size))

    def varies(chi_squared: float) -> bool:
        return bool(chi_squared > 1.5 * freedom and special.chdtrc(freedom, chi_squared) < 0.01)

    # Rows are weighted as in the regression, so that a learner's choices leave no trace here.
    weight, older = 1 / log.rows.propensity, np.sqrt(position)
    total = np.bincount(code, weight)
    mean, worth = np.bincount(code, weight * older) / total, total**2 / np.bincount(code, weight**2)
    within = np.average((older - mean[code]) ** 2, weights=weight)
    between = strands.centred(mean, total) ** 2
    comparable = within > WITHIN * (within + np.average(between, weights=total))
    if comparable and varies(worth @ between / within * (1 - len(size) / len(code))):
        yield strands.centred(mean, evenly)
    if log.controlled and freedom >= _ENOUGH:
        chance = _chances(log, strands, group, varies)
        for power in range(1, min(len(np.unique(chance[strands.arm > 0])), 3)):
            yield strands.centred(strands.centred(chance, evenly) ** power, evenly)
    if log.controlled or log.weighted:
        size[code] = np.bincount(group)[group]
    apart = strands.centred(size, evenly)
    if freedom >= _ENOUGH and varies((apart**2 / (size - apart)).sum()):
        yield strands.centred(np.log(size), evenly)
