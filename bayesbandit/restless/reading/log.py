"""Reading a restless log into the moves between rounds. `read_log` has the steps in order."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesbandit.core import limits
from bayesbandit.core.errors import InputError
from bayesbandit.restless.problem import check_cells
from bayesbandit.restless.reading.dropout import find_absorbing, missing_by_state
from bayesbandit.restless.reading.labels import (
    find_states,
    ordered_states,
    read_actions,
    read_states,
    state_codes,
)
from bayesbandit.restless.reading.programme import Programme, read_programme
from bayesbandit.tables import times
from bayesbandit.tables.assignment import (
    certain_choices,
    propensity_warning,
    read_propensities,
    unavailable,
)
from bayesbandit.tables.covariates import centre_and_spread, read_covariates
from bayesbandit.tables.joined import agents_rows, note_layout
from bayesbandit.tables.rounds import Rounds, gaps_within, later_in_round, read_rounds
from bayesbandit.tables.table import Table, repeated
from bayesbandit.transitions.moves import MoveLog, Moves, inverse_weights, tenure_stages


class Choices(NamedTuple):
    """A backtest scores every move that followed a choice, even a certain one."""

    moves: Moves  # whose rounds count as the fitted ones' do
    chance: np.ndarray | None  # [move]: of its action, as logged
    waited: np.ndarray  # [move]: the rounds since the arm was acted on, or infinity
    today: int
    source: np.ndarray  # [move]: its row's position in the table


@dataclasses.dataclass(frozen=True, kw_only=True)
class RestlessLog(MoveLog):
    """To the moves, this adds what a list and its advice need."""

    rows: int
    unseen: np.ndarray  # [arm]: the rounds from its last row to the log's
    usual: float | None  # arms acted on in an average round
    rules: Programme
    choices: Choices | None


@dataclasses.dataclass(frozen=True)
class _Rows:
    """These are the log's columns as codes, which are -1 where a value is missing."""

    arm: np.ndarray
    state: np.ndarray
    action: np.ndarray
    reached: np.ndarray  # the next state
    rounds: Rounds | None  # a log with next states needs no times

    @property
    def time(self) -> np.ndarray:
        """Give each row's round. With no times, give rounds in which no row follows another."""
        return 2 * np.arange(len(self.arm)) if self.rounds is None else self.rounds.round

    @property
    def round(self) -> np.ndarray:
        """Give each row's round, which is 0 if there are no times."""
        return np.zeros(len(self.arm), int) if self.rounds is None else self.rounds.round


def standardised(matrix: np.ndarray, scaling: Mapping[str, Any]) -> np.ndarray:
    """Standardise covariates as a fit did. Missing values get the population's mean."""
    return np.nan_to_num((matrix - np.array(scaling["centre"])) / np.array(scaling["spread"]))


def _arm_covariates(
    table: Table, arm: np.ndarray, order: np.ndarray
) -> tuple[np.ndarray, dict[str, Any]]:
    """Give each arm's latest covariates, standardised, and how they were made."""
    matrix, recipes = read_covariates(table, cases=int(arm.max()) + 1)
    by_arm = pd.DataFrame(matrix[order]).groupby(arm[order])
    latest = by_arm.last().to_numpy(float)
    if changing := int((by_arm.max() > by_arm.min()).any(axis=1).sum()):
        table.notes.append(
            f"Covariates change over time for {changing:,} arms. The latest were used. One that "
            "follows the outcome, such as recent adherence, biases the fit: use its first value."
        )
    if missing := int(np.isnan(latest).any(1).sum()):
        table.notes.append(f"{missing:,} arms lack a covariate, and were given its average.")
    centre, spread = centre_and_spread(latest)
    scaling = {"recipes": recipes, "centre": centre.tolist(), "spread": spread.tolist()}
    return standardised(latest, scaling).astype(np.float32).astype(float), scaling


def _merge_visits(table: Table, rows: _Rows) -> np.ndarray:
    """Merge an arm's later visits in a round into its first row there, and mark the first rows."""
    arm, rounds = rows.arm, rows.rounds
    if rounds is None or not repeated([arm, rounds.round]).any():
        return np.ones(len(table), bool)
    fix = "the same arm and time, with another state or action. Keep one."
    # A pilot may end on states that await an action, which an agent's first rows then give.
    agents = agents_rows(table)
    awaits = (rows.action < 0) & ~agents & agents.any()
    keys = [arm, rounds.exact, awaits]
    repeats = table.repeats(keys, [rows.state, rows.action, rows.reached], fix)
    later = later_in_round(rounds, arm)
    if (merged := later & ~repeats).any():
        order = np.argsort(rounds.exact, kind="stable")
        for values, how in ((rows.state, "first"), (rows.action, "max"), (rows.reached, "last")):
            known = pd.Series(values[order]).where(values[order] >= 0)
            by_round = known.groupby([arm[order], rounds.round[order]])
            values[order] = by_round.transform(how).fillna(-1)
        table.notes.append(
            f"{merged.sum():,} visits fall in a round in which their arm had one already (the "
            f"first is row {table.row(merged.argmax())}). Such a round has the state first "
            "seen, and counts as acted on if any visit was. A shorter --period parts them."
        )
    return ~later


def _fill_next_states(table: Table, rows: _Rows, seen: np.ndarray) -> None:
    """Take each missing next state from the arm's row a round later, among those `seen`."""
    before, after, time = seen[:-1], seen[1:], rows.time
    same_arm = rows.arm[before] == rows.arm[after]
    follows = same_arm & (time[after] - time[before] == 1)
    stated, following = rows.reached[before], rows.state[after]
    if clashes := int((follows & (stated >= 0) & (stated != following)).sum()):
        table.notes.append(
            f"In {clashes:,} rows the next state is not the following row's state. "
            "The next state was used."
        )
    rows.reached[before] = np.where(follows & (stated < 0), following, stated)
    if rows.rounds is not None and (gaps := same_arm & (rows.reached[before] < 0)).any():
        table.notes.append(
            f"The log has {gaps.sum():,} gaps, where an arm skips a round (the first is after row "
            f"{table.row(before[gaps.argmax()])}). No transition was counted across them."
        )


def _chosen(
    table: Table, rows: _Rows, moved: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """Mark the moves that followed a choice, and those of them to fit. Give any propensities."""
    action = rows.action
    chosen = moved & ~unavailable(table, moved)
    table.leave_out(chosen & (action < 0), f"with a missing action in {table.used['action']!r}")
    chosen &= action >= 0
    chances = read_propensities(table, chosen)
    if chances is None:
        return chosen, chosen, None
    table.leave_out(chosen & np.isnan(chances), "with no propensity")
    chosen &= ~np.isnan(chances)
    table.notes += propensity_warning(chances[chosen], action[chosen] == 0, rows.time[chosen])
    # A certain choice has nothing to be compared with, so it goes, unless the rest lack an action.
    rarer = np.bincount(action[chosen & (chances < 1)], minlength=2).min()
    needed = rarer < min(20, chosen.sum() / 20)
    return chosen, certain_choices(table, chosen, chances, needed), chances


def _no_transition(table: Table, rows: _Rows) -> InputError:
    """Say how to mend a log with no consecutive rounds."""
    problem = f"{table.name} has no transition: no arm is seen in two consecutive rounds."
    fix = "Each arm needs rows from several rounds, or a --next-state."
    if rows.rounds is not None and len(gaps := gaps_within(rows.rounds, rows.arm)):
        gap = float(np.median(gaps))
        gap = round(gap) if abs(gap - round(gap)) < 0.03 * gap else gap
        length = f"{gap:.10g}" if rows.rounds.step else times.as_period(gap)
        fix = f"If an arm's rows are usually one round apart, give --period {length}."
    return InputError(" ".join([problem, fix, *table.notes]))


def _moves(rows: _Rows, at: np.ndarray, first_round: int, joined: np.ndarray) -> Moves:
    """Give the moves from the rows `at`. Each arm `joined` in the round of its first row."""
    arm, round = rows.arm[at], rows.round[at]
    return Moves(
        arm,
        rows.state[at],
        rows.action[at],
        rows.reached[at],
        round=(round - first_round).astype(int),
        weight=np.ones(len(at)),
        tenure=tenure_stages(round - joined[arm], joined),
    )


def _waited(rows: _Rows, order: np.ndarray) -> np.ndarray:
    """Give each row's rounds since its arm was last acted on, or infinity."""
    arm = rows.arm[order]
    calls = pd.Series(np.where(rows.action == 1, rows.time, np.nan)[order], order)
    last_call = calls.groupby(arm).ffill().groupby(arm).shift()
    return rows.time - last_call.sort_index().fillna(-np.inf).to_numpy()


def _note_layout(table: Table, rows: _Rows) -> None:
    """An agent's first round follows the last that has actions, and it writes each action as the
    log most often does."""
    cells = table.column("action")
    usual = [[code, *cells[rows.action == code].astype(object).mode()[:1]] for code in (0, 1)]
    ahead = int(rows.round[rows.action >= 0].max(initial=0) + 1 - rows.round.max())
    labels = {"action": [pair for pair in usual if len(pair) == 2]}
    note_layout(table, rows.rounds, ahead=ahead, labels=labels)


def read_log(
    table: Table,
    state_reward: Mapping[Any, float] | None,
    active: Any,
    absorbing: Any = None,
    choices: bool = False,
    minimise: bool = False,
) -> RestlessLog:
    """Read and check a log. With `choices`, keep what a backtest needs as well."""
    arm, arms = table.labels("arm")
    limits.check_size("The number of arms", len(arms), limits.ARMS, "Fit them in groups.")
    has_next = table.has("next_state")
    roles = ["state", "next_state"] if has_next else ["state"]
    columns = [table.labels(role, blank=True) for role in roles]
    states, rewards = read_states(table, columns, state_reward)
    if minimise:
        states, rewards = ordered_states(dict(zip(states, 0 - rewards, strict=True)))
    check_cells(len(arms), len(states))
    state = state_codes(columns[0], states)
    reached = state_codes(columns[1], states) if has_next else np.full(len(table), -1)
    actions, action = read_actions(table, active)
    rounds = read_rounds(table) if table.has("time") or not has_next else None
    rows = _Rows(arm, state, action, reached, rounds)
    _note_layout(table, rows)

    # Keep one row for each arm and round, and join it to the next.
    single = _merge_visits(table, rows)
    table.leave_out(single & (state < 0), f"with a missing state in {table.used['state']!r}")
    usable = single & (state >= 0)
    order = np.lexsort([rows.time, arm])
    seen = order[usable[order]]
    _fill_next_states(table, rows, seen)
    last = seen[np.diff(arm[seen], append=-1) != 0]
    current = np.full(len(arms), -1)
    current[arm[last]] = np.where(reached >= 0, reached, state)[last]

    # Nobody moves from an absorbing state, and a round that is missing after one is no loss.
    moved = usable & (reached >= 0)
    early = rows.round < rows.round.max()
    stops = current[arm[last[early[last]]]]
    named = find_states(absorbing, states)
    absorbs = find_absorbing(table, states, named, state[moved], reached[moved], stops)
    could_move = seen[early[seen] & ~absorbs[state[seen]]]
    table.notes += missing_by_state(states, state[could_move], reached[could_move] < 0)
    chosen, fitted, chances = _chosen(table, rows, moved & ~absorbs[state])
    if (action < 0).all():
        raise InputError(f"Column {table.used['action']!r} is empty. Fill in the actions.")
    if not fitted.any():
        raise _no_transition(table, rows)

    joined, left = pd.Series(rows.round).groupby(arm).agg(["min", "max"]).to_numpy().T
    first_round = rows.round[fitted].min()
    at = order[fitted[order]]
    moves = _moves(rows, at, first_round, joined)
    if chances is not None:
        moves = moves._replace(weight=inverse_weights(moves, chances[at]))

    decided = single & (action >= 0)
    usual = None if rounds is None else action[decided].sum() / len(np.unique(rows.round[decided]))
    for_backtest = None
    if choices:
        at = order[chosen[order]]
        for_backtest = Choices(
            _moves(rows, at, first_round, joined),
            chance=None if chances is None else chances[at],
            waited=_waited(rows, order)[at],
            today=int(rows.time[decided].max() + 1 - rows.time[fitted].min()),
            source=at,
        )
    covariates, scaling = _arm_covariates(table, arm, order)
    return RestlessLog(
        arms=arms,
        states=states,
        actions=actions,
        rewards=rewards,
        absorbing=absorbs,
        moves=moves,
        counts=moves.counts(len(arms), len(states)),
        current=current,
        tenure=tenure_stages(left.max() - joined, joined),
        covariates=covariates,
        scaling=scaling,
        randomised=chances is not None,
        rows=len(seen),
        unseen=left.max() - left,
        usual=usual,
        rules=read_programme(table, arm, rounds, action, order),
        choices=for_backtest,
    )
