"""Putting recharging to work: the next decision, and what agents and comparisons start from."""

from typing import Any

import jax
import numpy as np
import pandas as pd
from jax import Array

from bayesbandit.core import limits
from bayesbandit.core.family import Instance, Opening
from bayesbandit.core.precision import float64
from bayesbandit.core.tally import pick
from bayesbandit.curves import pilot
from bayesbandit.inference.decisions import NextRound, Policy, budget_of, conclude
from bayesbandit.inference.fit import Fit
from bayesbandit.inference.roster import Roster, read_roster
from bayesbandit.recharging.planning import planners
from bayesbandit.recharging.problem import Known


def _todays_delays(fit: Fit, roster: Roster) -> np.ndarray:
    longest = fit.settings["max_delay"]
    delays = roster.extend(pilot.logged_steps(fit), longest)
    if table := roster.table_with("delay"):
        given = table.whole("delay", 1, limits.ROUNDS)
        if np.isnan(given).any():
            roster.notes.append("Items with no delay were taken to be fully rested.")
        delays[roster.at] = np.fmin(given, longest)
    elif (fit.constant_data["current"] < 0).any():
        roster.notes.append("All items are taken to be fully rested. Give delays with --current.")
    return delays


@float64
@jax.jit
def _priorities(curves: Array, delays: Array) -> Array:
    return jax.lax.map(
        lambda each: pick(planners.index(each, 0, delays).priority, delays - 1), curves
    )


def next_round(
    fit: Fit, current: Any, policy: Policy, reading: dict[str, Any], *, budget: int | None = None
) -> NextRound:
    """The `index` planner's choice under a draw."""
    budget, roster = budget_of(fit, budget), read_roster(fit, current, ["delay"], True, reading)
    delays, curves = _todays_delays(fit, roster), pilot.curves_with_newcomers(fit, len(roster.arms))
    scores = np.where(roster.available, _priorities(policy.outlooks(curves), delays), -np.inf)
    candidates = pd.DataFrame(
        {
            "arm": roster.arms,
            "delay": delays,
            "payoff": curves.mean(0)[np.arange(len(delays)), delays - 1],
            **policy.choose(scores, budget),
        }
    )
    if candidates["chosen"].sum() < budget:
        roster.notes.append("Some slots stay empty: no other available item would pay anything.")
    return conclude(candidates[roster.available], "propensity", roster.notes)


def known_from_fit(fit: Fit, rounds: int, *, budget: int | None = None) -> Known:
    return Known(
        **pilot.pilot_knowledge(fit, rounds),
        max_delay=fit.settings["max_delay"],
        budget=budget_of(fit, budget),
    )


def instance_from_fit(fit: Fit, known: Known, rng: np.random.Generator) -> Instance:
    return Instance(known, {"payoffs": pilot.draw_truth(fit, rng)})


def open_agent(
    fit: Fit | None,
    arms: list[str],
    rounds: int,
    *,
    budget: int | None = None,
    max_delay: int | None = None,
    noise: float | None = None,
    scale: float | None = None,
) -> Opening:
    if fit is None and noise is None:  # payoffs between 0 and 1
        noise, scale = 0.5 * (scale or 1), scale or 1.0
    known = Known(
        **pilot.opening_knowledge(fit, len(arms), rounds, noise, scale),
        max_delay=pilot.steps_of(fit, "max_delay", max_delay, 10),
        budget=budget_of(fit, budget),
    )
    delays = pilot.logged_steps(fit) if fit else np.ones(len(arms), int)
    return Opening(known, delays, pilot.spare_arm(fit), pilot.reward_notes(fit))
