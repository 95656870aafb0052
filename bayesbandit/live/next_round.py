"""`bayesbandit.next_round`: one step of a learner that starts from a fit."""

import dataclasses
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
import pandas as pd

from bayesbandit import families
from bayesbandit.core.errors import (
    InputError,
    check_choice,
    check_keywords,
    check_number,
    check_seed,
    with_warnings_logged,
)
from bayesbandit.core.files import PathLike
from bayesbandit.core.precision import float64
from bayesbandit.curves.learning.personal import PersonalStates
from bayesbandit.curves.learning.today import PeopleToday, with_plain_names
from bayesbandit.decisions.choice import Picked
from bayesbandit.decisions.family import Family, States, Today
from bayesbandit.decisions.propensity import chance_of_arm
from bayesbandit.decisions.registry import Contender
from bayesbandit.live import people
from bayesbandit.live.engine import Engine
from bayesbandit.live.exploring import Departure, in_words
from bayesbandit.live.rationing import within_budget
from bayesbandit.results.fit import Fit, as_fit, prior_only_warning
from bayesbandit.results.words import reworded
from bayesbandit.summaries.people import People
from bayesbandit.tables.logs import Format
from bayesbandit.tables.writing import plain

_CANDIDATES = 256, 2_048  # the fewest and the most behind one stream's propensities
_SAMPLE = 4_096  # the most people whose choices are compared with the fit's plan
_EFFORT, _AT_ONCE = 100_000_000, 4_000_000  # the numbers that those may hold in all, and at once


@dataclasses.dataclass(frozen=True, eq=False)
class NextRound:
    """What to do now. A propensity is the chance that the policy makes that choice.

    In nudging, a candidate has the chance of keeping or of replacing its type, and a decision has
    their sum, the chance of the type, which is what `fit` and `backtest` read.
    """

    decisions: pd.DataFrame  # the chosen rows of `candidates`
    candidates: pd.DataFrame  # everything that could have been chosen
    warnings: list[str]
    groups: pd.DataFrame | None = None  # in restless, each one's share of the calls and the gain
    verdict: str = "unclear"  # the fit's, as is the reason
    reason: str = ""
    explored: float = 0.0  # the share of the fit's own choices that a draw is expected to change
    advice: list[str] = dataclasses.field(default_factory=list)  # those three, in words

    def to_dict(self) -> dict[str, Any]:
        """Give what `--json` prints."""
        groups = {} if self.groups is None else {"groups": self.groups}
        said = {name: getattr(self, name) for name in ("verdict", "reason", "explored", "advice")}
        return plain({**said, "decisions": self.decisions, **groups, "warnings": self.warnings})


def _learner(family: Family, policy: str, temperature: Any, floor: Any) -> Contender:
    check_choice("policy", policy, ("thompson", "mean"))
    if policy == "mean" and temperature is not None:
        raise InputError(
            "--temperature scales a draw, and --policy mean makes none. Leave one out."
        )
    entry = family.deployment.mean_policy if policy == "mean" else policy
    name, _, settings = families.read_learner(entry)
    if temperature is not None:
        settings["temperature"] = check_number("--temperature", temperature, 0)
    if floor is not None:
        settings["floor"] = check_number("--floor", floor, 0, 1)
    return families.contender(family, name, families.defaults(family, name) | settings)


def _pick(contender: Contender, today: Today, seed: int, at_random: bool) -> Picked:
    """Make the candidates in sets, of which the first is an agent's with that seed."""
    engine = Engine(contender, today.known, seed)
    state = engine.start()
    size = today.known.arms + sum(each.size for each in jax.tree.leaves(state))
    total = int(np.clip(_EFFORT // size, *_CANDIDATES)) if at_random else 1
    count = int(np.clip(_AT_ONCE // size, 1, total))

    @float64
    def one_set(seed: int) -> Picked:
        return jax.device_get(engine.act(state, today.observation, count, seed).action)

    action, chances = one_set(seed)
    seeds = np.random.default_rng(seed).integers(2**62, size=-(-total // count) - 1).tolist()
    with ThreadPoolExecutor(2) as pool:
        chances = sum((each.chances for each in pool.map(one_set, seeds)), chances)
    return Picked(action, chances / (1 + len(seeds)))


def _for_one_stream(
    contender: Contender, plan: Contender | None, today: Today, seed: int, at_random: bool
) -> tuple[NextRound, Departure | None]:
    """`plan` is the learner that follows the fit, unless that is the `contender` itself."""
    recipe, numbers, _ = contender
    floor = recipe.floor(today.known, numbers, today.observation)
    shortfall = [] if floor is None else floor.check()
    action, chances = _pick(contender, today, seed, at_random)
    eligible = recipe.rules.options(today.known, today.observation)
    actions = np.arange(1, len(eligible) + 1)[:, None]
    chosen = action == actions
    candidates = today.options.assign(propensity=chances.ravel(), chosen=chosen.ravel())
    candidates = candidates[eligible.ravel()].reset_index(drop=True)
    decisions = candidates[candidates["chosen"]].drop(columns="chosen")
    decisions["propensity"] = chance_of_arm(chances)[np.nonzero(chosen & eligible)[1]]
    decisions = decisions.sort_values(
        today.order, ascending=False, kind="stable", ignore_index=True
    )
    review = today.review(candidates)
    result = NextRound(decisions, candidates, review.warnings + shortfall, review.groups)
    if plan is None:
        return result, None
    planned = np.asarray(_pick(plan, today, seed, at_random=False).action) == actions
    return result, Departure.of_stream(candidates, planned[np.asarray(eligible)])


def _decide_for_people(
    states: PersonalStates, contender: Contender, today: PeopleToday, seed: int, effort: int
) -> tuple[people.Decisions, list[str]]:
    known, occasion = today.known, people.Occasion(seed)
    learner = Engine(contender, known, seed).start()
    decided = people.decide_for_people(
        states, contender, known, learner, today.present, occasion, effort
    )
    if today.budget is None:
        return decided, []
    return within_budget(decided, today.budget, contender.numbers.get("floor", 0), occasion)


def _departure_of_people(
    states: PersonalStates, plan: Contender, today: PeopleToday, chances: np.ndarray, seed: int
) -> Departure:
    """Follow the fit's plan for a sample of the people, and compare their `chances` with it."""
    if today.budget is not None:  # each one's decision then depends on all the others
        return Departure.of_people(
            chances, _decide_for_people(states, plan, today, seed, 0)[0].chances
        )
    present = today.present
    some = np.random.default_rng(seed).choice(len(chances), min(len(chances), _SAMPLE), False)
    sample = present._replace(
        people=People(some, *(each[some] for each in present.people[1:])),
        available=present.available[some],
        left=present.left[some],
    )
    planned, _ = _decide_for_people(states, plan, today._replace(present=sample), seed, 0)
    return Departure.of_people(chances[some], planned.chosen)


def _for_people(
    states: PersonalStates,
    contender: Contender,
    plan: Contender | None,
    today: PeopleToday,
    seed: int,
) -> tuple[NextRound, Departure | None]:
    known, arms, present, notes, _ = today
    decided, over_budget = _decide_for_people(states, contender, today, seed, _EFFORT)
    decisions, candidates = (
        people.as_table(states, known, arms, present.people.names, each, rows)
        for each, rows in (
            (decided.to_log(known.arms), decided.chosen),
            (decided, decided.eligible),
        )
    )
    candidates["chosen"] = decided.chosen[decided.eligible]
    slots, floor = int(contender.recipe.rules.slots(known)), contender.numbers.get("floor", 0)
    warnings = [
        *notes,
        *people.remarks(states, decided, present.left, slots),
        *people.floor_shortfall(decided, slots, floor),
        *over_budget,
    ]
    departure = plan and _departure_of_people(states, plan, today, decided.chances, seed)
    return NextRound(with_plain_names(decisions), candidates, warnings), departure


def _as_table(current: Any, kind: States) -> Any:
    """Turn a mapping from arms to states, or from people to doses, into the table that it means."""
    single = isinstance(current, Mapping) and all(np.ndim(each) == 0 for each in current.values())
    if not (single or isinstance(current, pd.Series)):
        return current
    states = dict(current)
    return {"unit" if kind.shared else "arm": list(states), kind.name: list(states.values())}


@float64
def next_round(
    fit: Fit | PathLike,
    current: Any = None,
    *,
    budget: int | None = None,
    cost: Any = None,
    cooldown: int | str | None = None,
    ends: str | None = None,
    group: str | None = None,
    quota: Mapping[Any, int] | None = None,
    policy: str = "thompson",
    temperature: float | None = None,
    floor: float | None = None,
    seed: int | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> NextRound:
    """Say what to do now, with the propensity of each choice. This is `bayesbandit next`.

    Parameters
    ----------
    fit
        A fit, or the path of a saved one.
    current
        Today's ages, delays, states or doses, as a table, its path, or a mapping from arms (for
        doses, from people). If the table has a column `unit`, or there is no table and the fit has
        several units, each person gets a decision.
    budget, cost
        How many arms may be chosen, or what a new nudge costs, in place of the fit's. In fatigue,
        the most sends that the people get in all, and what a send costs. In restless, `cost` is
        that of a call, and nobody whose index is below it is listed.
    cooldown, ends, group, quota
        The rules of a restless programme, as in `restless.fit`, in place of the fit's.
    policy
        "thompson" is the learner of that name, and "mean" is `current-plan`, which never explores.
    temperature
        How far a draw may lie from the posterior mean: 0 is not at all, and 1 is a plain draw.
    floor
        The least chance of every eligible choice, so that the log can be analysed later.
    seed
        The seed of the draw. Without one, each call draws afresh.
    decimal, encoding
        How the file `current` writes its numbers and its text.

    Returns
    -------
    NextRound
        Its `decisions` are the chosen rows among its `candidates`. It has the fit's `verdict` and
        `reason`, and `explored` is the share of the fit's own choices that a draw is expected to
        change. It also has `advice`, `warnings`, and in restless any `groups`.

    Examples
    --------
    >>> from bayesbandit import restless
    >>> fit = restless.fit(restless.simulate(arms=12, rounds=10).log, prior="independent")
    >>> len(next_round(fit, budget=3, seed=0).decisions)
    3
    """
    fit = as_fit(fit)
    family = families.FAMILIES[fit.family]
    contender, deployment = _learner(family, policy, temperature, floor), family.deployment
    seed = int(np.random.default_rng().integers(2**62)) if seed is None else check_seed(seed)
    options = families.given(
        budget=budget, cost=cost, cooldown=cooldown, ends=ends, group=group, quota=quota
    )
    check_keywords(deployment.today, options, "option", f" for a {fit.family} fit")
    table = _as_table(current, deployment.states)
    format = Format(decimal=decimal, encoding=encoding)
    today = deployment.today(deployment.view(fit, True), table, format, **options)
    plan = _learner(family, "mean", None, None) if policy != "mean" or floor else None
    if isinstance(today, Today):
        result, departure = _for_one_stream(contender, plan, today, seed, policy != "mean")
    else:
        assert isinstance(deployment.states, PersonalStates)
        result, departure = _for_people(deployment.states, contender, plan, today, seed)
    result = dataclasses.replace(
        result,
        warnings=[reworded(fit, each) for each in (*result.warnings, *prior_only_warning(fit))],
        verdict=fit.verdict,
        reason=fit.reason,
        explored=departure.share if departure else 0.0,
        advice=in_words(fit, departure),
    )
    return with_warnings_logged(result)
