"""What `next` asks a restless learner: today's people, their states, and any newcomers."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayesbandit.core.errors import InputError, listing
from bayesbandit.decisions.family import Review, Today
from bayesbandit.decisions.protocol import widened
from bayesbandit.decisions.roster import Roster, open_current, read_roster
from bayesbandit.restless.advice import quotas
from bayesbandit.restless.advice.todays_list import arm_indices
from bayesbandit.restless.deploying.start import (
    INDEX,
    check_columns,
    known_without_rules,
    plan_under,
    spare_arm,
    with_rules,
)
from bayesbandit.restless.posterior import IndexPosterior
from bayesbandit.restless.problem import free, options
from bayesbandit.restless.reading import log
from bayesbandit.restless.reading.labels import state_codes
from bayesbandit.restless.reading.programme import Programme, programme_of, read_ends, read_groups
from bayesbandit.results.fit import Fit
from bayesbandit.results.intervals import counted
from bayesbandit.tables.covariates import read_covariates
from bayesbandit.tables.logs import Format
from bayesbandit.transitions.fitting.upgrading import UPGRADE, datasets_of, outdated
from bayesbandit.transitions.matrices import increments


def _todays_states(fit: Fit, roster: Roster) -> np.ndarray:
    names = list(fit.settings["state_reward"])
    states = roster.extend(fit.constant_data["current"].values, -1)
    if table := roster.table_with("state"):
        given = state_codes(table.labels("state", blank=True), names)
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


def _todays_rules(fit: Fit, roster: Roster, named: dict[str, str | None]) -> Programme:
    arms, table = len(roster.arms), roster.table
    rules = programme_of(fit).widened(arms)
    if table is None:
        check_columns(fit, named, "Give --current a table that has it, or fit")
        return rules
    if (ends := read_ends(table, rules.clock)) is not None:
        rules = rules.leaving(roster.at, ends, arms)
    groups = read_groups(table)
    return rules if groups is None else rules.regrouped(roster.at, groups, arms)


def _list_warnings(candidates: pd.DataFrame, budget: int, rules: Programme) -> list[str]:
    warnings, count = [], len(candidates)
    if count < budget:
        warnings.append(f"Only {count:,} arms are available, for a budget of {budget:,}.")
    if rules.cost is not None:
        if (worthwhile := int((candidates["index"] >= rules.cost).sum())) < min(budget, count):
            warnings.append(
                f"The cost of {rules.cost:g} leaves {counted(worthwhile, 'arm')} worth a call, for "
                f"a budget of {budget:,}."
            )
        cause = "The floor" if rules.quotas is None else "The quotas, or any floor,"
        warnings += quotas.below_cost(candidates["index"][candidates["chosen"]], rules.cost, cause)
    elif harmed := int((candidates["chosen"] & (candidates["index"] < 0)).sum()):
        later = ", or less good than a later call that it rules out" if rules.cooldown else ""
        warnings.append(
            f"For {harmed:,} listed arms, acting is expected to do more harm than good{later}."
        )
    return warnings


def today(
    fit: Fit,
    current: Any,
    format: Format,
    *,
    budget: int | None = None,
    cost: float | None = None,
    cooldown: int | str | None = None,
    ends: str | None = None,
    group: str | None = None,
    quota: Mapping[Any, int] | None = None,
) -> Today:
    known, recipes = known_without_rules(fit, 1, budget), fit.settings["covariates"]["recipes"]
    named, traits = {"ends": ends, "group": group}, [each["column"] for each in recipes]
    roster = read_roster(
        fit,
        open_current(fit.settings["columns"], current, {"state": None} | named, format, traits),
        "state",
    )
    states, newcomers = _todays_states(fit, roster), _newcomer_covariates(fit, roster)
    rules = _todays_rules(fit, roster, named).charging(cost)
    rules = rules.amended(cooldown, quota, known.budget, fit.settings["discount"])
    arms, notes = (
        np.arange(len(states)),
        [*roster.notes, UPGRADE] if outdated(fit) else roster.notes,
    )
    index, means = plan_under(fit, rules, rules.group is not None)
    fields: dict[str, Any] = {"covariates": np.vstack([known.covariates, newcomers])}
    if len(newcomers) or "transitions" in fit.posterior:
        posterior = IndexPosterior(*datasets_of(fit), newcomers)
    if len(newcomers):
        new = arm_indices(posterior.under(rules), arms[posterior.fitted :], 0)
        index = np.concatenate([index, np.stack(new.indices, -1)])
        means = None if means is None else np.concatenate([means, new.transitions])
    if "transitions" in fit.posterior:
        drawn = posterior.transitions(posterior.draws, arms, np.random.default_rng(0))
        fields["fitted_draws"] = drawn.swapaxes(0, 1)
    known = with_rules(widened(known, spare_arm(known), len(arms)), rules)
    if rules.cost is not None:
        # The index that the list shows settles who is worth a call, and a draw only ranks those.
        fields["cost"] = np.where(index[..., 0] >= rules.cost, -np.inf, np.inf)
    known = dataclasses.replace(known, fitted=index[..., 0], **fields)
    available = roster.available & (states >= 0) & free(known, 0, None)
    now = roster._replace(available=available).observation(states)

    def review(candidates: pd.DataFrame) -> Review:
        warnings = (
            notes + rules.in_words(len(arms)) + _list_warnings(candidates, known.budget, rules)
        )
        if means is None:
            return Review(warnings)
        eligible, listed = options(known, now)[0], np.zeros(len(arms), bool)
        listed[eligible], gain = candidates["chosen"], increments(means, known.rewards)
        values = index[arms, states, 0], gain[arms, states]
        groups = quotas.group_table(rules, *values, eligible, listed, known.budget)
        return Review(warnings + quotas.unmet(groups), groups)

    labels = {"arm": roster.arms, "state": np.array(list(fit.settings["state_reward"]))[states]}
    if rules.group is not None:
        labels["group"] = np.array([*rules.groups, quotas.NO_GROUP])[rules.group]
    table = pd.DataFrame(labels | dict(zip(INDEX, index[arms, states].T, strict=True)))
    return Today(known, now, table, "index", review)
