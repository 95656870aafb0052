"""Putting nudging to work: the next decision, and what agents and comparisons start from."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayesbandit.core import limits
from bayesbandit.core.errors import InputError, check_array, check_number
from bayesbandit.core.problem import Instance
from bayesbandit.core.protocol import widened
from bayesbandit.curves import pilot
from bayesbandit.inference.family import Review, Start, Today
from bayesbandit.inference.fit import Fit
from bayesbandit.inference.roster import Roster, read_roster
from bayesbandit.nudging.fitting.advice import Cost, read_costs
from bayesbandit.nudging.planning.cycles import cycle_values
from bayesbandit.nudging.problem import Known
from bayesbandit.tables.labels import by_label


def _costs(fit: Fit | None, arms: list[str], cost: Cost) -> np.ndarray:
    costs = read_costs(fit.settings["cost"] if fit and cost is None else cost, arms)
    if costs is None:
        raise InputError(
            "Replacing a nudge has no price yet. Give --cost, in units of the outcome."
        )
    return costs


def _todays_ages(fit: Fit, roster: Roster) -> np.ndarray:
    life = fit.settings["max_life"]
    ages = roster.extend(pilot.logged_steps(fit), life)
    if table := roster.table_with("age"):
        ages[:] = life
        ages[roster.at] = np.fmin(table.whole("age", 0, limits.ROUNDS), life)
    elif (fit.constant_data["current"] < 0).all():
        roster.notes.append(
            "No nudge is taken to be live: the fit knows today's ages only from --time, in a log "
            "of one unit. Give them with --current."
        )
    return ages


def _todays_costs(fit: Fit, roster: Roster, cost: Cost) -> np.ndarray:
    costs, table = np.full(len(roster.arms), np.nan), roster.table_with("cost")
    if cost is not None:
        costs = _costs(fit, roster.arms, cost)
    elif fit.settings["cost"] is not None or not table:
        fitted = _costs(fit, fit.arms, None)
        costs = roster.extend(fitted, fitted[0] if np.ptp(fitted) == 0 else np.nan)
    if table:
        listed = table.numbers("cost")
        table.refuse("cost", listed < 0, "A cost cannot be negative.")
        costs[roster.at] = np.where(np.isnan(listed), costs[roster.at], listed)
    if np.isnan(costs).any():
        name = roster.arms[np.isnan(costs).argmax()]
        raise InputError(f"{name!r} has no cost. Add a column 'cost' to --current, or give --cost.")
    return costs


def today(fit: Fit, current: Any, reading: dict[str, Any], *, cost: Cost = None) -> Today:
    roster = read_roster(fit, current, dict.fromkeys(["age", "cost"]), False, reading)
    ages, costs = _todays_ages(fit, roster), _todays_costs(fit, roster, cost)
    known = widened(known_from_fit(fit, 1, cost=0), pilot.spare_arm(fit), len(ages))
    values = cycle_values(known.fitted.mean, costs)
    options = {
        "arm": roster.arms * 2,
        "action": np.repeat(["keep", "replace"], len(ages)),
        "age": np.concatenate([ages, 0 * ages]),
        "cycle": np.tile(values.argmax(1) + 1, 2),
    }
    if fit.settings["anchored"] and values.max() <= 0:
        roster.notes.append("No new nudge is expected to repay its cost. Consider sending none.")
    known, now = dataclasses.replace(known, costs=costs), roster.observation(ages)
    return Today(known, now, pd.DataFrame(options), "propensity", lambda _: Review(roster.notes))


def known_from_fit(fit: Fit, rounds: int, *, cost: Cost = None) -> Known:
    life, costs = fit.settings["max_life"], _costs(fit, fit.arms, cost)
    return Known(**pilot.pilot_knowledge(fit, rounds), max_life=life, costs=costs)


def instance_from_fit(fit: Fit, known: Known, rng: np.random.Generator) -> Instance:
    curves = pilot.draw_truth(fit, rng)
    return Instance(known, {"curves": curves, "kernels": np.abs(curves / curves[:, :1]).clip(0, 1)})


def _per_arm(name: str, given: Any, arms: list[str], axis: str) -> np.ndarray | None:
    if given is None:
        return None
    rows = by_label(given, arms, "arm", name) if isinstance(given, Mapping) else given
    array = check_array(name, rows, ("arm", axis))
    if len(array) != len(arms):
        raise InputError(f"{name} must have one row for each of the {len(arms)} arms.")
    return array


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
    life = pilot.steps_of(fit, "max_life", max_life, 15)
    known = Known(
        **pilot.agent_knowledge(fit, len(arms), rounds, noise, scale),
        max_life=life,
        costs=_costs(fit, arms, cost),
        features=_per_arm("features", features, arms, "feature"),
        kernels=_per_arm("kernels", kernels, arms, "age"),
    )
    spare = pilot.spare_arm(fit) | {"costs": known.costs.max(keepdims=True)}
    if known.features is not None:
        spare["features"] = 0 * known.features[:1]
    if known.kernels is not None:
        _check_kernels(known.kernels, life)
        spare["kernels"] = known.kernels[:1]
    notes = pilot.reward_notes(fit, baseline) | {
        "cost": float(known.costs[0]) if np.ptp(known.costs) == 0 else None,
        "features": None if known.features is None else known.features.shape[1],
        "kernel": None if known.kernels is None else life,
    }
    ages = pilot.logged_steps(fit) if fit else np.full(len(arms), life)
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
