"""Recharging's part of a backtest: the choice of items, at the delays that the log reached."""

import jax.numpy as jnp
import numpy as np

from bayesbandit.core import limits
from bayesbandit.core.precision import float64
from bayesbandit.curves.scoring.backtest import Choosing, scorer
from bayesbandit.decisions.options import Reading
from bayesbandit.decisions.scoring import Backtests, Scorer
from bayesbandit.recharging import fitting
from bayesbandit.recharging.planning.planners import delay_index


@float64
def _indices(payoffs: np.ndarray) -> np.ndarray:
    return np.asarray(delay_index(jnp.asarray(payoffs)))


_CHOOSING = Choosing(
    fitting.analyse,
    together=True,
    born=lambda log: log.rows.clock,
    steps=lambda occasions: np.nan_to_num(occasions.since, nan=limits.ROUNDS).astype(int) - 1,
    state=lambda occasions: np.searchsorted([1, 2, 4, 8], occasions.since),
    ranking=_indices,
    rule=("longest rested", 1),
    assumption=(
        "A log cannot score schedules that it never tried. This scores only which items to show, "
        "at the delays that the log reached, in that round. The plan also rests items for later."
    ),
    without_propensities=(
        "The log has no propensities, so each is taken to be how often that item was shown at such "
        "a delay in its stretch of the log. That assumes that nothing else chose it."
    ),
    without_control=(
        "Only rounds with a play are scored, so this cannot show what sending nothing earns. If "
        "the log has rounds with no play, `backtest fatigue` scores them."
    ),
)


def _scorer(reading: Reading) -> Scorer:
    """Only rounds with a play are scored, so an item's chance must be that given a play."""
    table = reading.table
    if reading.options.plan.control is not None and "propensity" in table.used:
        table.note(
            f"Column {table.used.pop('propensity')!r} was not used to score the choices, since "
            "its chances allow for no play, and only rounds with a play are scored."
        )
    return scorer(_CHOOSING, reading)


BACKTESTS = Backtests(
    fitting.DEFAULTS,
    fitting.read,
    _scorer,
    subject="the fit's choice of items",
    random="a random choice",
    plain="a model with no recovery",
    unit="for each person and round",
)
