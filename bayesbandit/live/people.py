"""One round for many people: the learner's own rule, mapped over them.

People are taken in groups that share a set of candidate draws, and each acts on one of the set.
What depends only on a draw, such as a plan, is then worked out once for the group. An option's
propensity is its share of the set, as it is for one stream.
"""

import dataclasses
import itertools
import os
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from bayesbandit.core import draws
from bayesbandit.core.compiling import jit_step
from bayesbandit.core.precision import float64
from bayesbandit.core.threads import MODELS
from bayesbandit.core.usercode import call_with
from bayesbandit.curves.learning.knowledge import Person
from bayesbandit.curves.learning.personal import Columns, PersonalStates
from bayesbandit.curves.learning.present import Present
from bayesbandit.curves.learning.today import options_table
from bayesbandit.decisions.posterior import State
from bayesbandit.decisions.propensity import Candidates, chance_of_arm
from bayesbandit.decisions.protocol import UNKNOWN, Feedback, Observation
from bayesbandit.decisions.registry import Contender, Recipe
from bayesbandit.live.engine import round_key, settled

_GROUP = 256  # people who share a set of candidates
_CANDIDATES = 16, 1_024  # the fewest and the most in a set
_PLAYS = 16_384  # in one call of the compiled update
_AT_ONCE = 1_000_000  # people × candidates × arms, or numbers in the draws, in one call


class Occasion(NamedTuple):
    """When the people are decided for."""

    seed: int
    round: Any = 0  # as the learner counts them
    elapsed: int = 1  # the rounds since its last decision, over which it forgets
    decided: int = 0  # how many people have had this round's decision already


class _Standing(NamedTuple):
    """Where each person stands with each arm."""

    available: Any
    state: Any
    exposure: Any
    personal: Any  # what the learner keeps for each person, if anything


class _Decided(NamedTuple):
    chosen: Any  # [person, option]
    chances: Any
    eligible: Any
    legal: Any  # [person]
    personal: Any


class Decisions(NamedTuple):
    """The arrays are [person, option], with the options by action and then by arm."""

    chosen: np.ndarray
    chances: np.ndarray
    eligible: np.ndarray
    columns: Columns  # to show
    personal: np.ndarray | None  # [person, arm]
    learner: Any  # its next state

    def to_log(self, arms: int) -> "Decisions":
        """Give each option the chance of its arm, which is the propensity to log."""
        actions = self.chances.shape[1] // arms
        by_arm = chance_of_arm(self.chances.reshape(-1, actions, arms))
        return self._replace(chances=np.tile(by_arm, actions))


def _expected(recipe: Recipe, known: Any, learner: Any, round: Any, key: Array) -> Any:
    """Give the mean curves that a learner acts on, or None if it has no posterior."""
    if recipe.entry.expects is not None:
        return recipe.entry.expects(known)
    if recipe.own or not isinstance(getattr(learner, "estimate", None), State):
        return None
    posterior = call_with(recipe.posterior, known=known, **dict(recipe.fixed))
    return posterior.sample(learner.estimate, round, key, 1).mean


def _decide_groups(
    recipe: Recipe,
    candidates: int,
    known: Any,
    numbers: dict,
    learner: Any,
    occasion: Occasion,
    standing: _Standing,
) -> tuple[Any, Any, _Decided]:
    """Run the rule on people [group, place], who have the same moderators.

    Give the learner's next state, and the curves that it expects. The state is shared, since only
    feedback changes what it has learned, so any one person's will do.
    """

    def for_person(key: Array, place: Array, own: _Standing) -> tuple[Any, _Decided]:
        told = dataclasses.replace(known, person=known.person._replace(exposure=own.exposure))
        observation = Observation(occasion.round, own.available, own.state)
        before, personal = learner, "" if own.personal is None else recipe.rules.personal
        if personal:
            before = learner._replace(**{personal: own.personal})
        shared = Candidates(candidates, place, personal)
        rule = recipe.build(told, numbers, shared, occasion.elapsed)
        after, (action, chances) = rule.act(before, observation, key)
        eligible = recipe.rules.options(known, observation)
        chosen = action == np.arange(1, len(eligible) + 1)[:, None]
        legal = recipe.rules.allow(known, observation, action) if recipe.own else True
        kept = recipe.personal(after) if personal else None
        chances = chances[: len(eligible)]
        return after, _Decided(chosen.ravel(), chances.ravel(), eligible.ravel(), legal, kept)

    groups, size = standing.state.shape[:2]
    # The first person of a round has the key that a single stream would have.
    first, key = occasion.decided + size * jnp.arange(groups), round_key(*occasion[:2])
    keys = jnp.where(first == 0, key, draws.fold(key, -first))
    for_group = jax.vmap(for_person, (None, 0, 0))
    with MODELS:
        after, decided = jax.vmap(for_group, (0, None, 0))(keys, jnp.arange(size), standing)
        after = settled(jax.tree.map(lambda each: each[0, 0], after))
        return after, _expected(recipe, known, after, occasion.round, key), decided


def _power_of_4(number: float, rounding: Any) -> int:
    """Round a size, so that few sizes are ever compiled."""
    return 4 ** int(rounding(np.log2(max(number, 1)) / 2))


def _sizes(known: Any, planning: int, people: int, profiles: int, effort: int) -> tuple[int, int]:
    """Choose how many candidates a group shares, and how many people one call decides for."""
    cells = known.arms * known.steps  # in one draw
    work = max(people * known.arms, profiles * cells, -(-people // _GROUP) * planning)
    candidates = _power_of_4(np.clip(min(effort / work, _AT_ONCE / cells), *_CANDIDATES), np.floor)
    most = _power_of_4(_AT_ONCE / known.arms / max(candidates, known.steps), np.floor)
    return candidates, min(_power_of_4(people / profiles, np.ceil), most)


def decide_for_people(
    states: PersonalStates,
    contender: Contender,
    known: Any,
    learner: Any,
    present: Present,
    occasion: Occasion,
    effort: int,
    personal: np.ndarray | None = None,
) -> Decisions:
    """Decide for everyone present. `effort` is about how many options to weigh in all."""
    recipe, numbers = contender.recipe.sized(known), contender.numbers
    people, differences = present.people, present.differences.widened(known.arms)
    available = present.available | (np.arange(known.arms) == states.idle(known))
    profiles = list(differences.profiles(people.traits))
    candidates, at_once = _sizes(
        known, states.planning(known), len(available), len(profiles), effort
    )
    calls = [
        (members[first : first + at_once], profile)
        for profile, (members, _) in enumerate(profiles)
        for first in range(0, len(members), at_once)
    ]
    on_device, outlooks = jax.device_put(known), dict[int, np.ndarray]()

    @float64
    def decide_for(call: int) -> tuple[Any, _Decided, Columns]:
        some, profile = calls[call]
        person = Person(float(len(available)), profiles[profile][1], differences.novelty)
        groups = np.resize(some, at_once).reshape(-1, min(at_once, _GROUP))  # repeats fill it up
        standing = _Standing(
            available[groups],
            states.state_of(known, people.step[groups]).astype(int),
            people.exposure[groups],
            None if personal is None else personal[groups].astype(int),
        )
        told = dataclasses.replace(on_device, person=person)
        when = occasion._replace(decided=occasion.decided + call * at_once)
        with recipe.answerable():
            after, mean, decided = jit_step(_decide_groups, 2)(
                recipe, candidates, told, numbers, learner, when, standing
            )
        decided = jax.tree.map(lambda each: np.concatenate(np.asarray(each))[: len(some)], decided)
        if not decided.legal.all():
            raise recipe.rules.broken(recipe.name)
        if profile not in outlooks:
            outlooks[profile] = states.outlook(known, mean)
        return after, decided, states.describe(known, outlooks[profile], people.step[some])

    def for_everyone(like: np.ndarray) -> np.ndarray:
        return np.zeros((len(available), *like.shape[1:]), like.dtype)

    # The first call compiles, and the rest share the cores.
    after, *first = decide_for(0)
    everyone = jax.tree.map(for_everyone, first)
    with ThreadPoolExecutor(min(os.cpu_count() or 1, 8)) as pool:
        rest = pool.map(lambda call: decide_for(call)[1:], range(1, len(calls)))
        for (some, _), results in zip(calls, itertools.chain([first], rest), strict=True):
            for whole, part in zip(*map(jax.tree.leaves, (everyone, results)), strict=True):
                whole[some] = part
    decided, columns = everyone
    columns = {name: columns[name] for name in first[1]}  # in the family's order
    chosen, chances, eligible, _, kept = decided
    chosen[present.left] = chances[present.left] = eligible[present.left] = 0
    return Decisions(chosen, chances, eligible, columns, kept, after)


class Plays(NamedTuple):
    """Some decisions, and the rewards that they brought."""

    arm: Any
    step: Any  # as `logged_steps` gave it
    reward: Any
    left: Any  # whether the person then left for good


def _learn_from_each(
    states: PersonalStates,
    recipe: Recipe,
    known: Any,
    numbers: dict,
    learner: Any,
    round: Any,
    plays: Plays,
    count: Any,
) -> Any:
    rule = recipe.build(known, numbers)

    def learn_from(at: Array, learner: Any) -> Any:
        arm, step, reward, left = (each[at] for each in plays)
        seen = jnp.arange(known.arms) == arm
        state, action = states.replayed(known, seen, step)
        after = jnp.where(left, UNKNOWN, states.advance(known, state, action))
        feedback = Feedback(seen, seen * reward, after)
        observation = Observation(round, jnp.ones(known.arms, bool), state)
        return settled(rule.update(learner, observation, action, feedback))

    with MODELS:
        return jax.lax.fori_loop(0, count, learn_from, learner)


def learn(
    states: PersonalStates, contender: Contender, known: Any, learner: Any, round: int, plays: Plays
) -> Any:
    """Give the learner's state after its own `update` has taken each play in turn."""
    recipe, numbers = contender.recipe.sized(known), contender.numbers
    for first in range(0, len(plays.arm), _PLAYS):
        some = Plays(*(np.resize(each[first : first + _PLAYS], _PLAYS) for each in plays))
        count = min(_PLAYS, len(plays.arm) - first)
        with recipe.answerable():
            learner = jit_step(_learn_from_each, 2)(
                states, recipe, known, numbers, learner, round, some, count
            )
    return learner


def as_table(
    states: PersonalStates,
    known: Any,
    arms: list[str],
    names: Any,
    decisions: Decisions,
    rows: np.ndarray,
) -> pd.DataFrame:
    """Make a row for each person and option that is marked in `rows`."""
    at = np.flatnonzero(rows)
    person, option = np.divmod(at, rows.shape[1])
    columns = {**decisions.columns, "propensity": decisions.chances}
    table = options_table(
        states, known, arms, option, {k: v.ravel()[at] for k, v in columns.items()}
    )
    table.insert(0, "unit", pd.Categorical.from_codes(person, pd.Index(names), validate=False))
    return table


def leavers_note(left: np.ndarray) -> list[str]:
    """Say how many people get no decision because they have left."""
    if not (count := int(left.sum())):
        return []
    return [f"Left out {count:,} of the {len(left):,} people, who have left for good."]


def remarks(
    states: PersonalStates, decisions: Decisions, left: np.ndarray, slots: int
) -> list[str]:
    """Say who got less than the budget allows."""
    notes, options = leavers_note(left), decisions.eligible.sum(1)
    if barred := int((options[~left] == 0).sum()):
        notes.append(f"{barred:,} people have nothing available, and get no row.")
    if fewer := int((decisions.chosen.sum(1) < np.minimum(slots, options)).sum()):
        notes.append(f"For {fewer:,} people some slots stay empty: {states.unfilled}")
    return notes


def floor_shortfall(decisions: Decisions, slots: int, floor: float) -> list[str]:
    if not (short := int((floor * decisions.eligible.sum(1) > slots + 1e-9).sum())):
        return []
    return [
        f"A floor of {floor:g} is too high for the options of {short:,} people, whose every "
        "choice is already at random."
    ]
