"""Posteriors over curves that are cheap enough to update inside a rollout.

All take a `Tally`, and treat rewards as Gaussian with a known noise.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array
from scipy.special import ndtri

from bayesbandit.core import draws, linalg
from bayesbandit.core.protocol import record, static
from bayesbandit.core.refresh import Refresh
from bayesbandit.core.tally import Tally, start_tally
from bayesbandit.core.usercode import call_with
from bayesbandit.curves.forms import UnitPrior
from bayesbandit.curves.priors import LEVELS
from bayesbandit.inference.online import Belief, mcmc_belief

_BLOCK, _SPREADS = 16, 16
RANK = 6


class FittedPrior(NamedTuple):
    """A fit's posterior, to second order: mean + standard normals · basis."""

    mean: Array  # [arm, step]
    basis: Array  # [arm, RANK, step]


@record
class CurveKnown:
    """What a learner of curves may know in either family."""

    arms: int = static()
    rounds: int = static()
    noise: Any  # the standard deviation of a reward
    scale: Any = 1.0  # the size of a typical reward, which priors follow
    pilot: Tally | None = None
    fitted: FittedPrior | None = None
    # [arm, draw, RANK]: the fit's own draws, in place of those normals. NaN for a newcomer.
    fitted_draws: Any = None


def _variance(known: CurveKnown) -> Array:
    return jnp.maximum(known.noise, 1e-4 * known.scale) ** 2


class Levels(NamedTuple):
    weights: Array  # a draw of the typical level and of the features' weights
    expected: Array  # their posterior mean
    spread: Array  # a draw of the levels' spread between arms


def _levels(old: Levels, regressors: Array, information: Array, score: Array, key: Array) -> Levels:
    """A Gibbs step given each arm's form, with the levels integrated out. An arm's own data
    estimate its level as score/information."""
    estimate = score / jnp.maximum(information, 1e-100)
    quantiles = ndtri((np.arange(_SPREADS) + 0.5) / _SPREADS)
    spreads = jnp.exp(LEVELS[0] + LEVELS[1] * quantiles)
    inflation = 1 + information * spreads[:, None] ** 2
    misfit = information * (estimate - regressors @ old.weights) ** 2 / inflation
    fit = -(misfit + jnp.log(inflation.astype(jnp.float32))).sum(1) / 2
    spread = spreads[draws.categorical(draws.fold(key, 0), jnp.exp(fit - fit.max()))]
    weight = information / (1 + information * spread**2)
    precision = jnp.eye(regressors.shape[1]) + regressors.T @ (weight[:, None] * regressors)
    noise = draws.normal(draws.fold(key, 1), (1, len(precision)))
    expected, drawn = _gaussian(precision, regressors.T @ (weight * estimate), noise)
    return Levels(drawn[0], expected, spread)


def _gaussian(precision: Array, shift: Array, noise: Array) -> tuple[Array, Array]:
    """The mean precision⁻¹·shift, and a draw for each row of standard normal noise."""
    root = precision**-0.5 if len(precision) == 1 else linalg.inverse_root(precision)
    mean = root @ (shift @ root)
    return mean, mean + noise @ root.T


def builtin_belief(
    known: CurveKnown,
    prior: UnitPrior,
    steps: int,
    kernels: Array | None = None,
    features: Array | None = None,
) -> Belief:
    """By weighted prior draws of the form, with the level integrated out. Given `kernels`
    [arm, step], only their multiples are unknown."""
    grid, mixing, populations = map(jnp.asarray, prior.grid(steps))
    regressors = jnp.ones((known.arms, 1))
    if features is not None:
        regressors = jnp.hstack([regressors, features])

    def init(tally: Tally, key: Array) -> Levels:
        weights = draws.normal(key, regressors.shape[1:])
        return Levels(weights, 0 * weights, jnp.exp(jnp.asarray(LEVELS[0], float)))

    def sample(
        state: Levels, tally: Tally, round: Array, key: Array, count: int
    ) -> tuple[Levels, Array, Array]:
        weight = tally.count * known.scale**2 / _variance(known)
        total = tally.total * known.scale / _variance(known)
        pull = state.spread**-2
        centre, expected = regressors @ state.weights, regressors @ state.expected
        if kernels is None:
            precision, score = weight @ (grid**2).T + pull, total @ grid.T
            fit = (score + pull * centre[:, None]) ** 2 / precision / 2
            evidence = jnp.exp((fit - fit.max(1, keepdims=True)).astype(jnp.float32))
            evidence *= jax.lax.rsqrt(precision.astype(jnp.float32))
            chances, forms = _forms(evidence, mixing, populations, draws.fold(key, 0), count)
            mean = (chances * (score + pull * expected[:, None]) / precision) @ grid
            drawn = grid[forms]
        else:
            precision = (weight * kernels**2).sum(1) + pull
            level = ((total * kernels).sum(1) + pull * expected) / precision
            mean = level[:, None] * kernels
            drawn = jnp.broadcast_to(kernels, (count, *kernels.shape))
        information, score = (weight * drawn**2).sum(-1), (total * drawn).sum(-1)
        noise = draws.normal(draws.fold(key, 1), score.shape) * jnp.sqrt(information + pull)
        levels = (score + pull * centre + noise) / (information + pull)
        state = _levels(state, regressors, information[0], score[0], draws.fold(key, 2))
        return state, known.scale * mean, known.scale * levels[..., None] * drawn

    return Belief(init, sample)


def _forms(
    evidence: Array, mixing: Array, populations: Array, key: Array, count: int
) -> tuple[Array, Array]:
    """Each arm's posterior over the forms [arm, form], and joint draws of them [count, arm]."""
    mixing, arms = mixing.astype(evidence.dtype), jnp.arange(len(evidence))
    given = evidence @ mixing + 1e-30
    population = jax.nn.softmax(jnp.log(given).sum(0) + jnp.log(populations).astype(given.dtype))
    chances = evidence * ((population / given) @ mixing.T)
    drawn = mixing.T[draws.categorical(draws.fold(key, 0), population, (count,))]
    # A block, then a form within it: two short cumulative sums are quicker than one long one.
    evidence, drawn = evidence.reshape(len(arms), -1, _BLOCK), drawn.reshape(count, -1, _BLOCK)
    block = draws.categorical(draws.fold(key, 1), jnp.einsum("abf,cbf->cab", evidence, drawn))
    within = evidence[arms, block] * jnp.take_along_axis(drawn, block[..., None], 1)
    return chances, _BLOCK * block + draws.categorical(draws.fold(key, 2), within)


def fitted_belief(known: CurveKnown, prior: FittedPrior) -> Belief:
    """A fit's draws, which new data move and narrow as they would a Gaussian's."""

    def arm(mean: Array, basis: Array, tally: Tally, noise: Array) -> tuple[Array, Array]:
        precision = jnp.eye(RANK) + (basis * tally.count) @ basis.T / _variance(known)
        shift = basis @ (tally.total - tally.count * mean) / _variance(known)
        expected, drawn = _gaussian(precision, shift, noise)
        return mean + expected @ basis, mean + drawn @ basis

    def sample(
        state: tuple, tally: Tally, round: Array, key: Array, count: int
    ) -> tuple[tuple, Array, Array]:
        noise = draws.normal(key, (known.arms, count, RANK))
        if (own := known.fitted_draws) is not None:
            picked = draws.uniform(draws.fold(key, 1), (count,)) * own.shape[1]
            own = jnp.asarray(own)[:, picked.astype(int)]
            noise = jnp.where(jnp.isnan(own), noise, own)
        return state, *jax.vmap(arm, out_axes=(0, 1))(*prior, tally, noise)

    return Belief(lambda tally, key: (), sample)


@dataclasses.dataclass(frozen=True)
class TallyModel:
    """A user's prior with a learner's likelihood."""

    prior: Callable[..., Array]
    known: CurveKnown

    def __call__(self, tally: Tally) -> None:
        arms, steps = tally.count.shape
        curve = call_with(self.prior, arms=arms, steps=steps, scale=self.known.scale)
        misfit = tally.count * (numpyro.deterministic("_curve", curve) - tally.mean) ** 2
        numpyro.factor("_outcome", -misfit.sum() / _variance(self.known) / 2)


def choose_belief(
    known: CurveKnown,
    steps: int,
    builtin: Callable[[], Belief],
    model: Callable[..., Array] | None,
    refresh: Refresh,
) -> tuple[Belief, Tally]:
    """The posterior to use, and the tally to start from: a fitted prior holds the pilot already."""
    tally = start_tally(known.pilot, known.arms, steps)
    if model is not None:
        return mcmc_belief(TallyModel(model, known), "_curve", refresh), tally
    if known.fitted is not None:
        return fitted_belief(known, known.fitted), start_tally(None, known.arms, steps)
    return builtin(), tally


def usual_refresh(known: CurveKnown, refresh: Refresh) -> Refresh:
    """From a fit, a learner draws afresh in every round, as `next` does."""
    return 1 if refresh is None and known.fitted is not None else refresh
