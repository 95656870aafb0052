"""What a policy changes against the control, for the average person who was randomised."""

from typing import NamedTuple

import numpy as np
from scipy import special

from bayesbandit.results.intervals import Interval
from bayesbandit.summaries.contrasts import Contrast, difference, standardised
from bayesbandit.trials.log import TrialLog


class Change(NamedTuple):
    estimate: float
    se: float
    freedom: float  # of its t distribution

    def __neg__(self) -> "Change":
        return self._replace(estimate=-self.estimate)

    @property
    def interval(self) -> Interval:
        margin = special.stdtrit(self.freedom, 0.95) * self.se
        return Interval(*np.array([0, -margin, margin]) + self.estimate)

    @property
    def p_value(self) -> float:
        """Give the chance of so high an estimate if nothing changed."""
        if not self.se > 0:
            return 0.0 if self.se == 0 and self.estimate > 0 else 0.5
        return float(special.stdtr(self.freedom, -self.estimate / self.se))


def change_in(log: TrialLog, values: np.ndarray, policy: int, adjusted: bool = True) -> Change:
    """Estimate the change in the people's `values`, by least squares within the blocks.

    A list cannot change those beyond its reach, so they would add only noise. They are left out
    and count as a change of 0: the subgroup estimator of Boehmer et al. (2024).
    """
    compared = np.isin(log.policy, [policy, len(log.policies) - 1])
    used = compared & (log.within_reach | (not adjusted))
    given, count = log.policy[used] == policy, int(used.sum())
    if (fewest := min(given.sum(), (~given).sum())) < 2:
        return Change(np.nan, np.nan, 1)
    features = log.covariates.to_numpy()[used].T if adjusted else []
    block = np.unique(log.block[used], return_inverse=True)[1]
    # With these weights each block counts by its people, however unevenly it was split.
    share = (np.bincount(block, given) / np.bincount(block))[block]
    rows = Contrast(
        outcome=values[used].astype(float),
        sent=given,
        weight=1 / np.where(given, share, 1 - share),
        precision=np.ones(count),
        step=np.zeros(count),
        covariates=standardised(features, count),
        strata=[block],
        clusters=[np.arange(count)],
        wary=True,  # a small group that lacks the long tail of the totals would look too steady
    )
    estimate, se = difference(rows).term(0)
    if max(abs(estimate), se) <= 1e-9 * np.abs(rows.outcome).max():  # only rounding error
        estimate = se = 0.0
    reach = count / compared.sum()
    se = np.sqrt((reach * se) ** 2 + estimate**2 * reach * (1 - reach) / compared.sum())
    return Change(reach * estimate, float(se), fewest - 1)


def mean_of(values: np.ndarray) -> Interval:
    return Change(
        values.mean(), values.std(ddof=1) / np.sqrt(len(values)), len(values) - 1
    ).interval
