"""A user's prior over transitions, and the likelihood that the library attaches to it."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro
import pandas as pd
import xarray as xr
from jax import Array
from numpyro import handlers

from bayesbandit.core import limits
from bayesbandit.core.fingerprint import Code
from bayesbandit.core.precision import float64
from bayesbandit.core.usercode import call_with, load_function
from bayesbandit.inference import sampling
from bayesbandit.inference.density import evaluate, prior_points, try_prior
from bayesbandit.inference.user_priors import COLUMNS
from bayesbandit.results.fit import posterior_dataset
from bayesbandit.transitions.fitting.prior import (
    MOVE,
    Inference,
    TransitionPrior,
    coordinates,
    observe_moves,
    without_moves,
)
from bayesbandit.transitions.matrices import refuse_improper
from bayesbandit.transitions.moves import MoveLog
from bayesbandit.transitions.posterior import Datasets


class Counts(NamedTuple):
    """These are the data of a `FullModel`."""

    counts: Any  # [arm, state, action, next_state]
    rewards: Any
    covariates: Any


def _call(prior: Callable[..., Array], rewards: Any, covariates: Any) -> Array:
    arms, states = len(covariates), len(rewards)
    rewards, covariates = jnp.asarray(rewards), jnp.asarray(covariates)
    return call_with(prior, arms=arms, states=states, rewards=rewards, covariates=covariates)


@dataclasses.dataclass(frozen=True)
class FullModel:
    """This joins any prior to the multinomial likelihood of each arm's counts."""

    prior: Callable[..., Array]

    def __call__(self, data: Counts) -> None:
        drawn = jnp.asarray(_call(self.prior, data.rewards, data.covariates))
        numpyro.deterministic("_transitions", drawn)
        numpyro.factor("_moves", (data.counts * jnp.log(jnp.maximum(drawn, 1e-300))).sum())


@float64
def check_prior(code: Code, rewards: np.ndarray, covariates: np.ndarray) -> Callable[..., Array]:
    """Load a user's prior, and check that it returns transitions for these arms."""
    prior = load_function(code, "prior")
    shape = len(covariates), len(rewards), 2, len(rewards)
    what = "With --model, arms × states × 2 × states"
    fix = "Use a built-in prior, which samples only the population."
    limits.check_size(what, math.prod(shape), limits.SAMPLED_CELLS, fix)
    axes = "arm, state, action, next_state"
    drawn = try_prior(lambda: _call(prior, rewards, covariates), shape, axes)
    refuse_improper(drawn, "The prior must return transitions. ")
    return prior


@float64
def _draw_prior(model: FullModel, counts: Counts, seed: int, chains: int) -> dict[str, np.ndarray]:
    """Draw the sites [chain, draw, ...] before the data count."""
    points = prior_points(model, counts, seed, chains * sampling.DRAWS)
    return evaluate(model, counts, points.reshape(chains, sampling.DRAWS, -1))[1]


def _prior_table(drawn: dict[str, np.ndarray]) -> pd.DataFrame:
    rows = [
        (name, "as in your model", *np.quantile(each, [0.05, 0.95]), "your model")
        for name, each in drawn.items()
        if not name.startswith("_")
    ]
    return pd.DataFrame(rows, columns=COLUMNS)


@dataclasses.dataclass(frozen=True)
class OwnPrior(TransitionPrior):
    kind = "custom"
    code: Code

    def model(self, log: MoveLog, prior_only: bool) -> Callable[[], None]:
        prior = check_prior(self.code, log.rewards, log.covariates)

        def model() -> None:
            with handlers.scope(prefix="prior", divider="_"):
                matrices = _call(prior, log.rewards, log.covariates)
            observe_moves(matrices, log, prior_only)

        return model

    def sample(self, log: MoveLog, data: xr.Dataset, seed: int, prior_only: bool) -> Inference:
        """Sample every arm's matrices, and store them."""

        def stored(sites: dict[str, np.ndarray]) -> xr.Dataset:
            variables: dict[str, tuple] = {"transitions": (("arm", *MOVE), sites["_transitions"])}
            for name, values in sites.items():
                if not name.startswith("_"):  # the user's own, under a name that cannot clash
                    variables["prior_" + name.replace("/", "_")] = None, values
            return posterior_dataset(variables, coordinates(log))

        model = FullModel(check_prior(self.code, log.rewards, log.covariates))
        weighted = log.moves.counts(len(log.arms), len(log.states), log.moves.weight)
        counts = Counts(weighted, log.rewards, log.covariates)
        drawn = _draw_prior(model, counts, seed, sampling.CHAINS if prior_only else 1)
        prior, table = Datasets(stored(drawn), without_moves(data)), _prior_table(drawn)
        if prior_only:
            return Inference(prior, prior.first_chain(), table)
        samples = sampling.sample_any_model(model, counts, seed)
        return Inference(Datasets(stored(samples.sites), data), prior, table, samples)
