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
    announced,
    check_choice,
    check_keywords,
    check_number,
    check_seed,
)
from bayesbandit.core.files import PathLike
from bayesbandit.core.precision import float64
from bayesbandit.curves.learning import crowd
from bayesbandit.decisions.choice import Picked
from bayesbandit.decisions.family import Everyone, Family, Today
from bayesbandit.decisions.registry import Contender
from bayesbandit.live import everyone
from bayesbandit.live.engine import Engine
from bayesbandit.results.fit import Fit, as_fit, unseen_data
from bayesbandit.tables.writing import plain

# The candidates behind a propensity: the fewest, the most, and how many numbers of the learner's
# state they may hold in all, and at once.
_CANDIDATES, _NUMBERS, _AT_ONCE = (256, 2_048), 100_000_000, 4_000_000


@dataclasses.dataclass(frozen=True, eq=False)
class NextRound:
    """What to do now. A propensity is the chance that the policy makes that choice."""

    decisions: pd.DataFrame  # the chosen rows of `candidates`
    candidates: pd.DataFrame  # everything that could have been chosen
    warnings: list[str]
    groups: pd.DataFrame | None = None  # in restless, each one's share of the calls and the gain

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
        groups = {} if self.groups is None else {"groups": self.groups}
        return plain({"decisions": self.decisions, **groups, "warnings": self.warnings})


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


def _step(contender: Contender, today: Today, seed: int, drawn: bool) -> Picked:
    """Candidates are made in batches, and the first batch is an agent's with that seed."""
    engine = Engine(contender, today.known, seed)
    state = engine.start()
    size = today.known.arms + sum(each.size for each in jax.tree.leaves(state))
    total = int(np.clip(_NUMBERS // size, *_CANDIDATES)) if drawn else 1
    count = int(np.clip(_AT_ONCE // size, 1, total))

    @float64
    def batch(seed: int) -> Picked:
        return jax.device_get(engine.act(state, today.observation, count, seed).action)

    action, chances = batch(seed)
    seeds = np.random.default_rng(seed).integers(2**62, size=-(-total // count) - 1).tolist()
    with ThreadPoolExecutor(2) as pool:
        chances = sum((each.chances for each in pool.map(batch, seeds)), chances)
    return Picked(action, chances / (1 + len(seeds)))


def _for_everyone(family: Family, contender: Contender, today: Everyone, seed: int) -> NextRound:
    crowds, known = family.deployment.crowds, today.known
    slots, floor = int(family.learners.rules.slots(known)), contender.numbers.get("floor", 0.0)
    pool = everyone.draw_pool(crowds, contender, known, None, (0, 0), seed)[1]
    rng = np.random.default_rng(seed)
    found = crowd.decide(
        crowds, known, pool, today.context, today.crowd, slots, floor, _NUMBERS, rng
    )
    candidates = everyone.as_table(crowds, today, found, found.eligible)
    candidates["chosen"] = found.chosen[found.eligible]
    notes = today.notes + everyone.remarks(found, slots, floor)
    return NextRound(everyone.as_decisions(crowds, today, found), candidates, notes)


def _as_table(current: Any, state: str) -> Any:
    """A mapping from arms to states, as `Agent.decide` takes, becomes the table that it means."""
    single = isinstance(current, Mapping) and all(np.ndim(each) == 0 for each in current.values())
    if not (single or isinstance(current, pd.Series)):
        return current
    states = dict(current)
    return {"arm": list(states), state: list(states.values())}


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
    """What to do now, with the propensity of each choice. These are the flags of `next`.

    `current` gives today's ages, delays or states: a table, its path, or a mapping from arms. With
    a column `unit`, or with no table and a fit of several units, each person is decided for. The
    "thompson" policy is the learner of that name, and "mean" is `current-plan`. `floor` gives
    every eligible choice at least that chance. Without a seed, each call makes a fresh draw.
    The budget, the cost and the rules of a restless programme are the fit's unless given.
    """
    fit = as_fit(fit)
    family = families.FAMILIES[fit.family]
    fit = family.deployment.view(fit, True)
    contender, deployment = _learner(family, policy, temperature, floor), family.deployment
    seed = int(np.random.default_rng().integers(2**62)) if seed is None else check_seed(seed)
    flags = {"budget": budget, "cost": cost, "cooldown": cooldown, "ends": ends, "group": group}
    given = {name: each for name, each in (flags | {"quota": quota}).items() if each is not None}
    check_keywords(deployment.today, given, "option", f" for a {fit.family} fit")
    reading = {"decimal": decimal, "encoding": encoding}
    today = deployment.today(fit, _as_table(current, deployment.states.name), reading, **given)
    if isinstance(today, Everyone):
        decided = _for_everyone(family, contender, today, seed)
        decided.warnings.extend(unseen_data(fit))
        return announced(decided)
    least = contender.recipe.floor(today.known, contender.numbers, today.observation)
    warnings = unseen_data(fit) + ([] if least is None else least.check())

    action, chances = _step(contender, today, seed, drawn=policy != "mean")
    eligible = family.learners.rules.options(today.known, today.observation)
    chosen = action == np.arange(1, len(eligible) + 1)[:, None]
    candidates = today.options.assign(propensity=chances.ravel(), chosen=chosen.ravel())
    candidates = candidates[eligible.ravel()].reset_index(drop=True)
    decisions = candidates[candidates["chosen"]].drop(columns="chosen")
    decisions = decisions.sort_values(
        today.order, ascending=False, kind="stable", ignore_index=True
    )
    review = today.review(candidates)
    return announced(NextRound(decisions, candidates, review.warnings + warnings, review.groups))
