"""What `next` asks a restless learner: today's people, their states, and any newcomers."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from bayesbandit.core.errors import InputError, listing
from bayesbandit.core.protocol import widened
from bayesbandit.inference.family import Today
from bayesbandit.inference.fit import Fit
from bayesbandit.inference.roster import Roster, read_roster
from bayesbandit.restless.fitting import log
from bayesbandit.restless.fitting.posterior import ArmPosterior
from bayesbandit.restless.fitting.sampled import UPGRADE, datasets_of, outdated
from bayesbandit.restless.fitting.summary import arm_indices
from bayesbandit.restless.learners.deploying import known_from_fit, spare_arm
from bayesbandit.tables.covariates import read_covariates


def _todays_states(fit: Fit, roster: Roster) -> np.ndarray:
    names = list(fit.settings["state_reward"])
    states = roster.extend(fit.constant_data["current"].values, -1)
    if table := roster.table_with("state"):
        given = log.state_codes(table.labels("state", blank=True), names)
        table.refuse("state", given == -2, f"The fit's states are {listing(names)}.")
        if blank := int(((given < 0) & roster.available[roster.at]).sum()):
            roster.notes.append(f"{blank:,} arms have no state today, so their last one was used.")
        states[roster.at] = np.where(given < 0, states[roster.at], given)
    else:
        roster.notes.append("The states are the last ones in the log. Give today's with --current.")
    lacking = np.flatnonzero((states < 0) & roster.available)
    if (lacking >= len(fit.arms)).any():
        raise InputError(
            f"The newcomer {roster.arms[lacking[-1]]!r} has no state. Give it in --current."
        )
    if lacking.size:
        roster.notes.append(
            f"With no known state, these are left out: {listing(np.array(roster.arms)[lacking])}."
        )
    return states


def _newcomer_covariates(fit: Fit, roster: Roster) -> np.ndarray:
    scaling, fitted = fit.settings["covariates"], len(fit.arms)
    matrix = np.full((len(roster.arms), len(scaling["centre"])), np.nan)
    if roster.table is not None and len(roster.arms) > fitted and scaling["recipes"]:
        if len(roster.table.covariates) < len(scaling["recipes"]):
            needed = listing(recipe["column"] for recipe in scaling["recipes"])
            raise InputError(
                f"Not in the fit: {listing(roster.arms[fitted:], 5)}. Correct the names or, as "
                f"newcomers need the fit's covariates, add {needed} to --current."
            )
        matrix[roster.at] = read_covariates(roster.table, scaling["recipes"])[0]
        if (lacking := np.isnan(matrix[fitted:]).any(1)).any():
            names = listing(np.array(roster.arms[fitted:])[lacking], 5)
            roster.notes.append(f"Newcomers who were given a covariate's average: {names}.")
    return log.standardised(matrix[fitted:], scaling)


def today(fit: Fit, current: Any, reading: dict[str, Any], *, budget: int | None = None) -> Today:
    known, recipes = known_from_fit(fit, 1, budget=budget), fit.settings["covariates"]["recipes"]
    roster = read_roster(fit, current, ["state"], True, reading, [r["column"] for r in recipes])
    states, newcomers = _todays_states(fit, roster), _newcomer_covariates(fit, roster)
    arms, notes = np.arange(len(states)), roster.notes + [UPGRADE] * outdated(fit)
    columns = ["index", "index_lower", "index_upper"]
    index = fit.summary[columns].to_numpy().reshape(len(fit.arms), -1, 3)
    fields = {"covariates": np.vstack([known.covariates, newcomers])}
    if len(newcomers) or "transitions" in fit.posterior:
        posterior = ArmPosterior(*datasets_of(fit), newcomers)
    if len(newcomers):
        new = arm_indices(posterior, arms[posterior.fitted :], 0).indices
        index = np.concatenate([index, np.stack(new, -1)])
    if "transitions" in fit.posterior:
        drawn = posterior.transitions(posterior.draws, arms, np.random.default_rng(0))
        fields["fitted_draws"] = drawn.swapaxes(0, 1)
    known = widened(known, spare_arm(known), len(arms))
    known = dataclasses.replace(known, fitted=index[..., 0], **fields)

    def warnings(candidates: pd.DataFrame) -> list[str]:
        found, count = [*notes], len(candidates)
        if count < known.budget:
            found.append(f"Only {count:,} arms are available, for a budget of {known.budget:,}.")
        if harmed := int((candidates["chosen"] & (candidates["index"] < 0)).sum()):
            found.append(
                f"For {harmed:,} listed arms, acting is expected to do more harm than good."
            )
        return found

    options = pd.DataFrame(
        {"arm": roster.arms, "state": np.array(list(fit.settings["state_reward"]))[states]}
        | dict(zip(columns, index[arms, states].T, strict=True))
    )
    now = roster._replace(available=roster.available & (states >= 0)).observation(states)
    return Today(known, now, options, "index", warnings)
