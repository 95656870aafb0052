"""What the arms of a saved fit are drawn from, whichever format it was saved in."""

import logging
import weakref

from bayesbandit.models.earlier import Priors
from bayesbandit.models.panel import Choice
from bayesbandit.restless.inference import hierarchical
from bayesbandit.restless.inference.sampled import MOVE, Draws
from bayesbandit.results.fit import Fit
from bayesbandit.transitions.binding import bind
from bayesbandit.transitions.log_odds import independent_prior
from bayesbandit.transitions.moves import from_counts

_UPGRADED: weakref.WeakKeyDictionary[Fit, Draws] = weakref.WeakKeyDictionary()
UPGRADE = (
    "This fit is in format 1, whose model overstated how far people differ in their response. Its "
    "draws now come from today's model, fitted to its counts. Fit the log again, to correct its "
    "tables too and to allow for time."
)


def outdated(fit: Fit) -> bool:
    return "concentration" in fit.posterior and fit.settings["prior"] == "hierarchical"


def datasets_of(fit: Fit) -> Draws:
    """For a fit in format 1, these are made from its counts."""
    data, helps = fit.constant_data, fit.settings["acting_helps"]
    if "concentration" not in fit.posterior:
        return Draws(fit.posterior, data)
    rewards = data["reward"].values
    if not outdated(fit):
        return Draws(
            fit.posterior, data.assign(alpha=(MOVE[1:], independent_prior(rewards, helps)))
        )
    if fit not in _UPGRADED:
        logging.getLogger("bayesbandit").info(UPGRADE)
        moves, covariates = from_counts(data["count"].values), data["covariates"].values
        panel = bind(moves, covariates, rewards, acting_helps=helps)
        # Counts have no order, so they show neither first rows nor records.
        none = tuple(Choice(*(each[:0] for each in rows)) for rows in panel.choices)
        _UPGRADED[fit], _ = hierarchical.sample(
            panel._replace(choices=none), Priors({}, {}), data, 0
        )
    return _UPGRADED[fit]
