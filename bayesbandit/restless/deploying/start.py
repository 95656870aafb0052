"""What restless agents and comparisons start from."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from bayesbandit.core.errors import (
    InputError,
    check_number,
    check_whole,
    listing,
    unknown_name,
    warn,
)
from bayesbandit.decisions.budgets import budget_of
from bayesbandit.decisions.family import ArmFields, Start
from bayesbandit.decisions.problem import Instance
from bayesbandit.decisions.protocol import NEVER
from bayesbandit.models.panel import Parts
from bayesbandit.restless.advice.todays_list import arm_indices
from bayesbandit.restless.deploying.states import StateNotes
from bayesbandit.restless.imported import as_counts
from bayesbandit.restless.planning.drawn import NEARLY_ONE
from bayesbandit.restless.posterior import IndexPosterior
from bayesbandit.restless.problem import (
    FittedArms,
    FittedPopulation,
    Known,
    check_cells,
    with_truth,
)
from bayesbandit.restless.reading import log
from bayesbandit.restless.reading.labels import find_states, ordered_states
from bayesbandit.restless.reading.programme import BLANKS, Programme, programme_of
from bayesbandit.results.fit import Fit, draws_of
from bayesbandit.tables.covariates import centre_and_spread, read_covariates
from bayesbandit.tables.headers import header_key
from bayesbandit.tables.labels import Labels, as_text, by_label, find_label, label_key
from bayesbandit.tables.table import Table
from bayesbandit.transitions.fitting.upgrading import datasets_of
from bayesbandit.transitions.posterior import HierarchicalPosterior, absorbing_of, stored_posterior

INDEX = ["index", "index_lower", "index_upper"]
_DRAWS = 250  # of a fit's population, that a learner keeps


def _fitted_model(fit: Fit) -> dict[str, Any]:
    data = fit.constant_data
    if "precision" not in data:
        return {}
    tenure, posterior = draws_of(fit, "tenure")[:, None], HierarchicalPosterior(fit.posterior, data)
    shift = draws_of(fit, "coming").reshape(len(tenure), -1, 1) + tenure
    parts = posterior.parts_before_moves(np.arange(len(tenure)), np.arange(posterior.arms), True)
    population = (*(draws_of(fit, name) for name in FittedPopulation._fields[:3]), shift)
    sites = (np.moveaxis(data[name].values, -1, 0) for name in FittedArms._fields[:2])
    return {
        "fitted_population": FittedPopulation._make(
            each[:: -(-len(each) // _DRAWS)].copy() for each in population
        ),
        "fitted_arms": FittedArms._make([*sites, data["stage_now"].values]),
        "fitted_parts": Parts(*(np.vstack(each).T.astype(float) for each in parts)),
    }


def spare_arm(known: Known) -> ArmFields:
    """A newcomer has average covariates, no moves, and the average indices."""
    fields = {
        name: jax.tree.map(lambda each: 0 * each[:1], getattr(known, name))
        for name in ("covariates", "pilot", "pilot_shift", "fitted_arms")
        if getattr(known, name) is not None
    }
    if known.fitted_parts is not None:
        none = 0 * known.fitted_parts.mean[:1]
        fields["fitted_parts"] = Parts(none, 1 + none)
    for name in ("fitted", "fitted_transitions"):
        if getattr(known, name) is not None:
            fields[name] = getattr(known, name).mean(0)[None]
    return fields | {
        name: np.array([blank])
        for name, blank in BLANKS.items()
        if getattr(known, name) is not None
    }


def with_rules(known: Known, rules: Programme) -> Known:
    group, quota = rules.quotas or (None, None)
    called = rules.called if rules.cooldown else None
    return dataclasses.replace(
        known,
        cooldown=rules.cooldown,
        called=called,
        ends=rules.ends,
        group=group,
        quota=quota,
        cost=rules.cost,
    )


def plan_under(fit: Fit, rules: Programme, means: bool) -> tuple[np.ndarray, np.ndarray | None]:
    """Give the fit's indices [arm, state, mean and bounds], made anew if the rules change them.

    Give its mean transitions too, if the `means` are needed.
    """
    data, own, arms = fit.constant_data, programme_of(fit), len(fit.arms)
    then, now = (NEVER if each.ends is None else each.ends[:arms] for each in (own, rules))
    alike = own.cooldown == rules.cooldown and np.all(then == now)
    if alike and ("mean_transitions" in data or not means):
        index = fit.summary[INDEX].to_numpy().reshape(arms, -1, 3)
        return index, data["mean_transitions"].values if means else None
    posterior = IndexPosterior(*datasets_of(fit)).under(rules)
    by_arm = arm_indices(posterior, np.arange(arms), fit.settings["seed"])
    return np.stack(by_arm.indices, -1), by_arm.transitions if means else None


def _planned(fit: Fit, known: Known, rules: Programme) -> Known:
    index, means = plan_under(fit, rules, rules.ends is not None)
    return dataclasses.replace(
        with_rules(known, rules), fitted=index[..., 0], fitted_transitions=means
    )


def check_columns(fit: Fit, named: Mapping[str, Any], fix: str) -> None:
    """With no table to read, a flag can only name the column that the fit read."""
    for role, name in named.items():
        fitted = fit.settings["columns"].get(role)
        if name is not None and (not fitted or header_key(str(name)) != header_key(fitted)):
            raise InputError(f"The fit has no column {name!r}. {fix} again with --{role} {name}.")


def known_from_fit(
    fit: Fit,
    rounds: int,
    *,
    budget: int | None = None,
    cost: float | None = None,
    cooldown: int | str | None = None,
    ends: str | None = None,
    group: str | None = None,
    quota: Mapping[Any, int] | None = None,
) -> Known:
    check_columns(fit, {"ends": ends, "group": group}, "Fit")
    known = known_without_rules(fit, rounds, budget)
    rules = programme_of(fit).amended(cooldown, quota, known.budget, fit.settings["discount"])
    return _planned(fit, known, rules.charging(cost))


def known_without_rules(fit: Fit, rounds: int, budget: int | None) -> Known:
    data, imported = fit.constant_data, fit.settings["prior"] == "imported"
    return Known(
        arms=len(fit.arms),
        states=data.sizes["state"],
        rounds=rounds,
        pooled=fit.settings["prior"] != "independent" and not imported,
        acting_helps=fit.settings["acting_helps"],
        budget=budget_of(fit, budget),
        discount=min(fit.settings["discount"], NEARLY_ONE),
        rewards=data["reward"].values,
        covariates=data["covariates"].values,
        threshold=0.1 * float(np.ptp(data["reward"].values)),
        absorbing=absorbing_of(data) if absorbing_of(data).any() else None,
        pilot=as_counts(fit) if imported else data["count"].values,
        pilot_shift=data["shift_sum"].values.astype(float) if "shift_sum" in data else None,
        fitted=fit.summary["index"].to_numpy().reshape(len(fit.arms), -1),
        **_fitted_model(fit),
    )


def instance_from_fit(fit: Fit, known: Known, rng: np.random.Generator) -> Instance:
    posterior = stored_posterior(*datasets_of(fit))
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


def _named(given: Any, arms: list[str], name: str) -> tuple[np.ndarray, list[Any]]:
    """Give the places and values of a mapping from arms."""
    if not hasattr(given, "items"):
        raise InputError(f'Give an agent {name}= by arm, as in {{"{arms[0]}": 12}}.')
    places = {label_key(arm): at for at, arm in enumerate(arms)}
    for arm, _ in given.items():
        if label_key(arm) not in places:
            raise unknown_name("arm", arm, arms, f" for {name}=")
    pairs = [(places[label_key(arm)], value) for arm, value in given.items()]
    return np.array([at for at, _ in pairs], int), [value for _, value in pairs]


def _check_end(round: Any) -> int:
    return check_whole("The round in which an arm leaves", round, 0, 10**9)


def _with_people(rules: Programme, arms: list[str], ends: Any, group: Any) -> Programme:
    if ends is not None:
        at, rounds = _named(ends, arms, "ends")
        rules = rules.leaving(at, np.array(list(map(_check_end, rounds)), float), len(arms))
    if group is not None:
        at, labels = _named(group, arms, "group")
        names = list({label_key(each): as_text(each) for each in labels}.values())
        codes = np.array([find_label(each, names, "group") for each in labels], int)
        rules = rules.regrouped(at, Labels(codes, names), len(arms))
    return rules


def start(
    fit: Fit | None,
    arms: list[str],
    rounds: int,
    *,
    budget: int | None = None,
    cost: float | None = None,
    state_reward: Mapping[Any, float] | None = None,
    absorbing: Any = None,
    discount: float | None = None,
    covariates: Mapping[str, Mapping[str, Any]] | None = None,
    cooldown: int | str | None = None,
    ends: Mapping[str, int] | None = None,
    group: Mapping[str, Any] | None = None,
    quota: Mapping[Any, int] | None = None,
) -> Start:
    if fit is not None:
        if any(each is not None for each in (state_reward, absorbing, discount, covariates)):
            raise InputError(
                "The fit sets the states, the discount and the covariates. Leave them out."
            )
        known, scaling = known_without_rules(fit, rounds, budget), fit.settings["covariates"]
        names, state = list(fit.settings["state_reward"]), fit.constant_data["current"].values
    else:
        names, rewards = ordered_states(state_reward or {0: 0, 1: 1})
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
            else np.isin(range(len(names)), find_states(absorbing, names)),
            covariates=log.standardised(matrix, scaling),
            threshold=0.1 * float(np.ptp(rewards)),
        )
        state = np.full(len(arms), -1)
    rules = programme_of(fit) if fit else Programme(called=np.full(len(arms), -NEVER))
    rules = _with_people(rules.charging(cost), arms, ends, group).amended(
        cooldown, quota, known.budget, fit.settings["discount"] if fit else discount or 0
    )
    known = _planned(fit, known, rules) if fit else with_rules(known, rules)
    notes = StateNotes(
        states=names,
        covariates=scaling,
        ends=rules.ends is not None,
        groups=list(rules.groups),
        quotas=rules.quotas is not None,
    )
    return Start(known, state, spare_arm(known), notes)


def new_arm(
    notes: StateNotes,
    *,
    covariates: Mapping[str, Any] | None = None,
    ends: int | None = None,
    group: Any = None,
) -> ArmFields:
    scaling, fields = notes["covariates"], ArmFields()
    if bool(covariates) != bool(scaling["recipes"]):
        needed = listing(recipe["column"] for recipe in scaling["recipes"]) or "none"
        raise InputError(f"The new arm needs the same covariates= as the rest: {needed}.")
    if covariates:
        matrix = _covariates([covariates], scaling["recipes"])[0]
        fields["covariates"] = log.standardised(matrix, scaling)[0]
    if ends is not None:
        if not notes.get("ends"):
            raise InputError("This agent's arms never leave. Start one with ends=, even ends={}.")
        fields["ends"] = _check_end(ends)
    if group is not None:
        place = find_label(group, notes.get("groups", []), "group")
        fields |= {"group": place} if notes["quotas"] else {}
    return fields
