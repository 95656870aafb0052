"""What the arms of a saved fit are drawn from, whichever format it was saved in."""

import logging
import weakref

from bayesbandit.models.earlier import Priors
from bayesbandit.models.panel import Choice
from bayesbandit.results.fit import Fit
from bayesbandit.transitions.fitting.prior import MOVE
from bayesbandit.transitions.fitting.storing import store_posterior
from bayesbandit.transitions.log_odds import independent_prior
from bayesbandit.transitions.moves import from_counts
from bayesbandit.transitions.panel import build_panel
from bayesbandit.transitions.population import sample_population
from bayesbandit.transitions.posterior import Datasets

_UPGRADED: weakref.WeakKeyDictionary[Fit, Datasets] = weakref.WeakKeyDictionary()
UPGRADE = (
    "This fit is in format 1, whose model overstated how far people differ in their response. Its "
    "draws now come from today's model, fitted to its counts. Fit the log again, to correct its "
    "tables too and to allow for time."
)


def outdated(fit: Fit) -> bool:
    return "concentration" in fit.posterior and fit.settings["prior"] == "hierarchical"


def datasets_of(fit: Fit) -> Datasets:
    """Give a fit's datasets. For one in format 1, make them from its counts."""
    data, helps = fit.constant_data, fit.settings["acting_helps"]
    if "concentration" not in fit.posterior:
        return Datasets(fit.posterior, data)
    rewards = data["reward"].values
    if not outdated(fit):
        alpha = independent_prior(rewards, helps)
        return Datasets(fit.posterior, data.assign(alpha=(MOVE[1:], alpha)))
    if fit not in _UPGRADED:
        logging.getLogger("bayesbandit").info(UPGRADE)
        moves = from_counts(data["count"].values)
        panel = build_panel(moves, data["covariates"].values, rewards, acting_helps=helps)
        # Counts have no order, so they show neither first rows nor records.
        no_rows = tuple(Choice(*(each[:0] for each in rows)) for rows in panel.choices)
        drawn = sample_population(panel._replace(choices=no_rows), Priors({}, {}), seed=0)
        _UPGRADED[fit] = store_posterior(drawn, data, seed=0)
    return _UPGRADED[fit]
