"""Matching an agent's feedback to its decisions, however late it comes.

A restless move teaches the learner once both of its ends are known. So a late next state can
complete two moves: the one that it ends, and the following one, which it begins.
"""

from typing import Any

import numpy as np

from bayesbandit.core.errors import InputError
from bayesbandit.decisions.protocol import UNKNOWN, Observation
from bayesbandit.live.ledger import Rows
from bayesbandit.live.memory import Memory


def record(memory: Memory, state: np.ndarray, heard: np.ndarray, **by_arm: np.ndarray) -> None:
    """Log each arm's action, propensity and availability, and move to the next round."""
    states, action = memory.family.deployment.states, by_arm["action"]
    arms = np.flatnonzero(memory.active if states.observed else action)
    seen = np.where(heard == memory.round, state, UNKNOWN)[arms]
    taken = {name: each[arms] for name, each in by_arm.items()}
    memory.ledger.append(
        round=memory.round, arm=arms, state=seen, outcome=np.nan, reported=0, **taken
    )
    memory.last[action > 0] = memory.round
    memory.state = states.advance(memory.known, state, action)
    memory.round += 1
    memory.heard = heard if states.observed else np.full_like(heard, memory.round)


def _learn(memory: Memory, learner: Any, round: int, rows: Rows, at: np.ndarray) -> Any:
    """Update the learner on the rows, among those `at`, that have both a state and an outcome.

    It learns nothing from people who are held out.
    """
    at = at[~memory.held_out[rows["arm"][at]]]
    at = at[(rows["state"][at] != UNKNOWN) & ~np.isnan(rows["outcome"][at])]
    if not at.size:
        return learner
    known, states = memory.known, memory.family.deployment.states
    state, action, outcome, seen = (np.zeros(known.arms, kind) for kind in (int, int, float, bool))
    state[rows["arm"]], action[rows["arm"]] = np.maximum(rows["state"], 0), rows["action"]
    if states.shared:
        state[:] = state.max()
    seen[rows["arm"][at]], outcome[rows["arm"][at]] = True, rows["outcome"][at]
    news = states.feedback(known, memory.notes, seen, outcome, states.advance(known, state, action))
    observation = Observation._make([np.int64(round), memory.active | seen, state])
    return memory.engine.update(learner, observation, action, news)


def _find(rows: Rows, slots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give the rows of those slots that have one, and mark which slots those are."""
    at = rows["arm"].searchsorted(slots)
    present = at < rows["arm"].searchsorted(slots, "right")
    return at[present], present


def implied(memory: Memory, slots: np.ndarray, states: np.ndarray) -> tuple[Any, dict[int, Rows]]:
    """Take today's states as the last round's feedback. Give the learner, and rows to write."""
    round = memory.round - 1
    rows = memory.ledger.read(round)
    at, present = _find(rows, slots)
    waiting = np.isnan(rows["outcome"][at])
    rows["outcome"][at[waiting]] = states[present][waiting]
    return _learn(memory, memory.learner, round, rows, at[waiting]), {round: rows}


def report(memory: Memory, round: int, slots: np.ndarray, outcomes: np.ndarray) -> None:
    """Take feedback on one round, all of it or none."""
    rows = memory.ledger.read(round)
    at, present = _find(rows, slots)

    def refuse(bad: np.ndarray, problem: str) -> None:
        if bad.any():
            name = memory.names[slots[bad.argmax()]]
            raise InputError(
                f"Arm {name!r} {problem} round {round}. None of this feedback was taken."
            )

    refuse(~present, "was not played in")
    refuse(rows["reported"][at] > 0, "already has its feedback for")
    waiting = np.isnan(rows["outcome"][at])
    refuse(~waiting & (rows["outcome"][at] != outcomes), "was given another state just after")
    rows["outcome"][at], rows["reported"][at] = outcomes, 1
    learner = _learn(memory, memory.learner, round, rows, at[waiting])

    if memory.family.deployment.states.observed:
        following = memory.ledger.read(round + 1)
        at, present = _find(following, slots)
        lacks_state = following["state"][at] == UNKNOWN
        following["state"][at[lacks_state]] = outcomes[present][lacks_state]
        learner = _learn(memory, learner, round + 1, following, at[lacks_state])
        memory.ledger.write(round + 1, following)
        newest = memory.heard[slots] <= round
        memory.state[slots[newest]], memory.heard[slots[newest]] = outcomes[newest], round + 1
    memory.ledger.write(round, rows)
    memory.learner = learner
