"""Putting nudging to work: its clock, and what `next`, agents and comparisons start from."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from bayesbandit.core.errors import InputError, check_array, check_number
from bayesbandit.curves.learning import from_fit
from bayesbandit.curves.learning.clocks import Clock
from bayesbandit.curves.learning.knowledge import CurveKnown
from bayesbandit.curves.learning.personal import Columns, RewardNotes
from bayesbandit.curves.learning.present import read_present
from bayesbandit.curves.learning.today import PeopleToday, todays_question
from bayesbandit.decisions.family import ArmFields, Start, Today
from bayesbandit.decisions.problem import Instance
from bayesbandit.decisions.protocol import RENEW, widened
from bayesbandit.decisions.roster import Roster
from bayesbandit.nudging.advice.plan import Cost, read_costs
from bayesbandit.nudging.long_run import in_the_long_run, shortest_cycle, with_control_arm
from bayesbandit.nudging.planning.cycles import allowed, cycle_values
from bayesbandit.nudging.problem import Known, advance, is_idle, kernels_of
from bayesbandit.results.fit import Fit
from bayesbandit.tables.labels import by_label
from bayesbandit.tables.logs import Format


def _ages(known: Known, steps: np.ndarray) -> np.ndarray:
    """A type with no live nudge has the age `max_life`."""
    oldest = known.max_life - 1 if known.lasts else known.max_life
    return np.where((steps < 0) | is_idle(known), known.max_life, np.minimum(steps, oldest))


def _describe(known: Known, mean: np.ndarray, steps: np.ndarray) -> Columns:
    idle = is_idle(known)
    cycle = 1 + allowed(cycle_values(mean, known.costs), known.shortest).argmax(1)
    live_age = np.where(steps < 0, known.max_life, steps)
    return {
        "age": np.hstack([np.where(idle, -1, live_age), np.where(idle, -1, 0 * steps)]),
        "cycle": np.tile(
            np.where(idle | np.isnan(mean[:, 0]), -1, cycle).astype(np.int16), (len(steps), 2)
        ),
    }


def _actions(known: Known) -> list[str]:
    return ["keep"] * known.arms + ["none" if idle else "replace" for idle in is_idle(known)]


CLOCK = Clock(
    name="age",
    first=0,
    restart=RENEW,
    lists_all=False,
    state_of=_ages,
    advance=advance,
    describe=_describe,
    actions=_actions,
    idle=lambda known: known.idle,
)


class NudgeNotes(RewardNotes):
    """These add what a new type of nudge must come with."""

    cost: float | None  # that all types share, if they do
    features: int | None  # how many each type has
    kernel: int | None  # its length


def view(fit: Fit, may_rest: bool) -> Fit:
    """Give the fit that decisions rest on. Sending nothing is an arm if the learner `may_rest`."""
    return with_control_arm(in_the_long_run(fit)) if may_rest else in_the_long_run(fit)


def _is_nudge(fit: Fit | None, arms: list[str]) -> np.ndarray:
    """Mark all the arms but the one that stands for sending nothing."""
    return np.array(arms, object) != (fit.settings.get("idle") if fit else None)


def _costs(fit: Fit | None, arms: list[str], cost: Cost) -> np.ndarray:
    is_nudge, costs = _is_nudge(fit, arms), np.zeros(len(arms))
    if fit and cost is None:
        cost = fit.settings["cost"]
    if (given := read_costs(cost, np.array(arms)[is_nudge].tolist())) is None:
        raise InputError(
            "Replacing a nudge has no price yet. Give --cost, in units of the outcome."
        )
    costs[is_nudge] = given
    return costs


def _under_rules(fit: Fit, shared: CurveKnown, costs: np.ndarray) -> Known:
    return Known(
        **vars(shared),
        max_life=fit.settings["max_life"],
        shortest=shortest_cycle(fit.settings),
        idle=len(fit.arms) - 1 if "idle" in fit.settings else -1,
        lasts="novelty" in fit.constant_data,
        costs=costs,
    )


def known_from_fit(fit: Fit, rounds: int, *, cost: Cost = None) -> Known:
    fit = in_the_long_run(fit)
    return _under_rules(fit, from_fit.known_of_fit(fit, rounds), _costs(fit, fit.arms, cost))


def instance_from_fit(fit: Fit, known: Known, rng: np.random.Generator) -> Instance:
    known, curves = from_fit.draw_truth(in_the_long_run(fit), known, rng)
    return Instance(known, {"curves": curves, "kernels": kernels_of(curves)})


def _todays_costs(fit: Fit, roster: Roster, cost: Cost) -> np.ndarray:
    costs, table = np.full(len(roster.arms), np.nan), roster.table_with("cost")
    if cost is not None:
        costs = _costs(fit, roster.arms, cost)
    elif fit.settings["cost"] is not None or not table:
        fitted = _costs(fit, fit.arms, None)
        all_alike = np.ptp(fitted[_is_nudge(fit, fit.arms)]) == 0
        costs = roster.extend(fitted, fitted[0] if all_alike else np.nan)
    if table:
        listed = table.numbers("cost")
        table.refuse("cost", listed < 0, "A cost cannot be negative.")
        given = ~np.isnan(listed)
        costs[roster.at[given]] = listed[given]
        differs = given & (costs[roster.at] != listed)
        table.refuse("cost", differs, "A type has one cost for everyone.")
    costs[~_is_nudge(fit, roster.arms)] = 0
    if np.isnan(costs).any():
        name = roster.arms[np.isnan(costs).argmax()]
        raise InputError(f"{name!r} has no cost. Add a column 'cost' to --current, or give --cost.")
    return costs


def today(fit: Fit, current: Any, format: Format, *, cost: Cost = None) -> Today | PeopleToday:
    roster, present = read_present(fit, current, format, CLOCK, ["cost"])
    costs, ages = _todays_costs(fit, roster, cost), present.people.step
    known = widened(known_from_fit(fit, 1, cost=0), from_fit.spare_arm(fit), len(costs))
    known = dataclasses.replace(known, costs=costs)
    if present.is_stream and not roster.table_with("age") and (ages < 0).all():
        roster.notes.append(
            "No nudge is taken to be live: the fit has no ages for this one stream. Give them in "
            "a column 'age' of --current."
        )
    if known.lasts and ages.max(initial=-1) >= known.max_life:
        roster.notes.append(
            f"A live nudge is older than {known.max_life - 1}, the last fitted age, and is valued "
            "as at that age. If it has worn off since, replacing it may pay."
        )
    values = allowed(cycle_values(known.fitted.mean, costs), known.shortest)
    if present.is_stream and fit.settings["anchored"] and values[~is_idle(known)].max() <= 0:
        advice = " Consider sending none." if known.idle < 0 else ""
        if known.lasts and fit.constant_data["novelty"].any():
            advice += (
                " That is for someone who has had the type for long. To count what it pays while "
                "it is new to each person, give --current a column 'unit'."
            )
        roster.notes.append(f"No new nudge is expected to repay its cost.{advice}")
    return todays_question(CLOCK, known, roster, present, slots=1)


def _rows_by_arm(
    name: str, given: Any, fit: Fit | None, arms: list[str], axis: str
) -> np.ndarray | None:
    """Check features or kernels. Sending nothing gets no features, and a flat kernel."""
    if given is None:
        return None
    nudges = np.array(arms)[_is_nudge(fit, arms)].tolist()
    rows = by_label(given, nudges, "arm", name) if isinstance(given, Mapping) else given
    array = check_array(name, rows, ("arm", axis))
    if len(array) != len(nudges):
        raise InputError(f"{name} must have one row for each of the {len(nudges)} arms.")
    return np.pad(array, ((0, len(arms) - len(nudges)), (0, 0)), constant_values=axis == "age")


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
    outcome: str = "gaussian",
    baseline: float | None = None,
    features: Any = None,
    kernels: Any = None,
) -> Start:
    life = from_fit.steps_of(fit, "max_life", max_life, 15)
    shared = from_fit.known_of_agent(fit, len(arms), rounds, noise, scale, outcome)
    if outcome == "bernoulli" and baseline:
        raise InputError(
            'With outcome = "bernoulli", the curves are the chances of a 1. Leave `baseline` out.'
        )
    costs = _costs(fit, arms, cost)
    features = _rows_by_arm("features", features, fit, arms, "feature")
    kernels = _rows_by_arm("kernels", kernels, fit, arms, "age")
    if fit is None:
        known, ages = Known(**vars(shared), max_life=life, costs=costs), np.full(len(arms), life)
    else:
        known = _under_rules(fit, shared, costs)
        ages = _ages(known, fit.constant_data["current"].values)
    spare = from_fit.spare_arm(fit) | {"costs": costs.max(keepdims=True)}
    if features is not None:
        spare["features"] = 0 * features[:1]
    if kernels is not None:
        _check_kernels(kernels, life)
        spare["kernels"] = kernels[:1]
    notes: NudgeNotes = {
        **from_fit.reward_notes(fit, outcome, baseline),
        "idle": known.idle,
        "cost": float(costs[0]) if np.ptp(costs[_is_nudge(fit, arms)]) == 0 else None,
        "features": None if features is None else features.shape[1],
        "kernel": None if kernels is None else life,
    }
    known = dataclasses.replace(known, features=features, kernels=kernels)
    return Start(known, ages.astype(int), spare, notes)


def new_arm(
    notes: NudgeNotes, *, cost: float | None = None, features: Any = None, kernel: Any = None
) -> ArmFields:
    if cost is None and notes["cost"] is None:
        raise InputError("The arms' costs differ, so give the new arm's as cost=.")
    fields: ArmFields = {"costs": check_number("cost", notes["cost"] if cost is None else cost, 0)}
    for name, field, given, size in (
        ("features", "features", features, notes["features"]),
        ("kernel", "kernels", kernel, notes["kernel"]),
    ):
        if (None if given is None else np.size(given)) != size:
            raise InputError(f"The new arm needs {name}= of {size or 'no'} numbers, like the rest.")
        if given is not None:
            fields[field] = check_array(name, given, ("entry",))
    if notes["kernel"] is not None:
        _check_kernels(fields["kernels"], notes["kernel"])
    return fields
