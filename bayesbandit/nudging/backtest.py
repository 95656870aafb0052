"""Nudging's part of a backtest: the choice of type, at the ages that the log reached."""

import functools

import numpy as np

from bayesbandit.curves.scoring.backtest import Choosing, plan
from bayesbandit.decisions.scoring import Backtests
from bayesbandit.nudging import fitting

_CHOOSING = Choosing(
    fitting.analyse,
    together=False,
    born=lambda log: log.rows.clock - log.rows.step,
    steps=lambda found: np.nan_to_num(found.since).astype(int),
    state=lambda found: 1 * found.again,
    worth=lambda curves: curves,
    rule=("newest nudge", -1),
    assumptions=(
        "A log cannot score cycles that it never tried. This scores only which type to send, or "
        "none, at the ages that the log reached, in that round and before any cost.",
        "The log has no propensities, so each is taken to be that type's share in its stretch of "
        "the log, given whether the person had it last time. That assumes that nothing else chose "
        "it.",
    ),
)
BACKTESTS = Backtests(
    fitting.DEFAULTS,
    fitting.read,
    functools.partial(plan, _CHOOSING),
    subject="the fit's choice of nudge",
    random="a random choice",
    plain="a model with no decay",
    unit="a decision",
)
