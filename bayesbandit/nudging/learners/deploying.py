"""Putting nudging to work: the next decision, and what agents and comparisons start from."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayesbandit.core import limits
from bayesbandit.core.errors import InputError, check_array, check_number
from bayesbandit.curves.learning import from_fit
from bayesbandit.curves.learning.audience import for_the_average, open_people, todays_crowd
from bayesbandit.curves.learning.crowd import context_of
from bayesbandit.decisions.family import Everyone, Review, Start, Today
from bayesbandit.decisions.problem import Instance
from bayesbandit.decisions.protocol import widened
from bayesbandit.decisions.roster import Roster, read_roster
from bayesbandit.nudging.advice.plan import Cost, read_costs
from bayesbandit.nudging.learners.crowd import CROWDS
from bayesbandit.nudging.long_run import planned, shortest_cycle, with_idle
from bayesbandit.nudging.planning.cycles import allowed, cycle_values
from bayesbandit.nudging.problem import Known, is_idle
from bayesbandit.results.fit import Fit
from bayesbandit.tables.labels import by_label


def view(fit: Fit, rests: bool) -> Fit:
    return with_idle(planned(fit)) if rests else planned(fit)


def _nudges(fit: Fit | None, arms: list[str]) -> np.ndarray:
    """[arm]: all but the one that stands for sending nothing."""
    return np.array(arms, object) != (fit.settings.get("idle") if fit else None)


def _costs(fit: Fit | None, arms: list[str], cost: Cost) -> np.ndarray:
    sent, costs = _nudges(fit, arms), np.zeros(len(arms))
    given = read_costs(
        fit.settings["cost"] if fit and cost is None else cost, np.array(arms)[sent].tolist()
    )
    if given is None:
        raise InputError(
            "Replacing a nudge has no price yet. Give --cost, in units of the outcome."
        )
    costs[sent] = given
    return costs


def _rules(fit: Fit) -> dict[str, Any]:
    """The fields of `Known` that a fit sets."""
    return {
        "max_life": fit.settings["max_life"],
        "shortest": shortest_cycle(fit.settings),
        "idle": len(fit.arms) - 1 if "idle" in fit.settings else -1,
        "lasts": "novelty" in fit.constant_data,
    }


def _as_known(fit: Fit, ages: np.ndarray) -> np.ndarray:
    """From ages of any size, with -1 for no nudge."""
    life, rules = fit.settings["max_life"], _rules(fit)
    none = (ages < 0) | (np.arange(len(ages)) == rules["idle"])
    return np.where(none, life, np.minimum(ages, life - rules["lasts"])).astype(int)


def _todays_ages(fit: Fit, roster: Roster) -> np.ndarray:
    ages = roster.extend(fit.constant_data["current"].values, -1)
    if table := roster.table_with("age"):
        ages[:] = -1
        ages[roster.at] = np.nan_to_num(table.whole("age", 0, limits.ROUNDS), nan=-1)
    elif (fit.constant_data["current"] < 0).all():
        roster.notes.append(
            "No nudge is taken to be live: the fit has no ages for this one stream. Give them in "
            "a column 'age' of --current."
        )
    return ages


def _todays_costs(fit: Fit, roster: Roster, cost: Cost) -> np.ndarray:
    costs, table = np.full(len(roster.arms), np.nan), roster.table_with("cost")
    if cost is not None:
        costs = _costs(fit, roster.arms, cost)
    elif fit.settings["cost"] is not None or not table:
        fitted = _costs(fit, fit.arms, None)
        costs = roster.extend(
            fitted, fitted[0] if np.ptp(fitted[_nudges(fit, fit.arms)]) == 0 else np.nan
        )
    if table:
        listed = table.numbers("cost")
        table.refuse("cost", listed < 0, "A cost cannot be negative.")
        given = ~np.isnan(listed)
        costs[roster.at[given]] = listed[given]
        table.refuse(
            "cost", given & (costs[roster.at] != listed), "A type has one cost for everyone."
        )
    costs[~_nudges(fit, roster.arms)] = 0
    if np.isnan(costs).any():
        name = roster.arms[np.isnan(costs).argmax()]
        raise InputError(f"{name!r} has no cost. Add a column 'cost' to --current, or give --cost.")
    return costs


def today(
    fit: Fit, current: Any, reading: dict[str, Any], *, cost: Cost = None
) -> Today | Everyone:
    context = context_of(fit)
    table = open_people(fit.settings["columns"], current, ["age", "cost"], reading, context)
    roster, people = todays_crowd(fit, table, CROWDS) or (read_roster(fit, table), None)
    costs = _todays_costs(fit, roster, cost)
    known = widened(known_from_fit(fit, 1, cost=0), from_fit.spare_arm(fit), len(costs))
    known, idle = dataclasses.replace(known, costs=costs), is_idle(known)
    ages = _todays_ages(fit, roster) if people is None else people.people.step
    if known.lasts and ages.max(initial=-1) >= known.max_life:
        roster.notes.append(
            f"A live nudge is older than {known.max_life - 1}, the last fitted age, and is valued "
            "as at that age. If it has worn off since, replacing it may pay."
        )
    if people is not None:
        return Everyone(known, roster.arms, people, context, roster.notes)
    ages = _as_known(fit, ages)
    values = allowed(cycle_values(known.fitted.mean, costs), known.shortest)
    options = pd.DataFrame(
        {
            "arm": roster.arms * 2,
            "action": CROWDS.actions(known),
            "age": np.concatenate([ages, 0 * ages]),
            "cycle": np.tile(values.argmax(1) + 1, 2),
        }
    )
    if idle.any():
        for name in ("age", "cycle"):
            options[name] = options[name].astype("Int64").mask(np.tile(idle, 2))
    if fit.settings["anchored"] and values[~idle].max() <= 0:
        roster.notes.append(
            "No new nudge is expected to repay its cost."
            + " Consider sending none." * (not idle.any())
        )
    roster.notes.extend(for_the_average(context))
    return Today(
        known, roster.observation(ages), options, "propensity", lambda _: Review(roster.notes)
    )


def known_from_fit(fit: Fit, rounds: int, *, cost: Cost = None) -> Known:
    fit = planned(fit)
    return Known(
        **from_fit.pilot_knowledge(fit, rounds), **_rules(fit), costs=_costs(fit, fit.arms, cost)
    )


def instance_from_fit(fit: Fit, known: Known, rng: np.random.Generator) -> Instance:
    curves = from_fit.draw_truth(planned(fit), rng)
    return Instance(known, {"curves": curves, "kernels": np.abs(curves / curves[:, :1]).clip(0, 1)})


def _per_arm(
    name: str, given: Any, fit: Fit | None, arms: list[str], axis: str
) -> np.ndarray | None:
    """Sending nothing has no features, and a flat kernel."""
    if given is None:
        return None
    every, arms = len(arms), np.array(arms)[_nudges(fit, arms)].tolist()
    rows = by_label(given, arms, "arm", name) if isinstance(given, Mapping) else given
    array = check_array(name, rows, ("arm", axis))
    if len(array) != len(arms):
        raise InputError(f"{name} must have one row for each of the {len(arms)} arms.")
    return np.pad(array, ((0, every - len(arms)), (0, 0)), constant_values=axis == "age")


def _check_kernels(kernels: np.ndarray, life: int) -> None:
    if kernels.shape[-1] != life or (kernels[..., 0] != 1).any() or (kernels < 0).any():
        raise InputError(f"A kernel must have max_life = {life} entries, start at 1 and stay ≥ 0.")


def start(
    fit: Fit | None,
    arms: list[str],
    rounds: int,
    *,
    cost: Cost = None,
    max_life: int | None = None,
    noise: float | None = None,
    scale: float | None = None,
    baseline: float | None = None,
    features: Any = None,
    kernels: Any = None,
) -> Start:
    life = from_fit.steps_of(fit, "max_life", max_life, 15)
    known = Known(
        **from_fit.agent_knowledge(fit, len(arms), rounds, noise, scale),
        **(_rules(fit) if fit else {"max_life": life}),
        costs=_costs(fit, arms, cost),
        features=_per_arm("features", features, fit, arms, "feature"),
        kernels=_per_arm("kernels", kernels, fit, arms, "age"),
    )
    spare = from_fit.spare_arm(fit) | {"costs": known.costs.max(keepdims=True)}
    if known.features is not None:
        spare["features"] = 0 * known.features[:1]
    if known.kernels is not None:
        _check_kernels(known.kernels, life)
        spare["kernels"] = known.kernels[:1]
    notes = from_fit.reward_notes(fit, baseline) | {
        "cost": float(known.costs[0]) if np.ptp(known.costs[_nudges(fit, arms)]) == 0 else None,
        "idle": known.idle,
        "features": None if known.features is None else known.features.shape[1],
        "kernel": None if known.kernels is None else life,
    }
    ages = _as_known(fit, fit.constant_data["current"].values) if fit else np.full(len(arms), life)
    return Start(known, ages, spare, notes)


def new_arm(
    notes: dict[str, Any], *, cost: float | None = None, features: Any = None, kernel: Any = None
) -> dict[str, Any]:
    if cost is None and notes["cost"] is None:
        raise InputError("The arms' costs differ, so give the new arm's as cost=.")
    fields: dict[str, Any] = {
        "costs": check_number("cost", notes["cost"] if cost is None else cost, 0)
    }
    for name, field, given in (("features", "features", features), ("kernel", "kernels", kernel)):
        if (None if given is None else np.size(given)) != notes[name]:
            raise InputError(
                f"The new arm needs {name}= of {notes[name] or 'no'} numbers, like the rest."
            )
        if given is not None:
            fields[field] = check_array(name, given, ("entry",))
    if kernel is not None:
        _check_kernels(fields["kernels"], notes["kernel"])
    return fields
