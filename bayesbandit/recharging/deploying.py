"""Putting recharging to work: its clock, and what `next`, agents and comparisons start from."""

import dataclasses
from typing import Any

import numpy as np

from bayesbandit.curves.learning import from_fit
from bayesbandit.curves.learning.clocks import Clock
from bayesbandit.curves.learning.personal import Columns
from bayesbandit.curves.learning.present import read_present
from bayesbandit.curves.learning.today import PeopleToday, todays_question
from bayesbandit.decisions.budgets import budget_of
from bayesbandit.decisions.family import Start, Today
from bayesbandit.decisions.problem import Instance
from bayesbandit.decisions.protocol import PLAY, widened
from bayesbandit.recharging.planning.planners import advance
from bayesbandit.recharging.problem import Known
from bayesbandit.results.fit import Fit
from bayesbandit.results.intervals import number
from bayesbandit.tables.logs import Format


def _delays(known: Known, steps: np.ndarray) -> np.ndarray:
    """An item that was never played is fully rested."""
    return np.where(steps < 0, known.max_delay, steps.clip(1, known.max_delay))


def _describe(known: Known, mean: np.ndarray, steps: np.ndarray) -> Columns:
    delay = _delays(known, steps)
    return {"delay": delay, "payoff": mean[np.arange(known.arms), delay - 1]}


CLOCK = Clock(
    name="delay",
    first=1,
    restart=PLAY,
    lists_all=True,
    unfilled="any other item would pay nothing, or is worth more rested.",
    state_of=_delays,
    advance=lambda known, delays, action: advance(known.max_delay, delays, action),
    describe=_describe,
)


def known_from_fit(fit: Fit, rounds: int, *, budget: int | None = None) -> Known:
    shared = vars(from_fit.known_of_fit(fit, rounds))
    return Known(**shared, max_delay=fit.settings["max_delay"], budget=budget_of(fit, budget))


def instance_from_fit(fit: Fit, known: Known, rng: np.random.Generator) -> Instance:
    known, payoffs = from_fit.draw_truth(fit, known, rng)
    return Instance(known, {"payoffs": payoffs})


def today(
    fit: Fit, current: Any, format: Format, *, budget: int | None = None
) -> Today | PeopleToday:
    known = known_from_fit(fit, 1, budget=budget)
    roster, present = read_present(fit, current, format, CLOCK)
    if present.is_stream and roster.table_with("delay"):
        if (present.people.step[0, roster.at] < 0).any():
            roster.notes.append("Items with no delay were taken to be fully rested.")
    elif present.is_stream and (fit.constant_data["current"] < 0).any():
        roster.notes.append("All items are taken to be fully rested. Give delays with --current.")
    if fit.settings.get("minimise"):
        roster.notes.append(
            f"A payoff is {number(fit.settings['ceiling'])} less the expected outcome, since that "
            "is to be minimised."
        )
    known = widened(known, from_fit.spare_arm(fit), len(roster.arms))
    return todays_question(CLOCK, known, roster, present, known.budget)


def start(
    fit: Fit | None,
    arms: list[str],
    rounds: int,
    *,
    budget: int | None = None,
    max_delay: int | None = None,
    noise: float | None = None,
    scale: float | None = None,
    outcome: str = "gaussian",
) -> Start:
    known = Known(
        **vars(from_fit.known_of_agent(fit, len(arms), rounds, noise, scale, outcome)),
        max_delay=from_fit.steps_of(fit, "max_delay", max_delay, 10),
        budget=budget_of(fit, budget),
    )
    if fit is None and noise is None and outcome == "gaussian":  # as for payoffs of 0 or 1
        known = dataclasses.replace(known, noise=known.scale / 2)
    delays = _delays(known, fit.constant_data["current"].values) if fit else np.ones(len(arms), int)
    return Start(known, delays, from_fit.spare_arm(fit), from_fit.reward_notes(fit, outcome))
