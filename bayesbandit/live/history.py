"""An agent's decisions and their outcomes, as a log that `fit` and `backtest` read."""

from typing import Any

import numpy as np
import pandas as pd

from bayesbandit.core.errors import listing, warn
from bayesbandit.curves.learning.personal import PersonalStates
from bayesbandit.live.holdout import policy_labels
from bayesbandit.live.memory import Memory
from bayesbandit.results.fit import Fit
from bayesbandit.tables.calendars import Calendar
from bayesbandit.tables.covariates import columns_of
from bayesbandit.tables.headers import header_key

Columns = dict[str, Any]
Pilot = dict[str, Any]  # a fit's `layout` (see docs/format.md) and `columns`, kept among the notes


def pilot_of(fit: Fit | None) -> dict[str, Pilot]:
    """Give the notes with which an agent writes rows like those of its fit's log."""
    if fit is None or not fit.settings.get("layout"):
        return {}
    return {"pilot": fit.settings["layout"] | {"columns": fit.settings["columns"]}}


def _of_one_stream(memory: Memory) -> Columns:
    rows = memory.ledger.read()
    return {
        "time": rows["round"].astype(int),
        "arm": np.array(memory.names)[rows["arm"]],
        **memory.family.deployment.states.columns(memory.notes, rows),
        "propensity": rows["propensity"],
    }


def _of_batches(memory: Memory) -> Columns:
    register, states = memory.register, memory.family.deployment.states
    assert isinstance(states, PersonalStates)
    rows = register.rows()
    rows["left"] = rows["round"] == register.left[rows["unit"]]
    return {
        "time": rows["round"],
        "unit": register.names[rows["unit"]],
        "arm": np.array(memory.names)[rows["arm"]],
        **states.batch_columns(rows),
        "propensity": rows["propensity"],
        **columns_of(rows["traits"], register.differences.recipes),
    }


def _for_a_trial(memory: Memory) -> Columns:
    """Give the columns that `trial` needs besides, if there is a holdout."""
    if memory.holdout.share is None:
        return {}
    if (register := memory.register).rounds:
        held_out = memory.holdout.contains(register.names)
        return {"policy": policy_labels(held_out[register.rows()["unit"]])}
    rows = memory.ledger.read()
    columns = {"unit": np.array(memory.names)[rows["arm"]]}
    if memory.family.deployment.states.observed:
        next_state = np.nan_to_num(rows["outcome"], nan=-1).astype(int)
        columns["reward"] = np.append(memory.known.rewards, np.nan)[next_state]
    return columns | {"policy": policy_labels(memory.held_out[rows["arm"]])}


def _times(pilot: Pilot, rounds: np.ndarray) -> Any:
    return Calendar(**pilot["calendar"]).written(rounds) if pilot["calendar"] else rounds


def _variants(log: Columns, pilot: Pilot) -> np.ndarray:
    """Name each nudge after the time at which it was new. One that the agent only kept is blank."""
    born = np.nan_to_num(log["time"] - log["age"], nan=-1).astype(int)
    nudges = [born, log["arm"], *([log["unit"]] if "unit" in log else [])]
    is_own = pd.Series(log["age"] == 0).groupby(nudges).transform("any").to_numpy(bool)
    names = "new at " + pd.Index(_times(pilot, born.clip(0))).astype(str)
    return names.where(is_own).to_numpy(object)


def _as_the_pilot_has_them(log: Columns, pilot: Pilot) -> Columns:
    """Give each role's column with the pilot's times and labels, and add those that it needs."""
    roles, columns = pilot["columns"], log | {"time": _times(pilot, log["time"])}
    for role, pairs in pilot["labels"].items():
        values, own = pd.Series(log[role], dtype=object), dict(pairs)
        columns[role] = values.map(lambda each, own=own: own.get(each, each)).array
    age_is_another_thing = "age" in pilot["headers"] and "age" not in roles
    if "age" in log and ("variant" in roles or age_is_another_thing):
        columns["variant"] = _variants(log, pilot)
    for role, value in (("unit", pilot["stream"]), ("available", 1), ("left", 0)):
        if role in roles and role not in log:
            columns[role] = np.full(len(log["time"]), value)
    return columns


def _as_whole_numbers(labels: Any) -> Any:
    """Turn labels back into the numbers that the pilot had, if all of them are numbers."""
    texts = pd.Series(labels, dtype="string")
    are_numbers = texts.dropna().str.fullmatch(r"0|-?[1-9]\d{0,17}").all()
    return texts.astype("Int64").array if are_numbers else labels


def _counts(pilot: Pilot) -> list[str]:
    """Name the columns of the agent's own rounds. The last is the one that marks its rows."""
    used = set(map(header_key, pilot["columns"].values()))
    return ["round"] * ("round" not in used) + ["agent_round"] * ("round" in pilot["headers"])


def _after_the_pilot(log: Columns, pilot: Pilot) -> Columns:
    """Name the columns as the pilot does. Each keeps its own name too, where that is free."""
    roles, headers, joined = pilot["columns"], pilot["headers"], dict[str, Any]()
    used = set(map(header_key, roles.values()))
    traits = {name for role, name in roles.items() if role.startswith("moderator")}
    for role, values in _as_the_pilot_has_them(log, pilot).items():
        if (name := roles.get(role)) is None:
            is_taken = role in (headers if role in ("age", "delay") else used - traits)
            joined[f"agent_{role}" if is_taken else role] = values
        elif name == role:
            joined[name] = values
        else:
            joined[name] = _as_whole_numbers(values) if role in pilot["whole"] else values
            if role in log and role not in headers:
                joined[role] = log[role]
    return joined | dict.fromkeys(_counts(pilot), log["time"])


def _unknown_columns(pilot: Pilot, log: Columns) -> list[str]:
    """Warn of the columns that a refit of curves needs in every row, and an agent is never told."""
    roles = pilot["columns"]
    if "trials" in roles:
        return [
            f"The agent is told rates, so its history has those in {roles['reward']!r}, and no "
            f"{roles['trials']!r}. Put the counts in both, or a refit leaves its rows out."
        ]
    needed = (name for role, name in roles.items() if role.startswith(("se", "cov", "mod")))
    if "state" in roles or not (lacking := [name for name in needed if name not in log]):
        return []
    return [
        f"The history lacks the pilot's {listing(lacking)}, which the agent is not told. Add what "
        "is lacking, or a refit leaves its rows out, unless a person's value never changes."
    ]


def as_log(memory: Memory) -> pd.DataFrame:
    """Give what `Agent.history` returns."""
    log = _of_batches(memory) if memory.register.rounds else _of_one_stream(memory)
    log |= _for_a_trial(memory)
    if pilot := memory.notes.get("pilot"):
        log = _after_the_pilot(log, pilot)
        warn(*_unknown_columns(pilot, log))
    return pd.DataFrame(log)


def with_own_rounds(memory: Memory, outcomes: Any) -> Any:
    """Turn rows of the history into feedback, whose `time` is the agent's own round.

    Any other table is left as it is.
    """
    if not (isinstance(outcomes, pd.DataFrame) and (pilot := memory.notes.get("pilot"))):
        return outcomes
    count, reward = _counts(pilot)[-1], pilot["columns"].get("reward", "reward")
    if reward != "reward" and {reward, "reward"} <= set(outcomes) and outcomes[reward].isna().all():
        outcomes = outcomes.drop(columns=reward)
    if count not in outcomes or not pd.api.types.is_integer_dtype(outcomes[count]):
        return outcomes
    rounds = outcomes[count].to_numpy()
    if "time" in outcomes and outcomes["time"].tolist() != _times(pilot, rounds).tolist():
        return outcomes
    return outcomes.assign(time=rounds)
