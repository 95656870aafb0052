"""Acting against resting, among the moves of the same state and time, with no model of the arms."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesbandit.results.intervals import number
from bayesbandit.summaries.contrasts import Contrast, difference, log_ratio, standardised
from bayesbandit.transitions.moves import MoveLog, Moves

_STRATUM = 20  # the fewest moves of a state in a stretch of rounds, on average


class Estimate(NamedTuple):
    value: float
    se: float

    def __str__(self) -> str:
        return f"{number(self.value)} (standard error {number(self.se)})"


class Direct(NamedTuple):
    table: pd.DataFrame  # empty if no state had both actions at one time
    shares: np.ndarray  # [state]: its weight in the average

    def term(self, name: str) -> Estimate | None:
        """Give a term of the table, if the log gives both its estimate and its standard error."""
        rows = self.table.loc[self.table["term"] == name, ["estimate", "se"]].to_numpy()
        return Estimate(*rows[0]) if len(rows) and np.isfinite(rows).all() else None


def _strata(moves: Moves, states: int) -> np.ndarray:
    """Group the moves by their state, and by stretches of rounds."""
    span = int(moves.round.max()) + 1
    stretches = int(np.clip(len(moves.arm) // (_STRATUM * states), 1, span))
    when = moves.round * stretches // span
    if stretches > 1:  # an arm's first rounds are apart, where arms joined at different times
        when = 3 * when + np.searchsorted([3, 5], moves.tenure, "right")
    return when * states + moves.state


def _contrast(
    log: MoveLog, expected: np.ndarray | None = None
) -> tuple[Contrast, np.ndarray] | None:
    """Give the moves of the strata that saw both actions, and their states.

    They are weighted so that every stratum has the same share acted on.
    """
    moves, stratum = log.moves, _strata(log.moves, len(log.states))
    # Within a state and action the weights are in proportion to 1/propensity, which is enough.
    sums = np.bincount(2 * stratum + moves.action, moves.weight, 2 * stratum.max() + 2)
    saw_both = sums.reshape(-1, 2).min(1)[stratum] > 0
    if saw_both.sum() < 4:
        return None
    moves, stratum = moves.where(saw_both), stratum[saw_both]
    acted = moves.action == 1
    weight = moves.weight / sums[2 * stratum + moves.action] * np.bincount(stratum)[stratum]
    weight *= np.where(acted, acted.mean(), 1 - acted.mean())
    explained = 0 if expected is None else expected[moves.arm, moves.state, moves.action]
    rows = Contrast(
        outcome=log.rewards[moves.reached] - explained,
        sent=acted,
        weight=weight,
        precision=np.ones(len(acted)),
        step=moves.round * acted,
        covariates=standardised([moves.round], len(acted)),
        strata=[stratum],
        clusters=[moves.arm if np.ptp(moves.arm) else np.arange(len(acted))],
    )
    return rows, moves.state


def unexplained_slope(log: MoveLog, expected: np.ndarray) -> Estimate:
    """Estimate the effect's slope in time, beyond what each arm's own `expected` next rewards
    [arm, state, action] explain. So who is called does not count."""
    if not (contrast := _contrast(log, expected)):
        return Estimate(np.nan, np.nan)
    return Estimate(*difference(contrast[0], by_step=True).term(1))


def estimate_directly(log: MoveLog) -> Direct:
    terms, shares = {}, np.zeros(len(log.states))
    if contrast := _contrast(log):
        rows, state = contrast
        shares = np.bincount(state, minlength=len(shares)) / len(state)
        terms["average"] = difference(rows).term(0)
        if np.ptp(rows.step[rows.sent]):
            line = difference(rows, by_step=True)
            terms |= {"start": line.term(0), "slope": line.term(1)}
        if np.isin(log.rewards, (0, 1)).all():
            ratio = log_ratio(rows)
            terms["log_ratio"] = ratio.term(0) if ratio else (np.nan, np.nan)
    records = [(log.actions[1], term, *values) for term, values in terms.items()]
    types = {"arm": "str", "term": "str", "estimate": "float", "se": "float"}
    return Direct(pd.DataFrame(records, columns=list(types)).astype(types), shares)
