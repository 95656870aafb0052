"""An agent's rounds for many people at once: deciding, learning from outcomes, and the log."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayesbandit.core import limits
from bayesbandit.core.errors import InputError, check_whole, unknown, warn
from bayesbandit.curves.learning import audience, crowd
from bayesbandit.decisions.family import Everyone
from bayesbandit.decisions.roster import note_unused, open_current
from bayesbandit.live import everyone
from bayesbandit.live.memory import Memory
from bayesbandit.live.names import Slots
from bayesbandit.summaries.people import People
from bayesbandit.tables.covariates import columns_of
from bayesbandit.tables.labels import label_keys
from bayesbandit.tables.table import Table

_WORK, _POOL = 2_000_000, 512  # scores to compare in a batch, and draws


def _crowds(memory: Memory) -> crowd.Crowds:
    crowds = memory.family.deployment.crowds
    if crowds is None:
        raise InputError(
            f"A {memory.family.name} agent's arms are its people. Use decide and observe."
        )
    everyone.check_learner(memory.contender)
    if memory.round and not memory.audience.rounds:
        raise InputError("This agent has decided for one stream. Start another for batches.")
    return crowds


def _arms(table: Table, slots: Slots, names: list[str]) -> np.ndarray | None:
    if not table.has("arm"):
        return None
    codes, listed = table.labels("arm")
    for name in listed:
        if slots.get(name) is None:
            raise unknown("arm", name, names, f" in {table.name}")
    return np.array([slots[name] for name in listed])[codes]


def _with_units(table: Table | None) -> Table:
    if table is None or not table.has("unit"):
        raise InputError("A batch needs to say who each row is about. Name that column 'unit'.")
    return table


def _offsets(
    context: crowd.Context, people: People, unit: np.ndarray, arm: np.ndarray, step: np.ndarray
) -> np.ndarray:
    """[row]: what the fit expects an outcome to have beyond the average person's curve."""
    found, novelty = context
    offset = np.zeros(len(unit))
    if found is not None:
        traits = found.within(people.traits[unit])
        both = (found.slopes.mean(0)[arm] * (traits - found.centre[arm])[..., None]).sum(1)
        profile = found.profile[arm, step.clip(0, found.profile.shape[1] - 1)]
        offset += both[:, 0] + both[:, 1] * profile + (traits - found.bounds[1]) @ found.baseline
    if novelty is not None:
        offset += novelty[arm, people.exposure[unit, arm].clip(0, novelty.shape[1] - 1)]
    return offset


def decide(memory: Memory, slots: Slots, given: Any, round: int | None) -> pd.DataFrame:
    crowds, known, kept = _crowds(memory), memory.known, memory.audience
    last = memory.round - 1
    round = last + 1 if round is None else check_whole("round", round, max(last, 0), limits.ROUNDS)
    if isinstance(given, list | tuple | range | np.ndarray | pd.Series | pd.Index) and not any(
        isinstance(each, Mapping) for each in list(given[:1])
    ):
        given = {"unit": np.asarray(given)}
    table = _with_units(audience.open_people(kept.columns, given, [crowds.step], {}, kept.context))
    unit, names = table.identifiers("unit")
    audience.check_crowd(len(names), known.arms)
    at, people = kept.people(names, known.arms, round)
    if round in kept.rounds:
        twice = np.isin(at, kept.rounds[round]["unit"])[unit]
        table.refuse("unit", twice, f"That person has a decision for round {round} already.")
    context = kept.context.widened(known.arms)
    present = audience.read_crowd(
        table, crowds, people, unit, _arms(table, slots, memory.names), context
    )
    present.available[:] &= memory.active
    note_unused(table, kept.columns.values())

    rng = np.random.default_rng(
        [memory.seed, round, len(kept.rounds.get(round, {}).get("unit", ()))]
    )
    learner, seed = memory.learner, int(rng.integers(2**62))
    estimate, pool = everyone.draw_pool(
        crowds, memory.contender, known, learner.estimate, (last, round), seed, _POOL
    )
    budget, floor = (
        int(memory.family.learners.rules.slots(known)),
        memory.contender.numbers.get("floor", 0.0),
    )
    found = crowd.decide(crowds, known, pool, context, present, budget, floor, _WORK, rng)
    decisions = everyone.as_decisions(
        crowds, Everyone(known, memory.names, present, context, []), found
    )
    warn(*table.notes, *everyone.remarks(found, budget, floor)[-1:] * bool(found.short))

    person, option = np.nonzero(found.chosen)
    arm, step = option % known.arms, found.columns[crowds.step][person, option]
    rows = {
        "arm": arm.astype(np.int32),
        "step": step.astype(np.int32),
        "propensity": found.chances[person, option],
        "outcome": np.full(len(arm), np.nan),
        "offset": _offsets(context, people, person, arm, step - crowds.first),
        "traits": people.traits[person],
    }
    born = tuple(each[crowds.born(known)[option]] for each in (person, arm))
    people.step[born], people.exposure[born] = 0, people.exposure[born].clip(0)
    kept.log(round, {"unit": kept.keep(at, people, round)[person].astype(np.int32), **rows})
    memory.learner, memory.round = learner._replace(estimate=estimate), round + 1
    decisions.insert(0, "time", round)
    return decisions


def _matched(
    memory: Memory, table: Table, slots: Slots
) -> list[tuple[dict, np.ndarray, np.ndarray]]:
    """For each round: its decisions, and which of them which of the table's rows are about."""
    kept, arm = memory.audience, _arms(table, slots, memory.names)
    if not table.has("time"):
        raise InputError("Feedback needs each decision's round. Keep the decisions' column 'time'.")
    time, (codes, names) = table.whole("time", 0, limits.ROUNDS), table.identifiers("unit")
    table.refuse("time", ~np.isin(time, list(kept.rounds)), "No batch was decided in that round.")
    unit, found = kept.keys.get_indexer(label_keys(names))[codes], []
    at, again = np.zeros(len(table), int), np.zeros(len(table), bool)
    for round, own in pd.Series(time).groupby(time).indices.items():
        rows = kept.rounds[int(round)]
        keys = rows["unit"].astype(int), unit[own]
        if arm is not None:
            keys = keys[0] * memory.known.arms + rows["arm"], keys[1] * memory.known.arms + arm[own]
        if not (decided := pd.Index(keys[0])).is_unique:
            raise InputError("A person got several items in that round. Keep the column 'arm'.")
        at[own] = decided.get_indexer(keys[1])
        again[own] = (
            pd.Index(at[own]).duplicated() | ~np.isnan(np.append(rows["outcome"], 0))[at[own]]
        )
        found.append((rows, at[own], own))
    table.refuse(
        "unit",
        at < 0,
        "That person got no such decision in that round. None of this feedback was taken.",
    )
    table.refuse("unit", again, "That decision has its feedback already. None of this was taken.")
    return found


def observe(memory: Memory, slots: Slots, given: Any) -> None:
    crowds = _crowds(memory)
    logged = {role: name for role, name in memory.audience.columns.items() if role != "time"}
    table = _with_units(open_current(logged, given, dict.fromkeys(["unit", "time", "reward"]), {}))
    if not table.has("reward"):
        raise InputError("Feedback needs the outcomes. Name that column 'reward'.")
    reward, matched = table.numbers("reward"), _matched(memory, table, slots)
    table.refuse("reward", np.abs(reward) > 1e100, "That is too large. Correct it.")
    if memory.notes["rates"]:
        table.refuse(
            "reward",
            (reward < 0) | (reward > 1),
            "The fit's outcome is a rate from 0 to 1. Give successes divided by trials.",
        )
    arm, step, offset = (
        np.concatenate([rows[name][at] for rows, at, _ in matched])
        for name in ("arm", "step", "offset")
    )
    effect = (
        np.concatenate([reward[own] for *_, own in matched]) - offset - memory.notes["baseline"]
    )
    seen, learner = ~np.isnan(effect) & (step >= 0), memory.learner
    if memory.contender.recipe.name != "current-plan":
        rewards = learner.estimate.rewards.merged(
            arm[seen], step[seen] - crowds.first, effect[seen]
        )
        memory.learner = learner._replace(estimate=learner.estimate._replace(rewards=rewards))
    for rows, at, own in matched:
        rows["outcome"][at] = reward[own]


def as_log(memory: Memory) -> pd.DataFrame:
    kept, step = memory.audience, memory.family.deployment.crowds.step
    rows = kept.rows()
    log = {
        "time": rows["round"],
        "unit": kept.names[rows["unit"]],
        "arm": np.array(memory.names)[rows["arm"]],
        step: np.where(rows["step"] < 0, np.nan, rows["step"])
        if rows["step"].min(initial=0) < 0
        else rows["step"],
        "reward": rows["outcome"],
        "propensity": rows["propensity"],
    }
    recipes = kept.context.moderation.recipes if kept.context.moderation else []
    return pd.DataFrame(log | columns_of(rows["traits"], recipes))
