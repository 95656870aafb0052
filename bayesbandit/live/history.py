"""An agent's decisions and their outcomes, as a log that `fit` and `backtest` read."""

from typing import Any

import numpy as np
import pandas as pd

from bayesbandit.curves.learning.personal import PersonalStates
from bayesbandit.live.holdout import policy_labels
from bayesbandit.live.memory import Memory
from bayesbandit.tables.covariates import columns_of


def _of_one_stream(memory: Memory) -> dict[str, Any]:
    rows = memory.ledger.read()
    return {
        "time": rows["round"].astype(int),
        "arm": np.array(memory.names)[rows["arm"]],
        **memory.family.deployment.states.columns(memory.notes, rows),
        "propensity": rows["propensity"],
    }


def _of_batches(memory: Memory) -> dict[str, Any]:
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


def _for_a_trial(memory: Memory) -> dict[str, Any]:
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


def as_log(memory: Memory) -> pd.DataFrame:
    """Give what `Agent.history` returns."""
    log = _of_batches(memory) if memory.register.rounds else _of_one_stream(memory)
    return pd.DataFrame(log | _for_a_trial(memory))
