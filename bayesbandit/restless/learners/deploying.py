"""Putting restless to work: the next call list, and what agents and comparisons start from."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayesbandit.core.errors import InputError, check_number, listing
from bayesbandit.core.family import Instance, Opening
from bayesbandit.inference.decisions import NextRound, Policy, budget_of, conclude, top_mask
from bayesbandit.inference.fit import Fit
from bayesbandit.inference.roster import Roster, read_roster
from bayesbandit.restless.fitting import log
from bayesbandit.restless.fitting.posterior import NEARLY_ONE, ArmPosterior, absorbing_of
from bayesbandit.restless.fitting.sampled import UPGRADE, datasets_of, outdated
from bayesbandit.restless.fitting.summary import arm_indices
from bayesbandit.restless.problem import Known, check_cells, with_truth
from bayesbandit.tables.covariates import centre_and_spread, read_covariates
from bayesbandit.tables.labels import by_label
from bayesbandit.tables.table import Table


def _mean_indices(fit: Fit) -> np.ndarray:
    return fit.summary["index"].to_numpy().reshape(len(fit.arms), -1)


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
        if missing := int(np.isnan(matrix[fitted:]).any(1).sum()):
            roster.notes.append(
                f"{missing:,} newcomers lack a covariate, and were given its average."
            )
    return log.standardised(matrix[fitted:], scaling)


def next_round(
    fit: Fit, current: Any, policy: Policy, reading: dict[str, Any], *, budget: int | None = None
) -> NextRound:
    """The top K Whittle indices under a draw."""
    budget, recipes = budget_of(fit, budget), fit.settings["covariates"]["recipes"]
    roster = read_roster(fit, current, ["state"], True, reading, [r["column"] for r in recipes])
    states = _todays_states(fit, roster)
    newcomers = _newcomer_covariates(fit, roster)
    if policy.temperature or len(newcomers):  # which takes a refit in format 1
        posterior = ArmPosterior(*datasets_of(fit), newcomers)
    columns = fit.summary[["index", "index_lower", "index_upper"]]
    index = columns.to_numpy().reshape(len(fit.arms), -1, 3)
    if len(newcomers):
        new = arm_indices(posterior, np.arange(posterior.fitted, posterior.arms), 0).indices
        index = np.concatenate([index, np.stack(new, -1)])
    roster.notes.extend([UPGRADE] * outdated(fit))
    arms = np.flatnonzero(
        roster.available & (states >= 0) & ~absorbing_of(fit.constant_data)[states]
    )
    now = states[arms]
    mean, lower, upper = index[arms, now].T

    def choices(transitions: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        drawn = posterior.indices(transitions)[0][:, np.arange(len(arms)), now]
        return np.packbits(top_mask(policy.temper(drawn, mean), budget, rng), axis=1)

    chosen = top_mask(mean[None], budget, np.random.default_rng(0))[0]
    propensity = chosen.astype(float)
    if policy.temperature and arms.size:
        lists = np.concatenate(list(posterior.by_draws(arms, 0, choices)))  # a bit an arm and draw
        chosen = np.unpackbits(policy.rng.choice(lists), count=len(arms)).astype(bool)
        wins = sum(np.unpackbits(each, count=len(arms)).astype(int) for each in lists)
        propensity = np.divide(wins, len(lists))
    candidates = pd.DataFrame(
        {
            "arm": np.array(roster.arms)[arms],
            "state": np.array(list(fit.settings["state_reward"]))[now],
            "index": mean,
            "index_lower": lower,
            "index_upper": upper,
            "propensity": propensity,
            "chosen": chosen,
        }
    )
    if len(arms) < budget:
        roster.notes.append(f"Only {len(arms):,} arms are available, for a budget of {budget:,}.")
    if harmed := int((chosen & (mean < 0)).sum()):
        roster.notes.append(
            f"For {harmed:,} listed arms, acting is expected to do more harm than good."
        )
    return conclude(candidates, "index", roster.notes)


def known_from_fit(fit: Fit, rounds: int, *, budget: int | None = None) -> Known:
    data = fit.constant_data
    return Known(
        arms=len(fit.arms),
        states=data.sizes["state"],
        rounds=rounds,
        pooled=fit.settings["prior"] != "independent",
        acting_helps=fit.settings["acting_helps"],
        budget=budget_of(fit, budget),
        discount=min(fit.settings["discount"], NEARLY_ONE),
        rewards=data["reward"].values,
        covariates=data["covariates"].values,
        threshold=0.1 * float(np.ptp(data["reward"].values)),
        absorbing=absorbing_of(data) if absorbing_of(data).any() else None,
        pilot=data["count"].values,
        pilot_shift=data["shift_sum"].values.astype(float) if "shift_sum" in data else None,
        fitted=_mean_indices(fit),
    )


def instance_from_fit(fit: Fit, known: Known, rng: np.random.Generator) -> Instance:
    posterior = ArmPosterior(*datasets_of(fit))
    draw, current = rng.integers(posterior.stored, size=1), fit.constant_data["current"].values
    truth = posterior.transitions(draw, np.arange(known.arms), rng)[0]
    start = np.where(current < 0, rng.integers(known.states, size=known.arms), current)
    return with_truth(known, truth, start)


def _covariates(rows: list[Any], recipes: Any = None) -> tuple[np.ndarray, Any]:
    if not all(isinstance(row, Mapping) and row for row in rows):
        raise InputError('Give an arm\'s covariates by name, as in {"age": 31, "site": "north"}.')
    names = [recipe["column"] for recipe in recipes] if recipes else list(rows[0])
    matrix, recipes = read_covariates(
        Table([{**row, " ": 0} for row in rows], {}, covariates=names), recipes
    )
    if np.isnan(matrix).any():
        raise InputError(f"Each arm needs a value of each covariate: {listing(names)}.")
    return matrix, recipes


def open_agent(
    fit: Fit | None,
    arms: list[str],
    rounds: int,
    *,
    budget: int | None = None,
    state_reward: Mapping[Any, float] | None = None,
    absorbing: Any = None,
    discount: float | None = None,
    covariates: Mapping[str, Mapping[str, Any]] | None = None,
) -> Opening:
    if fit is not None:
        if any(each is not None for each in (state_reward, absorbing, discount, covariates)):
            raise InputError(
                "The fit sets the states, the discount and the covariates. Leave them out."
            )
        known, scaling = known_from_fit(fit, rounds, budget=budget), fit.settings["covariates"]
        names, state = list(fit.settings["state_reward"]), fit.constant_data["current"].values
        spare = {"pilot": 0 * known.pilot[:1], "fitted": known.fitted.mean(0, keepdims=True)}
        if known.pilot_shift is not None:
            spare["pilot_shift"] = 0 * known.pilot_shift[:1]
    else:
        names, rewards = log.ordered_states(state_reward or {0: 0, 1: 1})
        check_cells(len(arms), len(names))
        matrix = np.zeros((len(arms), 0))
        recipes: list[Any] = []
        if covariates is not None:
            matrix, recipes = _covariates(by_label(covariates, arms, "arm", "covariates"))
        centre, spread = centre_and_spread(matrix)
        scaling = {"recipes": recipes, "centre": centre.tolist(), "spread": spread.tolist()}
        known = Known(
            arms=len(arms),
            states=len(names),
            rounds=rounds,
            budget=budget_of(None, budget),
            discount=min(
                check_number("discount", 0.9 if discount is None else discount, 0.01, 1), NEARLY_ONE
            ),
            rewards=rewards,
            absorbing=None
            if absorbing is None
            else np.isin(range(len(names)), log.find_states(absorbing, names)),
            covariates=log.standardised(matrix, scaling),
            threshold=0.1 * float(np.ptp(rewards)),
        )
        state, spare = np.full(len(arms), -1), {}
    spare["covariates"] = 0 * known.covariates[:1]
    return Opening(known, state, spare, {"states": names, "covariates": scaling})


def enrol(notes: dict[str, Any], *, covariates: Mapping[str, Any] | None = None) -> dict[str, Any]:
    scaling = notes["covariates"]
    if bool(covariates) != bool(scaling["recipes"]):
        needed = listing(recipe["column"] for recipe in scaling["recipes"]) or "none"
        raise InputError(f"The new arm needs the same covariates= as the rest: {needed}.")
    if not covariates:
        return {}
    return {
        "covariates": log.standardised(_covariates([covariates], scaling["recipes"])[0], scaling)[0]
    }
