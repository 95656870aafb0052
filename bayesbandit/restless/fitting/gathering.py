"""A log's moves as the arrays that the population's likelihood is compiled for."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesbandit.restless.fitting import likelihood
from bayesbandit.restless.fitting.drift import DriftPrior, Waves
from bayesbandit.restless.fitting.effects import Sites
from bayesbandit.restless.fitting.likelihood import Trials
from bayesbandit.restless.fitting.model import as_splits, with_intercept
from bayesbandit.restless.fitting.moves import Moves

SMALL = 1_024  # arms, up to which compiling takes longer than computing


class Basis(NamedTuple):
    """What defines the terms."""

    noise: Any  # [spread]: the variance that hides it
    waves: Waves


class Data(NamedTuple):
    """Padded with arms and moves that weigh nothing."""

    design: Any  # [arm, feature]
    cell: Any  # [move]: its place in [action, state, next_state, arm]
    when: Any  # [move]: its place in [period, state]
    tenure: Any  # [move]
    weight: Any  # [move]
    trials: Trials
    sites: Sites  # of the log-odds with their mean shift, so that they hold as the shifts move
    basis: Basis


def _padded(rows: np.ndarray, least: int) -> np.ndarray:
    """To one of a few lengths, so that next week's log rarely compiles anything."""
    growth = 4 if len(rows) <= SMALL else 2**0.25
    size = round(growth ** np.ceil(np.log(len(rows)) / np.log(growth) - 1e-9))
    return np.pad(rows, [(0, max(size, least, len(rows)) - len(rows))] + [(0, 0)] * (rows.ndim - 1))


def gather(moves: Moves, covariates: np.ndarray, drift: DriftPrior) -> Data:
    states = drift.states
    design = _padded(with_intercept(covariates), 64)
    shape = (2, states, states, len(design))
    cell = np.ravel_multi_index((moves.action, moves.state, moves.reached, moves.arm), shape)
    keys = [cell, moves.period * states + moves.state, moves.tenure]
    sums = pd.Series(moves.weight).groupby(keys).sum()
    trials = Trials(*as_splits(np.bincount(cell, moves.weight, np.prod(shape)).reshape(shape)))
    sites = likelihood.first_sites(trials)
    both, acting = (
        float(each.sum()) / len(covariates) + 1e-9 for each in (sites.precision, sites.precision[1])
    )
    splits = states * (states - 1)
    noise = 0.1 + np.minimum(
        [1 / both, 1 / both, splits / both, 1 / acting, splits / acting, 1 / acting], 4
    )
    columns = (
        *(sums.index.get_level_values(level).to_numpy() for level in range(3)),
        sums.to_numpy(),
    )
    cell, when, tenure, weight = (_padded(each, 16 * len(design)) for each in columns)
    return Data(design, cell, when, tenure, weight, trials, sites, Basis(noise, drift.waves(moves)))
