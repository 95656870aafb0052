"""A restless log as the `Panel` that the model of transitions is given."""

import numpy as np
import pandas as pd
from scipy import linalg, special

from bayesbandit.models.drift import wave_shapes
from bayesbandit.models.panel import PARTS, RECORD, Choice, Layout, Panel, Parts
from bayesbandit.models.splits import FEW_STATES, splits_of
from bayesbandit.transitions.log_odds import HELP
from bayesbandit.transitions.moves import PERIODS, TENURES, Moves, kept_to_one_action

EARLIER_CALLS, EARLIER_STATES = 5, 6  # the features of `call_records` that average those
_FIRST_BANDS = 4  # the most groups of states among which a first state is modelled


def unknown_parts(arms: int) -> Parts:
    return Parts(np.zeros((len(PARTS), arms)), np.ones((len(PARTS), arms)))


def as_choice(arm: np.ndarray, features: list[np.ndarray], outcome: np.ndarray) -> Choice:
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


def _log_odds_of_a_call(moves: Moves, group: np.ndarray) -> np.ndarray:
    """[move]: from the share of its group's moves that were calls."""
    calls, size = np.bincount(group, moves.action), np.bincount(group)
    return special.logit((calls + 0.5) / (size + 1))[group]


def call_records(moves: Moves, rewards: np.ndarray) -> list[np.ndarray]:
    """Describe what staff could see before each move, as features [move]. The first four are of the
    round and the state, and the rest of the arm's earlier rows."""
    worth = (rewards[moves.state] - rewards[moves.state].mean()) / np.ptp(rewards)
    by_round, by_state = (_log_odds_of_a_call(moves, each) for each in (moves.round, moves.state))
    first, row = np.diff(moves.arm, prepend=-1) != 0, np.arange(len(moves.arm))
    began = np.maximum.accumulate(np.where(first, row, 0))
    entered = np.maximum.accumulate(
        np.where(first | (np.diff(moves.state, prepend=-1) != 0), row, 0)
    )

    def mean_so_far(values: np.ndarray) -> np.ndarray:
        return (pd.Series(values).groupby(moves.arm).cumsum().to_numpy() - values) / (
            row - began + 2
        )

    unexpected, stay = moves.action - special.expit(by_round), np.log1p(row - entered)
    return [
        np.ones(len(row)),
        by_round - by_round.mean(),
        by_state - by_state.mean(),
        worth,
        np.roll(unexpected, 1) * ~first,
        2 * mean_so_far(unexpected),
        2 * mean_so_far(worth),
        stay - stay.mean(),
        stay * worth,
    ]


def _choices(moves: Moves, rewards: np.ndarray, calls: bool) -> tuple[Choice, ...]:
    """A first call has a regression of its own, as it answers to a record that the log lacks."""
    first, records = np.diff(moves.arm, prepend=-1) != 0, call_records(moves, rewards)
    good = rewards[moves.state] > rewards[moves.state].mean()

    def calls_among(rows: np.ndarray, features: list[np.ndarray]) -> Choice:
        rows = rows & calls
        varying = [each[rows] * (each[rows] != each[rows][:1]).any() for each in features[1:]]
        return as_choice(moves.arm[rows], [features[0][rows], *varying], moves.action[rows])

    return (
        _first_states(moves.arm[first], moves.state[first]),
        calls_among(first, records[:4]),
        calls_among(~first & ~good, records),
        calls_among(~first & good, records),
    )


def _contrasts(moves: Moves, states: int) -> np.ndarray:
    """The prior is the same in any orthonormal basis. In this one the log informs each coordinate
    about independently of the others, which helps the sampler."""
    splits = splits_of(states, states > FEW_STATES)
    cell = np.ravel_multi_index((moves.action, moves.state, moves.reached), (2, states, states))
    totals = np.bincount(cell, minlength=2 * states**2).reshape(2, states, states, 1)
    fewer = np.bincount(splits.step, splits.tally(totals)[0].min(0)[:, 0])
    basis = linalg.helmert(len(fewer)).T
    return basis @ np.linalg.eigh(basis.T @ (fewer[:, None] * basis))[1]


def bind(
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
    """Calls are not modelled if they were `randomised` with logged chances. Nor are they where
    people kept to one action, since such a log cannot tell a group's habits from the effect."""
    (arms, features), states, period = covariates.shape, len(rewards), moves.period
    room = 26 if period.max() < 26 else PERIODS  # so that next week's log compiles nothing
    by_period, by_tenure = wave_shapes(period, moves.action, moves.tenure, room, len(TENURES))
    layout = Layout(
        states=states,
        covariates=features,
        solves_for_effect=solves_for_effect,
        has_earlier=earlier is not None,
        rewards=np.asarray(rewards, float),
        visits=np.bincount(moves.state, minlength=states) / len(moves.state),
        contrasts=_contrasts(moves, states),
        expected_lift=np.float64(HELP * acting_helps),
        periods=np.int64(period.max() + 1),
        by_period=by_period,
        by_tenure=by_tenure,
    )
    in_groups = kept_to_one_action(moves)
    return Panel(
        layout,
        covariates,
        *moves[:4],
        period=period,
        tenure=moves.tenure,
        weight=moves.weight,
        tenure_now=np.zeros(arms, int) if tenure_now is None else tenure_now,
        choices=_choices(moves, rewards, calls=not (randomised or in_groups)),
        absorbing=absorbing,
        earlier=earlier or unknown_parts(arms),
        in_groups=in_groups,
    )
