"""An agent's rounds for many people at once: deciding, learning from outcomes, and the log."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesbandit.core import limits
from bayesbandit.core.errors import InputError, check_whole, unknown_name, warn
from bayesbandit.curves.learning.personal import PersonalStates, reward_of
from bayesbandit.curves.learning.present import amend_people, check_people, open_people, read_left
from bayesbandit.curves.learning.today import with_plain_names
from bayesbandit.decisions.roster import note_unused, open_current
from bayesbandit.live import people as for_people
from bayesbandit.live.holdout import policy_labels, with_default
from bayesbandit.live.ledger import Rows
from bayesbandit.live.memory import Memory
from bayesbandit.live.names import Slots
from bayesbandit.live.rationing import within_budget
from bayesbandit.tables.labels import label_keys
from bayesbandit.tables.logs import Format
from bayesbandit.tables.table import Table

_EFFORT = 2_000_000  # the options to weigh in a batch, over all people and candidates


def _states_of(memory: Memory) -> PersonalStates:
    states = memory.family.deployment.states
    if not isinstance(states, PersonalStates):
        raise InputError(
            f"A {memory.family.name} agent's arms are its people. Use decide and observe."
        )
    if memory.contender.recipe.plain:
        raise InputError(
            "A plain Python learner decides for one stream, and cannot take batches. Use decide "
            "and observe, with an agent for each person, or write the learner in JAX."
        )
    if memory.round and not memory.register.rounds:
        raise InputError("This agent has decided for one stream. Start another for batches.")
    return states


def _arm_of_row(table: Table, slots: Slots, names: list[str]) -> np.ndarray | None:
    if not table.has("arm"):
        return None
    codes, listed = table.labels("arm")
    for name in listed:
        if slots.get(name) is None:
            raise unknown_name("arm", name, names, f" in {table.name}")
    return np.array([slots[name] for name in listed])[codes]


def _with_units(table: Table | None) -> Table:
    if table is None or not table.has("unit"):
        raise InputError("A batch needs to say who each row is about. Name that column 'unit'.")
    return table


def _as_table(given: Any) -> Any:
    """Turn a list of names into the table that it means."""
    is_list = isinstance(given, list | tuple | range | np.ndarray | pd.Series | pd.Index)
    if is_list and not any(isinstance(each, Mapping) for each in list(given[:1])):
        return {"unit": np.asarray(given)}
    return given


def decide(memory: Memory, slots: Slots, given: Any, round: int | None) -> pd.DataFrame:
    states, known, register = _states_of(memory), memory.known, memory.register
    recipe, numbers, _ = memory.contender
    last = memory.round - 1
    round = last + 1 if round is None else check_whole("round", round, max(last, 0), limits.ROUNDS)
    differences = register.differences.widened(known.arms)

    table = open_people(register.columns, _as_table(given), states, Format(), differences)
    table = _with_units(table)
    person, names = table.identifiers("unit")
    check_people(len(names), known.arms)
    place, people, personal = register.look_up(states, known, names, round)
    already = register.rounds[round]["unit"] if round in register.rounds else np.zeros(0, int)
    twice = np.isin(place, already)[person]
    table.refuse("unit", twice, f"That person has a decision for round {round} already.")
    arm = _arm_of_row(table, slots, memory.names)
    present = amend_people(
        table, states, people, register.have_left(place), person, arm, differences
    )
    present.available[:] &= memory.active
    note_unused(table, register.columns.values())

    # The learner counts only the rounds in which it decides, so a skip spoils no schedule of its.
    decided_rounds = len(register.rounds) - (round in register.rounds)
    occasion = for_people.Occasion(memory.seed, decided_rounds, round - last, len(already))
    remembered = None if recipe.personal(memory.learner) is None else personal
    decisions = for_people.decide_for_people(
        states, memory.contender, known, memory.learner, present, occasion, _EFFORT, remembered
    )
    most, floor = int(recipe.rules.slots(known)), 0 if recipe.own else numbers.get("floor", 0)
    held_out = memory.holdout.contains(names)
    decisions = with_default(decisions, held_out, present, states.idle(known), most, occasion)
    notes = [*table.notes, *for_people.floor_shortfall(decisions, most, floor)]
    if (budget := memory.notes.get("budget")) is not None:
        spent = (register.rounds[round]["arm"] != states.idle(known)).sum() if already.size else 0
        decisions, over_budget = within_budget(decisions, budget - int(spent), floor, occasion)
        notes += over_budget
    decisions = decisions.to_log(known.arms)
    shown = for_people.as_table(states, known, memory.names, names, decisions, decisions.chosen)
    warn(*notes, *for_people.leavers_note(present.left))

    person, option = np.nonzero(decisions.chosen)
    action, arm = np.zeros(people.step.shape, np.int8), option % known.arms
    action[person, arm] = 1 + option // known.arms
    step = states.logged_steps(people, decisions.columns)[person, option]
    rows = {
        "arm": arm.astype(np.int32),
        "step": step.astype(np.int32),
        "propensity": decisions.chances[person, option],
        "outcome": np.full(len(arm), np.nan),
        "offset": differences.offsets(people, person, arm, step - states.first),
        "traits": people.traits[person],
    }
    moved = states.moved(known, people, action)
    place = register.keep(states, place, moved, decisions.personal, round + 1)
    register.let_go(place[present.left])
    register.log(round, {"unit": place[person].astype(np.int32), **rows})
    memory.learner, memory.round = decisions.learner, round + 1
    shown.insert(0, "time", round)
    if memory.holdout.share is not None:
        shown["policy"] = policy_labels(held_out[person])
    return with_plain_names(shown)


class _Match(NamedTuple):
    """The rows of a table of feedback that are about one round."""

    round: int
    decisions: Rows  # all of that round's
    decision: np.ndarray  # [row]: a position among those
    row: np.ndarray  # positions in the table


def _matched(memory: Memory, table: Table, slots: Slots, only_left: np.ndarray) -> list[_Match]:
    """Find each row's decision. A row that says `only_left` may follow that decision's reward."""
    register, arm = memory.register, _arm_of_row(table, slots, memory.names)
    if not table.has("time"):
        raise InputError("Feedback needs each decision's round. Keep the decisions' column 'time'.")
    time = table.whole("time", 0, limits.ROUNDS)
    codes, names = table.identifiers("unit")
    undecided = ~np.isin(time, list(register.rounds))
    table.refuse("time", undecided, "No batch was decided in that round.")
    unit, matches = register.keys.get_indexer(label_keys(names))[codes], []
    unmatched, repeated = np.zeros((2, len(table)), bool)
    for round, row in pd.Series(time).groupby(time).indices.items():
        decisions = register.rounds[int(round)]
        made, reported = decisions["unit"].astype(int), unit[row]
        if arm is not None:
            made = made * memory.known.arms + decisions["arm"]
            reported = reported * memory.known.arms + arm[row]
        if not (index := pd.Index(made)).is_unique:
            raise InputError("A person got several items in that round. Keep the column 'arm'.")
        decision = index.get_indexer(reported)
        has_outcome = ~np.isnan(np.append(decisions["outcome"], 0))
        unmatched[row] = decision < 0
        repeated[row] = pd.Index(decision).duplicated() | (has_outcome[decision] & ~only_left[row])
        matches.append(_Match(int(round), decisions, decision, row))
    fix = "That person got no such decision in that round. None of this feedback was taken."
    table.refuse("unit", unmatched, fix)
    fix = "That decision has its feedback already. None of this was taken."
    table.refuse("unit", repeated, fix)
    return matches


def _unheard_leavers(count: int) -> list[str]:
    if not count:
        return []
    return [
        f"{count:,} of the people who left have no reward in that row. They get no more decisions, "
        "and the history has their leaving, but the learner hears of it only with that round's "
        "reward. Give the two together."
    ]


def observe(memory: Memory, slots: Slots, given: Any) -> None:
    states, register = _states_of(memory), memory.register
    logged = {role: name for role, name in register.columns.items() if role != "time"}
    roles = dict.fromkeys(["unit", "time", "reward", *["left"] * states.leaves])
    table = _with_units(open_current(logged, given, roles, Format()))
    leaves = read_left(table, states)
    if not (table.has("reward") or leaves.any()):
        raise InputError("Feedback needs the outcomes. Name that column 'reward'.")
    reward = table.numbers("reward") if table.has("reward") else np.full(len(table), np.nan)
    only_left = leaves & np.isnan(reward)
    matches = _matched(memory, table, slots, only_left)
    table.refuse("reward", np.abs(reward) > 1e100, "That is too large. Correct it.")
    if memory.notes["rates"]:
        fix = "The outcome is a rate from 0 to 1. Give successes divided by trials."
        table.refuse("reward", (reward < 0) | (reward > 1), fix)

    learner, counted = memory.learner, {round: n for n, round in enumerate(register.rounds)}
    left, held_out = register.left.copy(), np.zeros(len(table), bool)
    for round, decisions, decision, row in matches:
        unit = decisions["unit"][decision]
        left[unit[leaves[row]]] = left[unit[leaves[row]]].clip(max=round)
        effect = reward_of(memory.notes, reward[row]) - decisions["offset"][decision]
        tells = ~np.isnan(effect) & (round <= left[unit])  # nothing comes of a send to a leaver
        held_out[row] = memory.holdout.contains(register.names[unit])
        tells &= ~held_out[row]
        heard = decision[tells]
        plays = for_people.Plays(
            decisions["arm"][heard],
            decisions["step"][heard],
            effect[tells],
            left[unit[tells]] == round,
        )
        learner = for_people.learn(
            states, memory.contender, memory.known, learner, counted[round], plays
        )
    memory.learner, register.left = learner, left
    for _, decisions, decision, row in matches:
        given = ~np.isnan(reward[row])
        decisions["outcome"][decision[given]] = reward[row[given]]
    warn(*_unheard_leavers(int((only_left & ~held_out).sum())))
