"""Planners and learners maximise a reward. With --minimise, that is the outcome's opposite."""

import dataclasses

from bayesbandit.results.fit import Fit
from bayesbandit.results.intervals import Interval, changed


def as_rewards(fit: Fit) -> Fit:
    """Recast a fit of an outcome to minimise as one of the reward, ceiling − outcome.

    A family whose slots must be filled stores a `ceiling`, and otherwise it is 0. The `baseline`
    becomes the outcome whose reward is 0.
    """
    if not fit.settings.get("minimise") or "ceiling" in fit.settings:
        return fit
    posterior, data = fit.posterior, fit.constant_data
    ceiling = float(data.get("ceiling", 0.0))
    posterior = posterior.assign({x: ceiling - posterior[x] for x in ("curve", "new_curve")})
    data = data.assign(estimate=ceiling - data["estimate"], baseline=data["baseline"] + ceiling)
    if "moderation" in posterior:
        posterior = posterior.assign(moderation=-posterior["moderation"])
        data = data.assign(moderator_baseline=-data["moderator_baseline"])
    settings = fit.settings | {"ceiling": ceiling}
    return dataclasses.replace(fit, posterior=posterior, constant_data=data, settings=settings)


def outcome_of(fit: Fit) -> str:
    """Name the outcome by its columns."""
    columns = fit.settings["columns"]
    return " ÷ ".join(columns[role] for role in ("reward", "trials") if role in columns)


def gain_in_words(fit: Fit, gain: Interval) -> str:
    return changed(repr(outcome_of(fit)), gain, bool(fit.settings.get("minimise")))
