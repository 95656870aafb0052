"""Nudging's part of a backtest: the choice of type, at the ages that the log reached."""

import functools

import numpy as np

from bayesbandit.curves.scoring.backtest import Choosing, scorer
from bayesbandit.decisions.scoring import Backtests
from bayesbandit.nudging import fitting

_CHOOSING = Choosing(
    fitting.analyse,
    together=False,
    born=lambda log: log.rows.clock - log.rows.step,
    steps=lambda occasions: np.nan_to_num(occasions.since).astype(int),
    state=lambda occasions: 1 * occasions.previous,
    ranking=lambda curves: curves,
    rule=("newest nudge", -1),
    assumption=(
        "A log cannot score cycles that it never tried. This scores only which type to send, or "
        "none, at the ages that the log reached, in that round and before any cost."
    ),
    without_propensities=(
        "The log has no propensities, so each is taken to be that type's share in its stretch of "
        "the log, given whether the person had it last time. That assumes that nothing else chose "
        "it."
    ),
    without_control=(
        "The log has no control rows, so it cannot show what sending nothing earns. If it has "
        "some, name their label with --control."
    ),
)
BACKTESTS = Backtests(
    fitting.DEFAULTS,
    fitting.read,
    functools.partial(scorer, _CHOOSING),
    subject="the fit's choice of nudge",
    random="a random choice",
    plain="a model with no decay",
    unit="a decision",
)
