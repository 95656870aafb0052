"""Acting against resting, among the moves of the same state and time, with no model of the arms."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesbandit.restless.reading.log import RestlessLog
from bayesbandit.summaries.contrasts import Contrast, difference, log_ratio, standardised

_STRATUM = 20  # moves of a state in a stretch of rounds, on average, at the least


class Direct(NamedTuple):
    table: pd.DataFrame  # empty if no state had both actions at one time
    shares: np.ndarray  # [state]: its weight in the average

    def term(self, name: str) -> tuple[float, float] | None:
        """The estimate and its standard error, if the log gives both."""
        found = self.table.loc[self.table["term"] == name, ["estimate", "se"]].to_numpy()
        return (found[0, 0], found[0, 1]) if len(found) and np.isfinite(found).all() else None


def _contrast(
    log: RestlessLog, expected: np.ndarray | None = None
) -> tuple[Contrast, np.ndarray] | None:
    """Weighted so that every stratum has the same share acted on. With its rows' states."""
    moves, states = log.moves, len(log.states)
    span = int(moves.round.max()) + 1
    stretches = int(np.clip(len(moves.arm) // (_STRATUM * states), 1, span))
    when = moves.round * stretches // span
    if stretches > 1:  # an arm's first rounds are apart, where arms joined at different times
        when = 3 * when + np.searchsorted([3, 5], moves.tenure, "right")
    stratum = when * states + moves.state
    # Within a state and action the weights are in proportion to 1/propensity, which is enough.
    sums = np.bincount(2 * stratum + moves.action, moves.weight, 2 * stratum.max() + 2)
    both = sums.reshape(-1, 2).min(1)[stratum] > 0
    if both.sum() < 4:
        return None
    moves, stratum = moves.where(both), stratum[both]
    sent, size = moves.action == 1, np.bincount(stratum)[stratum]
    weight = moves.weight / sums[2 * stratum + moves.action] * size
    weight *= np.where(sent, sent.mean(), 1 - sent.mean())
    explained = 0 if expected is None else expected[moves.arm, moves.state, moves.action]
    rows = Contrast(
        outcome=log.rewards[moves.reached] - explained,
        sent=sent,
        weight=weight,
        precision=np.ones(len(sent)),
        step=moves.round * sent,
        covariates=standardised([moves.round], len(sent)),
        strata=[stratum],
        clusters=[moves.arm if np.ptp(moves.arm) else np.arange(len(sent))],
    )
    return rows, moves.state


def unexplained_slope(log: RestlessLog, expected: np.ndarray) -> tuple[float, float]:
    """Estimate the effect's slope in time, and its standard error, beyond what each arm's own
    `expected` next rewards [arm, state, action] explain. So who is called does not count."""
    found = _contrast(log, expected)
    return difference(found[0], by_step=True).term(1) if found else (np.nan, np.nan)


def estimate_directly(log: RestlessLog) -> Direct:
    terms, shares = {}, np.zeros(len(log.states))
    if found := _contrast(log):
        rows, state = found
        shares = np.bincount(state, minlength=len(shares)) / len(state)
        terms["average"] = difference(rows).term(0)
        if np.ptp(rows.step[rows.sent]):
            line = difference(rows, by_step=True)
            terms |= {"start": line.term(0), "slope": line.term(1)}
        if np.isin(log.rewards, (0, 1)).all():
            ratio = log_ratio(rows)
            terms["log_ratio"] = ratio.term(0) if ratio else (np.nan, np.nan)
    records = [(log.actions[1], term, *values) for term, values in terms.items()]
    table = pd.DataFrame(records, columns=["arm", "term", "estimate", "se"])
    return Direct(
        table.astype({"arm": "str", "term": "str", "estimate": float, "se": float}), shares
    )
