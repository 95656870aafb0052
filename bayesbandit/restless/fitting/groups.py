"""The further groups that ArviZ reads. Their points are a random sample of the log's moves."""

import functools
from typing import Any

import jax
import numpy as np
import xarray as xr

from bayesbandit.core.precision import float64
from bayesbandit.core.usercode import load_function
from bayesbandit.inference.density import seeded
from bayesbandit.inference.fit import posterior_dataset
from bayesbandit.inference.sampling import CHAINS, DRAWS
from bayesbandit.inference.steering import Hint
from bayesbandit.restless.fitting import checks, model
from bayesbandit.restless.fitting.log import RestlessLog
from bayesbandit.restless.fitting.own_prior import call_prior
from bayesbandit.restless.fitting.posterior import ArmPosterior
from bayesbandit.restless.fitting.sampled import MOVE, Sampled, coordinates

_POINTS, _CELLS = 300, 30_000  # at most; and of their arms' transitions


@functools.partial(jax.jit, static_argnames="prior")
def _populations(prior: model.PopulationPrior, seed: int) -> Any:
    keys = jax.random.split(jax.random.key(seed), DRAWS)
    return jax.vmap(lambda key: seeded(prior, key, Hint()))(keys)


@float64
def _prior(
    log: RestlessLog, found: Sampled, helps: bool, arms: np.ndarray, seed: int
) -> np.ndarray:
    """[draw, arm, state, action, next_state]"""
    if found.code is not None:
        own = load_function(found.code, "prior")

        def draw(key: Any) -> Any:
            return jax.numpy.asarray(seeded(call_prior, key, own, log.rewards, covariates))[arms]

        covariates = jax.numpy.asarray(log.covariates)
        return np.asarray(jax.lax.map(draw, jax.random.split(jax.random.key(seed), DRAWS)))
    blank = ArmPosterior(found.posterior, found.data, log.covariates[arms])
    if blank.pooled:
        prior = model.PopulationPrior(len(log.states), blank.design.shape[1], helps)
        blank.variables |= jax.device_get(_populations(prior, seed))._asdict()
    newcomers = blank.fitted + np.arange(len(arms))
    return blank.transitions(np.arange(DRAWS), newcomers, np.random.default_rng(seed), coming=False)


def arviz_groups(log: RestlessLog, found: Sampled, helps: bool, seed: int) -> dict[str, xr.Dataset]:
    rng, posterior = np.random.default_rng(0), ArmPosterior(found.posterior, found.data)
    most = int(np.clip(_CELLS // log.counts[0].size, 5, _POINTS))
    at = np.sort(rng.permutation(len(log.moves.arm))[:most])  # the same moves at any seed
    moves, rng = log.moves.where(at), np.random.default_rng(seed)
    chances = checks.predicted(posterior, log, at, np.arange(posterior.stored), rng)
    chances = chances.reshape(CHAINS, DRAWS, len(at), -1)
    arms, place = np.unique(moves.arm, return_inverse=True)
    prior = _prior(log, found, helps, arms, seed)[None]
    expected = prior[:, :, place, moves.state, moves.action]
    seen = np.log(chances[:, :, np.arange(len(at)), moves.reached] + 1e-300)
    contents = {
        "prior_predictive": checks.replicated(expected, log.rewards, rng),
        "posterior_predictive": checks.replicated(chances, log.rewards, rng),
        "log_likelihood": seen,
    }
    coords = coordinates(log) | {"move": at}
    groups = {
        name: posterior_dataset({"next_reward": (("move",), values.astype(np.float32))}, coords)
        for name, values in contents.items()
    }
    return groups | {
        "prior": posterior_dataset({"population": (MOVE, prior.mean(2))}, coords),
        "observed_data": xr.Dataset(
            {"next_reward": ("move", log.rewards[moves.reached])}, {"move": at}
        ),
    }
