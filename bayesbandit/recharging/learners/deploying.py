"""Putting recharging to work: the next decision, and what agents and comparisons start from."""

from typing import Any

import numpy as np
import pandas as pd

from bayesbandit.core import limits
from bayesbandit.curves.learning import from_fit
from bayesbandit.curves.learning.audience import for_the_average, open_people, todays_crowd
from bayesbandit.curves.learning.crowd import context_of
from bayesbandit.decisions.budgets import budget_of
from bayesbandit.decisions.family import Everyone, Review, Start, Today
from bayesbandit.decisions.problem import Instance
from bayesbandit.decisions.protocol import widened
from bayesbandit.decisions.roster import Roster, read_roster
from bayesbandit.recharging.learners.crowd import CROWDS
from bayesbandit.recharging.problem import Known
from bayesbandit.results.fit import Fit


def _todays_delays(fit: Fit, roster: Roster) -> np.ndarray:
    longest = fit.settings["max_delay"]
    delays = roster.extend(from_fit.logged_steps(fit), longest)
    if table := roster.table_with("delay"):
        given = table.whole("delay", 1, limits.ROUNDS)
        if np.isnan(given).any():
            roster.notes.append("Items with no delay were taken to be fully rested.")
        delays[roster.at] = np.fmin(given, longest)
    elif (fit.constant_data["current"] < 0).any():
        roster.notes.append("All items are taken to be fully rested. Give delays with --current.")
    return delays


def today(
    fit: Fit, current: Any, reading: dict[str, Any], *, budget: int | None = None
) -> Today | Everyone:
    known, context = known_from_fit(fit, 1, budget=budget), context_of(fit)
    table = open_people(fit.settings["columns"], current, ["delay"], reading, context)
    roster, people = todays_crowd(fit, table, CROWDS) or (read_roster(fit, table, "delay"), None)
    everyone = widened(known, from_fit.spare_arm(fit), len(roster.arms))
    if people is not None:
        return Everyone(everyone, roster.arms, people, context, roster.notes)
    delays = _todays_delays(fit, roster)
    roster.notes.extend(for_the_average(context))
    payoffs = everyone.fitted.mean[np.arange(len(delays)), delays - 1]

    def review(candidates: pd.DataFrame) -> Review:
        empty = "Some slots stay empty: any other item would pay nothing, or is worth more rested."
        return Review(roster.notes + [empty] * int(candidates["chosen"].sum() < known.budget))

    options = pd.DataFrame({"arm": roster.arms, "delay": delays, "payoff": payoffs})
    return Today(everyone, roster.observation(delays), options, "propensity", review)


def known_from_fit(fit: Fit, rounds: int, *, budget: int | None = None) -> Known:
    return Known(
        **from_fit.pilot_knowledge(fit, rounds),
        max_delay=fit.settings["max_delay"],
        budget=budget_of(fit, budget),
    )


def instance_from_fit(fit: Fit, known: Known, rng: np.random.Generator) -> Instance:
    return Instance(known, {"payoffs": from_fit.draw_truth(fit, rng)})


def start(
    fit: Fit | None,
    arms: list[str],
    rounds: int,
    *,
    budget: int | None = None,
    max_delay: int | None = None,
    noise: float | None = None,
    scale: float | None = None,
) -> Start:
    fields = from_fit.agent_knowledge(fit, len(arms), rounds, noise, scale)
    if fit is None and noise is None:  # as for payoffs of 0 or 1
        fields["noise"] = fields["scale"] / 2
    known = Known(
        **fields,
        max_delay=from_fit.steps_of(fit, "max_delay", max_delay, 10),
        budget=budget_of(fit, budget),
    )
    delays = from_fit.logged_steps(fit) if fit else np.ones(len(arms), int)
    return Start(known, delays, from_fit.spare_arm(fit), from_fit.reward_notes(fit))
