"""What every kind of prior over transitions does for a fit.

There are three kinds: the default in `hierarchical.py`, and those of `independent.py` and
`own_prior.py`.
"""

import abc
from collections.abc import Callable, Sequence
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro
import pandas as pd
import xarray as xr
from jax import Array
from numpyro import handlers
from numpyro.distributions import Categorical

from bayesbandit.inference.sampling import Samples
from bayesbandit.models.transitions import absorbed
from bayesbandit.results.doubts import Doubt
from bayesbandit.results.fit import Fit
from bayesbandit.transitions.moves import MoveLog
from bayesbandit.transitions.posterior import Datasets

MOVE = ("state", "action", "next_state")  # the dimensions of one arm's matrices


class Inference(NamedTuple):
    """This is the result of sampling a log under some prior."""

    draws: Datasets
    prior_draws: Datasets  # the same before the data count, as one chain
    priors: pd.DataFrame  # for `Fit.priors`
    samples: Samples | None = None  # None where the draws are exact
    log_prior: xr.Dataset | None = None
    doubts: Sequence[Doubt] = ()


class TransitionPrior(abc.ABC):
    kind: ClassVar[str]  # as a fit's settings name it
    earlier: Fit | None = None  # the fit that it starts from

    @abc.abstractmethod
    def model(self, log: MoveLog, prior_only: bool) -> Callable[[], None]:
        """Give the NumPyro model of this log, as a function of no arguments."""

    @abc.abstractmethod
    def sample(self, log: MoveLog, data: xr.Dataset, seed: int, prior_only: bool) -> Inference:
        """Draw from that model's posterior. `data` is the log's `constant_data`."""


def observe_moves(matrices: Array, log: MoveLog, prior_only: bool) -> None:
    """Finish a model whose prior draws every arm's matrices, the same in every round."""
    matrices = numpyro.deterministic("transitions", absorbed(jnp.asarray(matrices), log.absorbing))
    if prior_only:
        return
    moves = log.moves
    with numpyro.plate("move", len(moves.arm)), handlers.scale(scale=moves.weight):
        chances = matrices[moves.arm, moves.state, moves.action]
        numpyro.sample("next_state", Categorical(chances), obs=moves.reached)


def coordinates(log: MoveLog) -> dict[str, np.ndarray]:
    labels = {"arm": log.arms, "state": log.states, "action": log.actions, "next_state": log.states}
    return {name: np.array(each, object) for name, each in labels.items()}


def constant_data(log: MoveLog, discount: float) -> xr.Dataset:
    """Give what every fit stores of its log."""
    data = {
        "count": (("arm", *MOVE), log.counts),
        "covariates": (("arm", "covariate"), log.covariates),
        "current": ("arm", log.current),
        "reward": ("state", log.rewards),
        "absorbing": ("state", log.absorbing),
        "discount": discount,
    }
    return xr.Dataset(data, coordinates(log))


def without_moves(data: xr.Dataset) -> xr.Dataset:
    return data.assign(count=0 * data["count"])
