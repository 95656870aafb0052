"""An agent's rounds for many people at once: deciding, learning from outcomes, and the log."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesbandit.core import limits
from bayesbandit.core.errors import InputError, check_whole, unknown_name, warn
from bayesbandit.curves.learning.clocks import Clock, reward_of
from bayesbandit.curves.learning.present import amend_people, check_people, open_people
from bayesbandit.curves.learning.today import with_plain_names
from bayesbandit.decisions.roster import note_unused, open_current
from bayesbandit.live import people as for_people
from bayesbandit.live.ledger import Rows
from bayesbandit.live.memory import Memory
from bayesbandit.live.names import Slots
from bayesbandit.tables.covariates import columns_of
from bayesbandit.tables.labels import label_keys
from bayesbandit.tables.logs import Format
from bayesbandit.tables.table import Table

_EFFORT = 2_000_000  # the options to weigh in a batch, over all people and candidates


def _clock_of(memory: Memory) -> Clock:
    clock = memory.family.deployment.states
    if not isinstance(clock, Clock):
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
    return clock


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
    clock, known, register = _clock_of(memory), memory.known, memory.register
    recipe, numbers, _ = memory.contender
    last = memory.round - 1
    round = last + 1 if round is None else check_whole("round", round, max(last, 0), limits.ROUNDS)
    differences = register.differences.widened(known.arms)

    table = open_people(register.columns, _as_table(given), [clock.name], Format(), differences)
    table = _with_units(table)
    person, names = table.identifiers("unit")
    check_people(len(names), known.arms)
    place, people, personal = register.look_up(names, known.arms, round)
    already = register.rounds[round]["unit"] if round in register.rounds else np.zeros(0, int)
    twice = np.isin(place, already)[person]
    table.refuse("unit", twice, f"That person has a decision for round {round} already.")
    arm = _arm_of_row(table, slots, memory.names)
    present = amend_people(table, clock, people, person, arm, differences)
    present.available[:] &= memory.active
    note_unused(table, register.columns.values())

    # The learner counts only the rounds in which it decides, so a skip spoils no schedule of its.
    decided_rounds = len(register.rounds) - (round in register.rounds)
    occasion = for_people.Occasion(memory.seed, decided_rounds, round - last, len(already))
    remembered = None if recipe.personal(memory.learner) is None else personal
    decisions = for_people.decide_for_people(
        clock, memory.contender, known, memory.learner, present, occasion, _EFFORT, remembered
    )
    shown = for_people.as_table(clock, known, memory.names, names, decisions, decisions.chosen)
    budget, floor = int(recipe.rules.slots(known)), 0 if recipe.own else numbers.get("floor", 0)
    warn(*table.notes, *for_people.floor_shortfall(decisions, budget, floor))

    person, option = np.nonzero(decisions.chosen)
    action, arm = 1 + option // known.arms, option % known.arms
    step = decisions.columns[clock.name][person, option]
    rows = {
        "arm": arm.astype(np.int32),
        "step": step.astype(np.int32),
        "propensity": decisions.chances[person, option],
        "outcome": np.full(len(arm), np.nan),
        "offset": differences.offsets(people, person, arm, step - clock.first),
        "traits": people.traits[person],
    }
    restarts = (action == clock.restart) & (step >= 0)  # sending nothing has no step
    cell = person[restarts], arm[restarts]
    people.step[cell], people.exposure[cell] = 0, people.exposure[cell].clip(0)
    place = register.keep(place, people, decisions.personal, round)
    register.log(round, {"unit": place[person].astype(np.int32), **rows})
    memory.learner, memory.round = decisions.learner, round + 1
    shown.insert(0, "time", round)
    return with_plain_names(shown)


class _Match(NamedTuple):
    """The rows of a table of feedback that are about one round."""

    round: int
    decisions: Rows  # all of that round's
    decision: np.ndarray  # [row]: a position among those
    row: np.ndarray  # positions in the table


def _matched(memory: Memory, table: Table, slots: Slots) -> list[_Match]:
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
        repeated[row] = pd.Index(decision).duplicated() | has_outcome[decision]
        matches.append(_Match(int(round), decisions, decision, row))
    fix = "That person got no such decision in that round. None of this feedback was taken."
    table.refuse("unit", unmatched, fix)
    fix = "That decision has its feedback already. None of this was taken."
    table.refuse("unit", repeated, fix)
    return matches


def observe(memory: Memory, slots: Slots, given: Any) -> None:
    clock, register = _clock_of(memory), memory.register
    logged = {role: name for role, name in register.columns.items() if role != "time"}
    roles = dict.fromkeys(["unit", "time", "reward"])
    table = _with_units(open_current(logged, given, roles, Format()))
    if not table.has("reward"):
        raise InputError("Feedback needs the outcomes. Name that column 'reward'.")
    reward, matches = table.numbers("reward"), _matched(memory, table, slots)
    table.refuse("reward", np.abs(reward) > 1e100, "That is too large. Correct it.")
    if memory.notes["rates"]:
        fix = "The outcome is a rate from 0 to 1. Give successes divided by trials."
        table.refuse("reward", (reward < 0) | (reward > 1), fix)

    learner, counted = memory.learner, {round: n for n, round in enumerate(register.rounds)}
    for round, decisions, decision, row in matches:
        effect = reward_of(memory.notes, reward[row]) - decisions["offset"][decision]
        heard = decision[~np.isnan(effect)]
        plays = for_people.Plays(
            decisions["arm"][heard], decisions["step"][heard], effect[~np.isnan(effect)]
        )
        learner = for_people.learn(
            clock, memory.contender, memory.known, learner, counted[round], plays
        )
    memory.learner = learner
    for _, decisions, decision, row in matches:
        decisions["outcome"][decision] = reward[row]


def as_log(memory: Memory) -> pd.DataFrame:
    register = memory.register
    rows = register.rows()
    step = rows["step"]
    log = {
        "time": rows["round"],
        "unit": register.names[rows["unit"]],
        "arm": np.array(memory.names)[rows["arm"]],
        memory.family.deployment.states.name: np.where(step < 0, np.nan, step)
        if (step < 0).any()
        else step,
        "reward": rows["outcome"],
        "propensity": rows["propensity"],
    }
    return pd.DataFrame(log | columns_of(rows["traits"], register.differences.recipes))
