"""Reading a restless log into the moves between rounds."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesbandit.core import limits
from bayesbandit.core.errors import InputError
from bayesbandit.restless.problem import check_cells
from bayesbandit.restless.reading.labels import find_states, read_actions, read_states, state_codes
from bayesbandit.restless.reading.programme import Programme, read_programme
from bayesbandit.tables import times
from bayesbandit.tables.assignment import read_propensities, unavailable
from bayesbandit.tables.covariates import Recipe, centre_and_spread, read_covariates
from bayesbandit.tables.rounds import Rounds, gaps_within, later_in_round, read_rounds
from bayesbandit.tables.table import Table, repeated
from bayesbandit.transitions.moves import (
    Moves,
    find_absorbing,
    inverse_weights,
    missing_by_state,
    randomised,
    tenure_stages,
)


class Choices(NamedTuple):
    """Every move that followed a choice, even a certain one."""

    moves: Moves  # whose rounds count as the fitted ones' do
    chance: np.ndarray | None  # [move]: of its action, as logged
    waited: np.ndarray  # [move]: the rounds since the arm was acted on, or infinity
    today: int


class RestlessLog(NamedTuple):
    arms: list[str]
    states: list[str]  # in order of reward
    actions: list[str]  # passive, active
    rewards: np.ndarray
    moves: Moves
    absorbing: np.ndarray  # [state]
    counts: np.ndarray  # [arm, state, action, next_state]
    current: np.ndarray  # [arm]: the last state seen, or -1
    tenure: np.ndarray  # [arm]: its stage in the log's last round
    unseen: np.ndarray  # [arm]: the rounds from its last row to the log's
    covariates: np.ndarray  # [arm, covariate], standardised
    scaling: dict[str, Any]  # how the covariates were made
    rows: int
    usual: float | None  # arms acted on in an average round
    rules: Programme
    randomised: bool  # whether the log has propensities
    choices: Choices | None = None  # for a backtest


def standardised(matrix: np.ndarray, scaling: Mapping[str, Any]) -> np.ndarray:
    """Missing values get the population's mean."""
    return np.nan_to_num((matrix - np.array(scaling["centre"])) / np.array(scaling["spread"]))


def _arm_covariates(
    table: Table, arm: np.ndarray, rows: np.ndarray
) -> tuple[np.ndarray, dict[str, Any]]:
    matrix, recipes = read_covariates(table, cases=int(arm.max()) + 1)
    by_arm = pd.DataFrame(matrix[rows]).groupby(arm[rows])
    latest = by_arm.last().to_numpy(float)
    if changing := int((by_arm.max() > by_arm.min()).any(axis=1).sum()):
        table.notes.append(
            f"Covariates change over time for {changing:,} arms. The latest were used. One that "
            "follows the outcome, such as recent adherence, biases the fit: use its first value."
        )
    if missing := int(np.isnan(latest).any(1).sum()):
        table.notes.append(f"{missing:,} arms lack a covariate, and were given its average.")
    centre, spread = centre_and_spread(latest)
    scaling: dict[str, list[Recipe] | list[float]] = {
        "recipes": recipes,
        "centre": centre.tolist(),
        "spread": spread.tolist(),
    }
    return standardised(latest, scaling).astype(np.float32).astype(float), scaling


def _chosen(
    table: Table, moved: np.ndarray, action: np.ndarray, time: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """The rows of the moves that followed a choice, those of them to fit, and any propensities."""
    moved = moved & ~unavailable(table, moved)
    table.leave_out(moved & (action < 0), f"with a missing action in {table.used['action']!r}")
    moved &= action >= 0
    chances = read_propensities(table, moved)
    fitted = moved if chances is None else randomised(table, moved, action, chances, time)
    return moved, fitted, chances


def _usual_gap(table: Table, rounds: Rounds | None, arm: np.ndarray) -> str:
    """How to mend a log with no consecutive rounds."""
    if rounds is None or not len(gaps := gaps_within(rounds, arm)):
        return "Each arm needs rows from several rounds, or a --next-state."
    gap = float(np.median(gaps))
    gap = round(gap) if abs(gap - round(gap)) < 0.03 * gap else gap
    length = f"{gap:.10g}" if rounds.step else times.as_period(gap)
    return f"If an arm's rows are usually one round apart, give --period {length}."


def _one_a_round(
    table: Table,
    rounds: Rounds,
    arm: np.ndarray,
    state: np.ndarray,
    action: np.ndarray,
    reached: np.ndarray,
) -> np.ndarray:
    """The first row of each arm and round, into which any later visits are merged."""
    if not repeated([arm, rounds.round]).any():
        return np.ones(len(table), bool)
    fix = "the same arm and time, with another state or action. Keep one."
    fresh = ~table.repeats([arm, rounds.exact], [state, action, reached], fix)
    later, order = later_in_round(rounds, arm), np.argsort(rounds.exact, kind="stable")
    if merged := int((later & fresh).sum()):
        for values, how in ((state, "first"), (action, "max"), (reached, "last")):
            known = pd.Series(values[order]).where(values[order] >= 0)
            values[order] = (
                known.groupby([arm[order], rounds.round[order]]).transform(how).fillna(-1)
            )
        table.notes.append(
            f"{merged:,} visits fall in a round in which their arm had one already (the first is "
            f"row {table.row((later & fresh).argmax())}). Such a round has the state first "
            "seen, and counts as acted on if any visit was. A shorter --period parts them."
        )
    return ~later


def read_log(
    table: Table,
    state_reward: Mapping[Any, float] | None,
    active: Any,
    absorbing: Any = None,
    choices: bool = False,
) -> RestlessLog:
    arm, arms = table.labels("arm")
    limits.check_size("The number of arms", len(arms), limits.ARMS, "Fit them in groups.")
    explicit = table.has("next_state")
    columns = [table.labels(role, blank=True) for role in ("state", "next_state")[: 1 + explicit]]
    states, rewards = read_states(table, columns, state_reward)
    check_cells(len(arms), len(states))
    state = state_codes(columns[0], states)
    reached = state_codes(columns[1], states) if explicit else np.full(len(table), -1)
    actions, action = read_actions(table, active)
    timed = table.has("time") or not explicit
    rounds = read_rounds(table) if timed else None
    time = 2 * np.arange(len(table)) if rounds is None else rounds.round
    fresh = (
        np.ones(len(table), bool)
        if rounds is None
        else _one_a_round(table, rounds, arm, state, action, reached)
    )
    table.leave_out(fresh & (state < 0), f"with a missing state in {table.used['state']!r}")
    ordered = np.lexsort([time, arm])
    rows = ordered[(fresh & (state >= 0))[ordered]]
    before, after = rows[:-1], rows[1:]
    same = arm[before] == arm[after]
    follows = same & (time[after] - time[before] == 1)
    current = np.full(len(arms), -1)
    current[arm[rows]] = np.where(reached >= 0, reached, state)[rows]  # the last row's stays
    if clashes := int((follows & (reached[before] >= 0) & (reached[before] != state[after])).sum()):
        table.notes.append(
            f"In {clashes:,} rows the next state is not the following row's state. "
            "The next state was used."
        )
    reached[before] = np.where(follows & (reached[before] < 0), state[after], reached[before])
    if timed and (gaps := same & (reached[before] < 0)).any():
        table.notes.append(
            f"The log has {gaps.sum():,} gaps, where an arm skips a round (the first is after row "
            f"{table.row(before[gaps.argmax()])}). No transition was counted across them."
        )
    moved, early = fresh & (state >= 0) & (reached >= 0), timed & (time < time.max())
    last = rows[np.append(~same, True)]
    stops = current[arm[last[early[last]]]]
    ended = find_absorbing(
        table, states, find_states(absorbing, states), state[moved], reached[moved], stops
    )
    open_ = rows[early[rows] & ~ended[state[rows]]]
    table.notes += missing_by_state(states, state[open_], reached[open_] < 0)
    chosen, moved, chances = _chosen(table, moved & ~ended[state], action, time)
    if (action < 0).all():
        raise InputError(f"Column {table.used['action']!r} is empty. Fill in the actions.")
    if not moved.any():
        problem = f"{table.name} has no transition: no arm is seen in two consecutive rounds."
        raise InputError(" ".join([problem, _usual_gap(table, rounds, arm), *table.notes]))
    at = ordered[moved[ordered]]
    round = (time[at] - time[at].min()).astype(int) * timed
    spans = pd.Series(time[ordered] * timed).groupby(arm[ordered]).agg(["min", "max"])
    joined, left = spans.to_numpy().T
    tenure = tenure_stages(time[at] * timed - joined[arm[at]], joined)
    moves = Moves(arm[at], state[at], action[at], reached[at], round, np.ones(len(at)), tenure)
    if chances is not None:
        moves = moves._replace(weight=inverse_weights(moves, chances[at]))
    counts = moves.counts(len(arms), len(states))
    decided = fresh & (action >= 0)
    usual = action[decided].sum() / len(np.unique(time[decided])) if timed else None
    covariates, scaling = _arm_covariates(table, arm, ordered)
    every = None
    if choices:
        called = pd.Series(np.where(action == 1, time, np.nan)[ordered], ordered).groupby(
            arm[ordered]
        )
        latest = (
            called.ffill().groupby(arm[ordered]).shift().sort_index().fillna(-np.inf).to_numpy()
        )
        first, at = time[at].min(), ordered[chosen[ordered]]
        at = at if chances is None else at[~np.isnan(chances[at])]
        every = Choices(
            Moves(
                arm[at],
                state[at],
                action[at],
                reached[at],
                (time[at] - first) * timed,
                *np.ones((2, len(at))),
            ),
            None if chances is None else chances[at],
            (time - latest)[at],
            int(time[decided].max() + 1 - first),
        )
    return RestlessLog(
        arms,
        states,
        actions,
        rewards,
        moves,
        ended,
        counts,
        current,
        tenure_stages(left.max() - joined, joined),
        left.max() - left,
        covariates,
        scaling,
        len(rows),
        usual,
        read_programme(table, arm, rounds, action, ordered),
        chances is not None,
        every,
    )
