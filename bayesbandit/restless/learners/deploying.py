"""What restless agents and comparisons start from."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from bayesbandit.core.errors import InputError, check_number, listing, warn
from bayesbandit.core.problem import Instance
from bayesbandit.inference.budgets import budget_of
from bayesbandit.inference.family import Start
from bayesbandit.inference.fit import Fit, draws_of
from bayesbandit.restless.fitting import log
from bayesbandit.restless.fitting.posterior import NEARLY_ONE, ArmPosterior, absorbing_of
from bayesbandit.restless.fitting.sampled import datasets_of
from bayesbandit.restless.problem import (
    FittedArms,
    FittedPopulation,
    Known,
    check_cells,
    with_truth,
)
from bayesbandit.tables.covariates import centre_and_spread, read_covariates
from bayesbandit.tables.labels import by_label
from bayesbandit.tables.sources import header_key
from bayesbandit.tables.table import Table

_DRAWS = 250  # of a fit's population, that a learner keeps


def _fitted_model(fit: Fit) -> dict[str, Any]:
    data = fit.constant_data
    if "precision" not in data:
        return {}
    shift = draws_of(fit, "coming")[..., None] + draws_of(fit, "tenure")[:, None]
    population = (*(draws_of(fit, name) for name in FittedPopulation._fields[:3]), shift)
    sites = (np.moveaxis(data[name].values, -1, 0) for name in FittedArms._fields[:2])
    return {
        "fitted_population": FittedPopulation._make(
            each[:: -(-len(each) // _DRAWS)].copy() for each in population
        ),
        "fitted_arms": FittedArms._make([*sites, data["stage_now"].values]),
    }


def spare_arm(known: Known) -> dict[str, Any]:
    """A newcomer has average covariates, no moves, and the average indices."""
    fields = {
        name: jax.tree.map(lambda each: 0 * each[:1], getattr(known, name))
        for name in ("covariates", "pilot", "pilot_shift", "fitted_arms")
        if getattr(known, name) is not None
    }
    return fields if known.fitted is None else fields | {"fitted": known.fitted.mean(0)[None]}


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
        fitted=fit.summary["index"].to_numpy().reshape(len(fit.arms), -1),
        **_fitted_model(fit),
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
    lacking = InputError(f"Each arm needs a value of each covariate: {listing(names)}.")
    if not set(map(header_key, map(str, names))) <= {
        header_key(str(k)) for row in rows for k in row
    }:
        raise lacking
    table = Table([{**row, " ": 0} for row in rows], {}, covariates=names)
    matrix, recipes = read_covariates(table, recipes)
    numbers = [r["levels"] is None for r in recipes]
    for role, number in zip(table.covariates, numbers, strict=True):
        blank = np.isnan(table.numbers(role)) if number else table.labels(role, blank=True)[0] < 0
        if blank.any():
            raise lacking
    warn(*table.notes)
    return matrix, recipes


def start(
    fit: Fit | None,
    arms: list[str],
    rounds: int,
    *,
    budget: int | None = None,
    state_reward: Mapping[Any, float] | None = None,
    absorbing: Any = None,
    discount: float | None = None,
    covariates: Mapping[str, Mapping[str, Any]] | None = None,
) -> Start:
    if fit is not None:
        if any(each is not None for each in (state_reward, absorbing, discount, covariates)):
            raise InputError(
                "The fit sets the states, the discount and the covariates. Leave them out."
            )
        known, scaling = known_from_fit(fit, rounds, budget=budget), fit.settings["covariates"]
        names, state = list(fit.settings["state_reward"]), fit.constant_data["current"].values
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
        state = np.full(len(arms), -1)
    return Start(known, state, spare_arm(known), {"states": names, "covariates": scaling})


def new_arm(
    notes: dict[str, Any], *, covariates: Mapping[str, Any] | None = None
) -> dict[str, Any]:
    scaling = notes["covariates"]
    if bool(covariates) != bool(scaling["recipes"]):
        needed = listing(recipe["column"] for recipe in scaling["recipes"]) or "none"
        raise InputError(f"The new arm needs the same covariates= as the rest: {needed}.")
    if not covariates:
        return {}
    return {
        "covariates": log.standardised(_covariates([covariates], scaling["recipes"])[0], scaling)[0]
    }
