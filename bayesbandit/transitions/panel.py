"""Turning a log's moves into the `Panel` that the model of transitions is given."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg, special

from bayesbandit.models.drift import wave_shapes
from bayesbandit.models.panel import RECORD, Choice, Layout, Panel, Parts
from bayesbandit.models.splits import FEW_STATES, splits_of
from bayesbandit.transitions.log_odds import HELP
from bayesbandit.transitions.moves import PERIODS, TENURES, Moves, kept_to_one_action

_FIRST_BANDS = 4  # the most groups of states among which a first state is modelled


class Record(NamedTuple):
    """These features [move] describe what staff could see before each move."""

    intercept: np.ndarray
    round: np.ndarray  # the log-odds of a call in that round, centred
    state: np.ndarray  # the same in that state
    reward: np.ndarray  # the state's, centred and scaled
    last_call: np.ndarray  # whether the arm's last move was a call, less the chance of that
    earlier_calls: np.ndarray  # the mean of that over its earlier moves
    earlier_rewards: np.ndarray
    spell: np.ndarray  # the log of how long it has been in this state, centred
    spell_by_reward: np.ndarray

    @property
    def without_history(self) -> tuple[np.ndarray, ...]:
        return self.intercept, self.round, self.state, self.reward


def call_record(moves: Moves, rewards: np.ndarray) -> Record:
    row, first = np.arange(len(moves.arm)), moves.first
    new_spell = first | (np.diff(moves.state, prepend=-1) != 0)
    earlier_moves = row - np.maximum.accumulate(np.where(first, row, 0))
    spell = np.log1p(row - np.maximum.accumulate(np.where(new_spell, row, 0)))

    def log_odds_of_a_call(group: np.ndarray) -> np.ndarray:
        calls, size = np.bincount(group, moves.action), np.bincount(group)
        return special.logit((calls + 0.5) / (size + 1))[group]

    def mean_so_far(values: np.ndarray) -> np.ndarray:
        """Average an arm's earlier values, and two zeros that shrink a short record."""
        earlier = pd.Series(values).groupby(moves.arm).cumsum().to_numpy() - values
        return earlier / (earlier_moves + 2)

    by_round, by_state = log_odds_of_a_call(moves.round), log_odds_of_a_call(moves.state)
    reward = (rewards[moves.state] - rewards[moves.state].mean()) / np.ptp(rewards)
    unexpected_call = moves.action - special.expit(by_round)
    return Record(
        intercept=np.ones(len(row)),
        round=by_round - by_round.mean(),
        state=by_state - by_state.mean(),
        reward=reward,
        last_call=np.where(first, 0, np.roll(unexpected_call, 1)),
        earlier_calls=2 * mean_so_far(unexpected_call),
        earlier_rewards=2 * mean_so_far(reward),
        spell=spell - spell.mean(),
        spell_by_reward=spell * reward,
    )


def as_choice(arm: np.ndarray, features: list[np.ndarray], outcome: np.ndarray) -> Choice:
    """Make the rows of a regression. Features that it lacks are 0."""
    record = np.zeros((len(arm), RECORD), np.float32)
    for at, feature in enumerate(features):
        record[:, at] = feature
    return Choice(arm, record, outcome.astype(np.int8))


def _first_states(arm: np.ndarray, state: np.ndarray) -> Choice:
    """Ask of each first state the same questions as of a move: is it above the worst, and if so,
    above the next? Many states are grouped by their quartiles."""
    edges = np.unique(state)[:-1]
    if len(edges) >= _FIRST_BANDS:
        quartiles = np.quantile(state, np.arange(1, _FIRST_BANDS) / _FIRST_BANDS, method="lower")
        edges = np.intersect1d(edges, quartiles)
    band = np.searchsorted(edges, state)
    row, asked = np.nonzero(band[:, None] >= np.arange(len(edges)))
    return as_choice(arm[row], [asked == at for at in range(len(edges))], band[row] > asked)


def _choices(moves: Moves, rewards: np.ndarray, model_calls: bool) -> tuple[Choice, ...]:
    """Make the rows of the CHOICES. A first call has a regression of its own, as it answers to a
    record that the log lacks."""
    first, record = moves.first, call_record(moves, rewards)
    good = rewards[moves.state] > rewards[moves.state].mean()

    def calls_among(rows: np.ndarray, features: tuple[np.ndarray, ...]) -> Choice:
        rows = rows & model_calls
        intercept, *others = (feature[rows] for feature in features)
        # A feature that is constant among these rows would only repeat the intercept.
        varying = [each if (each != each[:1]).any() else 0 * each for each in others]
        return as_choice(moves.arm[rows], [intercept, *varying], moves.action[rows])

    return (
        _first_states(moves.arm[first], moves.state[first]),
        calls_among(first, record.without_history),
        calls_among(~first & ~good, record),
        calls_among(~first & good, record),
    )


def _contrasts(moves: Moves, states: int) -> np.ndarray:
    """Choose the basis of `effect_by_state`.

    Its prior is the same in any orthonormal basis. In this one the log informs each coordinate
    about independently of the others, which helps the sampler.
    """
    splits = splits_of(states, states > FEW_STATES)
    cell = np.ravel_multi_index((moves.action, moves.state, moves.reached), (2, states, states))
    totals = np.bincount(cell, minlength=2 * states**2).reshape(2, states, states, 1)
    trials, _ = splits.tally(totals)
    information = np.bincount(splits.step, trials.min(0)[:, 0])  # from the rarer action's trials
    basis = linalg.helmert(splits.steps).T
    return basis @ np.linalg.eigh(basis.T @ (information[:, None] * basis))[1]


def build_panel(
    moves: Moves,
    covariates: np.ndarray,
    rewards: np.ndarray,
    *,
    absorbing: np.ndarray | None = None,
    tenure_now: np.ndarray | None = None,
    acting_helps: bool = False,
    randomised: bool = False,
    solves_for_effect: bool = False,
    earlier: Parts | None = None,
) -> Panel:
    """Make the model's data.

    Calls are not modelled if they were `randomised` with logged chances. Nor are they where people
    kept to one action, since such a log cannot tell a group's habits from the effect.
    """
    arms, states, period = len(covariates), len(rewards), moves.period
    room = 26 if period.max() < 26 else PERIODS  # so that next week's log compiles nothing
    by_period, by_tenure = wave_shapes(period, moves.action, moves.tenure, room, len(TENURES))
    layout = Layout(
        states=states,
        covariates=covariates.shape[1],
        solves_for_effect=solves_for_effect,
        has_earlier=earlier is not None,
        rewards=np.asarray(rewards, float),
        visits=np.bincount(moves.state, minlength=states) / len(moves.state),
        contrasts=_contrasts(moves, states),
        expected_lift=np.float64(HELP if acting_helps else 0),
        periods=np.int64(period.max() + 1),
        by_period=by_period,
        by_tenure=by_tenure,
    )
    parallel_groups = kept_to_one_action(moves)
    return Panel(
        layout,
        covariates,
        arm=moves.arm,
        state=moves.state,
        action=moves.action,
        next_state=moves.reached,
        period=period,
        tenure=moves.tenure,
        weight=moves.weight,
        tenure_now=np.zeros(arms, int) if tenure_now is None else tenure_now,
        choices=_choices(moves, rewards, model_calls=not (randomised or parallel_groups)),
        absorbing=absorbing,
        earlier=earlier or Parts.unknown(arms),
        parallel_groups=parallel_groups,
    )
