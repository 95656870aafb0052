"""Putting fatigue to work: how a person's dose moves, and what `next` and agents start from."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np

from bayesbandit.core.compiling import jit_step
from bayesbandit.core.errors import InputError, check_number, check_whole, listing, warn
from bayesbandit.curves.learning.personal import Columns, PersonalStates, RewardNotes
from bayesbandit.curves.learning.present import read_present
from bayesbandit.curves.learning.today import PeopleToday
from bayesbandit.decisions.budgets import check_budget
from bayesbandit.decisions.family import Pairs, Start
from bayesbandit.fatigue.known import (
    FULL,
    LONGEST,
    Known,
    advance,
    known_from_fit,
    known_without_fit,
)
from bayesbandit.fatigue.learners import COARSE
from bayesbandit.fatigue.planning import whittle_index
from bayesbandit.models.dose import at_dose
from bayesbandit.results.fit import Fit
from bayesbandit.summaries.people import NONE, People
from bayesbandit.tables.labels import as_text, label_key
from bayesbandit.tables.logs import Format
from bayesbandit.tables.table import Table

_POINTS = 257  # doses at which the index is worked out
_HALF_LIFE, _HORIZON = 3.0, 100  # in rounds, for an agent that has no fit and is not told them


def _as_steps(dose: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(dose), NONE, np.round(FULL * dose)).astype(np.int32)


def _describe(known: Known, index: np.ndarray, steps: np.ndarray) -> Columns:
    dose = steps.clip(0) / FULL
    return {"dose": dose, "index": at_dose(index, dose)}


def _index(points: int, known: Known, curves: Any) -> Any:
    return whittle_index(known.response(curves), known.horizon, points)


class Dose(PersonalStates):
    """A step is the person's dose times `FULL`, and is the same for every arm."""

    shared = leaves = True
    marks = "dose", "as_of"  # the last step that is known, and its round

    def read(self, known: Known, notes: RewardNotes, pairs: Pairs) -> np.ndarray:
        doses = np.array([check_number("The dose", dose, 0, 1) for _, dose in pairs])
        if len(set(doses)) > 1:
            raise InputError("A person has one dose, whatever the type. Give it as one number.")
        return _as_steps(doses)

    def of_newcomer(self, known: Known) -> int:
        return 0

    def columns(self, notes: RewardNotes, rows: Mapping[str, np.ndarray]) -> Columns:
        return {"reward": rows["outcome"]}

    def people_in(self, fit: Fit) -> People:
        data = fit.constant_data
        step = np.repeat(_as_steps(data["unit_dose"].values)[:, None], len(fit.arms) + 1, 1)
        names = data["unit_name"].values.astype(object)
        return People(names, step, np.full_like(step, NONE), np.zeros((len(names), 0)))

    def read_steps(self, table: Table) -> np.ndarray:
        dose = table.numbers("dose")
        fix = "A dose is the share of recent rounds that had a send. Give one from 0 to 1."
        table.refuse("dose", (dose < 0) | (dose > 1), fix)
        return _as_steps(dose)

    def moved(self, known: Known, people: People, action: np.ndarray) -> People:
        return people._replace(step=advance(known, people.step.clip(0), action))

    def marked(self, people: People, round: int) -> Columns:
        step = people.step[:, 0].astype(np.int32)
        return {"dose": step, "as_of": np.full_like(step, round)}

    def recalled(self, known: Known, marks: Columns, round: int) -> tuple[Any, Any]:
        kept = 0.5 ** ((round - marks["as_of"]) / known.half_life)
        return np.round(kept * marks["dose"])[:, None], NONE

    def logged_steps(self, people: People, shown: Columns) -> np.ndarray:
        return people.step.clip(0)

    def replayed(self, known: Known, played: Any, step: Any) -> tuple[Any, Any]:
        return jnp.full(known.arms, step, int), played.astype(int)

    def planning(self, known: Known) -> int:
        return known.horizon * COARSE * known.arms

    def outlook(self, known: Known, mean: Any) -> np.ndarray:
        """Give the Whittle index [point]. A learner with no posterior goes by the fit, if any."""
        if (curves := known.fitted if mean is None else mean) is None:
            return np.full(_POINTS, np.nan)
        return np.asarray(jit_step(_index, 1)(_POINTS, known, curves))

    def batch_columns(self, rows: Mapping[str, np.ndarray]) -> Columns:
        return {"reward": rows["outcome"], "left": rows["left"].astype(int)}


DOSE = Dose(
    name="dose",
    state_of=lambda known, steps: steps.clip(0),
    advance=advance,
    describe=_describe,
    idle=lambda known: known.arms - 1,
)


class FatigueNotes(RewardNotes):
    budget: int | None  # the most sends in a round, to all people together


def _budget(budget: int | None) -> int | None:
    return None if budget is None else check_budget(budget)


def today(
    fit: Fit, current: Any, format: Format, *, cost: float | None = None, budget: int | None = None
) -> PeopleToday:
    known = known_from_fit(fit, 1, cost=cost)
    roster, present = read_present(fit, current, format, DOSE, more_arms=[fit.settings["control"]])
    if new_types := roster.arms[known.arms :]:
        raise InputError(
            f"The fit knows nothing of {listing(new_types)}, in the arms of --current. Remove "
            "those rows, or fit a log that has them."
        )
    return PeopleToday(known, roster.arms, present, roster.notes, _budget(budget))


def start(
    fit: Fit | None,
    arms: list[str],
    rounds: int,
    *,
    cost: float | None = None,
    budget: int | None = None,
    horizon: int | None = None,
    control: Any = None,
    dose_half_life: float | None = None,
    noise: float | None = None,
    scale: float | None = None,
    outcome: str | None = None,
) -> Start:
    if fit is None:
        control = "none" if control is None else as_text(control)
        if not control or label_key(control) in map(label_key, arms):
            raise InputError(
                f"Sending nothing is always a choice, and needs a label of its own, not {control!r}"
                ". List only the types of message in arms=, or give another label as control=."
            )
        known = known_without_fit(
            len(arms),
            rounds,
            half_life=_HALF_LIFE if dose_half_life is None else dose_half_life,
            horizon=_HORIZON if horizon is None else horizon,
            cost=0.0 if cost is None else cost,
            noise=noise,
            scale=scale,
            outcome=outcome or "gaussian",
        )
        if dose_half_life is None:
            warn(
                f"A send is taken to count for half after {_HALF_LIFE:g} rounds, and the agent "
                "does not learn that. Set it with dose_half_life= (half_life= is how fast the "
                "agent forgets), or start from a fit."
            )
    elif any(each is not None for each in (control, dose_half_life, noise, scale, outcome)):
        raise InputError(
            "The fit sets control, dose_half_life, noise, scale and outcome. Leave those out."
        )
    else:
        known, control = known_from_fit(fit, rounds, cost=cost), fit.settings["control"]
        if horizon is not None:
            known = dataclasses.replace(known, horizon=check_whole("horizon", horizon, 1, LONGEST))
    # A saved prior comes back as arrays, and should compile alike.
    known = dataclasses.replace(known, prior=jax.tree.map(np.asarray, known.prior))
    notes: FatigueNotes = {
        "baseline": 0.0,
        "rates": bool(fit.constant_data["rates"]) if fit else outcome == "bernoulli",
        "minimise": bool(fit and fit.settings["minimise"]),
        "idle": len(arms),
        "budget": _budget(budget),
    }
    return Start(known, np.zeros(known.arms, int), {}, notes, (control,))


def new_arm(notes: FatigueNotes) -> NoReturn:
    raise InputError(
        "A fatigue agent is made for a fixed set of types. Name every type at the start, and "
        "retire those that are yet to come: add_arm brings them back."
    )
