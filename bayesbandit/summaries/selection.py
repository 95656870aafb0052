"""Regressors that stop who stays, and who comes often, from passing for a curve.

A pair is one unit's rows of one arm, or one creative's. People who respond may stay longer,
favourites are played sooner, and poor creatives are retired early. With a pair's mean step among
the regressors, steps are compared within pairs (Mundlak 1978). Centred so that each pair counts
once, the regressors leave the curve of the average pair.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from bayesbandit.summaries.log import CurveLog

WITHIN = 0.2  # the share of a regressor's variance that must lie within groups to be used alone
_ENOUGH = 20  # pairs for a coefficient


class Pairs(NamedTuple):
    code: np.ndarray  # [row]
    arm: np.ndarray  # [pair], with 0 for the control group

    @property
    def pool(self) -> np.ndarray:
        """Say which coefficient each pair has. Arms with few pairs share one."""
        has_own = (np.bincount(self.arm) >= _ENOUGH) & (self.arm.max() <= 12)
        return pd.factorize(np.where(has_own[self.arm] | (self.arm == 0), self.arm, -1))[0]

    @property
    def freedom(self) -> int:
        return len(self.arm) - len(np.unique(self.arm))

    def of_rows(self, values: np.ndarray) -> np.ndarray:
        """Give each pair the value that all its rows have."""
        by_pair = np.zeros(len(self.arm), values.dtype)
        by_pair[self.code] = values
        return by_pair

    def centred(self, values: np.ndarray, weight: np.ndarray | None = None) -> np.ndarray:
        """Subtract its arm's mean from each pair's value."""
        weight = np.ones(len(values)) if weight is None else weight
        means = np.bincount(self.arm, weight * values) / np.bincount(self.arm, weight).clip(1e-300)
        return values - means[self.arm]

    def differ(self, chi_squared: float) -> bool:
        """Say whether pairs differ by more than chance, and by enough to matter."""
        freedom = self.freedom
        return bool(chi_squared > 1.5 * freedom and special.chdtrc(freedom, chi_squared) < 0.01)


def pairs_of(log: CurveLog, group: np.ndarray) -> Pairs:
    code, pairs = pd.factorize(group * (len(log.arms) + 1) + log.rows.arm + 1)
    return Pairs(code, pairs % (len(log.arms) + 1))


def _own_chances(log: CurveLog, pairs: Pairs, group_size: np.ndarray) -> np.ndarray:
    """Give each pair its unit's own chance of that arm, or zeros if units have none of their own.

    Where a nudge's age counts from its first send, everyone has one row at age 0, however seldom
    they are sent to. So age 0 and later ages would otherwise average over different people.
    """
    size = np.bincount(pairs.code)
    if log.weighted:  # the first propensity, since a learner's later ones follow the outcomes
        first = log.rows.propensity[np.unique(pairs.code, return_index=True)[1]]
        between = pairs.centred(first, size)
        within = log.rows.propensity - first[pairs.code]
        return first * (size @ between**2 > within @ within + 1e-12)
    share = size / group_size
    deviation = pairs.centred(share, group_size)
    usual = share - deviation
    chi_squared = (group_size * deviation**2 / (usual * (1 - usual)).clip(1e-12)).sum()
    return share * pairs.differ(chi_squared)


def selection_regressors(
    log: CurveLog, pairs: Pairs, group: np.ndarray, position: np.ndarray
) -> Iterator[np.ndarray]:
    """Yield the pairs' mean steps, their chances and their sizes, each if pairs differ in it."""
    code, size = pairs.code, np.bincount(pairs.code)
    group_size = pairs.of_rows(np.bincount(group)[group])

    # Rows are weighted as in the regression, so that a learner's choices leave no trace here.
    weight, root_step = 1 / log.rows.propensity, np.sqrt(position)
    total = np.bincount(code, weight)
    mean_step = np.bincount(code, weight * root_step) / total
    effective_size = total**2 / np.bincount(code, weight**2)
    within = np.average((root_step - mean_step[code]) ** 2, weights=weight)
    between = pairs.centred(mean_step, total) ** 2
    comparable = within > WITHIN * (within + np.average(between, weights=total))
    if comparable and pairs.differ(effective_size @ between / within * (1 - len(size) / len(code))):
        yield pairs.centred(mean_step)
    if pairs.freedom < _ENOUGH:
        return

    if log.controlled:
        chance = _own_chances(log, pairs, group_size)
        distinct = len(np.unique(chance[pairs.arm > 0]))
        for power in range(1, min(distinct, 3)):
            yield pairs.centred(pairs.centred(chance) ** power)

    if log.controlled or log.weighted:
        size = group_size
    deviation = pairs.centred(size)
    if pairs.differ((deviation**2 / (size - deviation)).sum()):
        yield pairs.centred(np.log(size))
