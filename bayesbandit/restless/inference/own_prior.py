"""A user's prior over transitions, and the likelihood that the library attaches to it."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro
import pandas as pd
from jax import Array

from bayesbandit.core import limits
from bayesbandit.core.fingerprint import Code
from bayesbandit.core.precision import float64
from bayesbandit.core.usercode import call_with, load_function
from bayesbandit.inference import sampling
from bayesbandit.inference.density import evaluate, prior_points, try_prior
from bayesbandit.inference.user_priors import COLUMNS
from bayesbandit.restless.planning.whittle import refuse_improper


class Counts(NamedTuple):
    counts: Any  # [arm, state, action, next_state]
    rewards: Any
    covariates: Any


def call_prior(prior: Callable[..., Array], rewards: Any, covariates: Any) -> Array:
    arms, states = len(covariates), len(rewards)
    return call_with(prior, arms=arms, states=states, rewards=rewards, covariates=covariates)


@dataclasses.dataclass(frozen=True)
class FullModel:
    """Any prior, with the multinomial likelihood of each arm's counts."""

    prior: Callable[..., Array]

    def __call__(self, data: Counts) -> None:
        drawn = jnp.asarray(call_prior(self.prior, data.rewards, data.covariates))
        numpyro.deterministic("_transitions", drawn)
        numpyro.factor("_moves", (data.counts * jnp.log(jnp.maximum(drawn, 1e-300))).sum())


@float64
def check_prior(code: Code, rewards: np.ndarray, covariates: np.ndarray) -> Callable[..., Array]:
    prior, shape = load_function(code, "prior"), (len(covariates), len(rewards), 2, len(rewards))
    fix = "Use a built-in prior, which samples only the population."
    limits.check_size(
        "With --model, arms × states × 2 × states", math.prod(shape), limits.SAMPLED_CELLS, fix
    )
    drawn = try_prior(
        lambda: call_prior(prior, jnp.asarray(rewards), jnp.asarray(covariates)),
        shape,
        "arm, state, action, next_state",
    )
    refuse_improper(drawn, "The prior must return transitions. ")
    return prior


def sample_own(code: Code, evidence: Counts, seed: int) -> sampling.Samples:
    full = FullModel(check_prior(code, evidence.rewards, evidence.covariates))
    first = sampling.run_chains(full, evidence, seed, sampling.Effort(0.9, 2), standard=False)
    return sampling.retry(first, full, evidence, seed, standard=False)


@float64
def draw_own(code: Code, evidence: Counts, seed: int, chains: int) -> dict[str, np.ndarray]:
    """Draw the sites [chain, draw, ...] before the data count."""
    full = FullModel(check_prior(code, evidence.rewards, evidence.covariates))
    points = prior_points(full, evidence, seed, chains * sampling.DRAWS)
    return evaluate(full, evidence, points.reshape(chains, sampling.DRAWS, -1))[1]


def own_table(drawn: dict[str, np.ndarray]) -> pd.DataFrame:
    rows = [
        (name, "as in your model", *np.quantile(each, [0.05, 0.95]), "your model")
        for name, each in drawn.items()
        if not name.startswith("_")
    ]
    return pd.DataFrame(rows, columns=COLUMNS)
