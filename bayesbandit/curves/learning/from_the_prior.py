"""The posterior of curves under the fit's own prior, by a Gibbs sampler on a grid of curves.

An arm's curve is its level times one of the prior's unit curves, plus a little misfit at each step.
Given the unit curve the level is Gaussian, so it is integrated out, and the grid is weighed.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import ndtri

from bayesbandit.core import draws, linalg
from bayesbandit.curves.learning.knowledge import CurveKnown
from bayesbandit.curves.learning.rewards import Evidence
from bayesbandit.curves.learning.unit_prior import LEVELS, UnitPrior
from bayesbandit.decisions.posterior import Approximation

_BLOCK = 16  # unit curves, in the two stages of drawing one
_SPREADS = 16  # quantiles of the prior of the levels' spread
MISFITS = np.array([0.002, 0.005, 0.015, 0.04, 0.11])  # in scales; each is as likely


class Levels(NamedTuple):
    """The population of the arms' levels."""

    weights: Array  # a draw of the typical level and of the features' weights
    expected: Array  # their posterior mean
    spread: Array  # a draw of the levels' standard deviation between arms


class Misfit(NamedTuple):
    """How far each step strays from the unit curve. It lets the posterior reach any curve."""

    sd: Array

    @property
    def added_in(self) -> int:
        return 2  # the format version


class Gibbs(NamedTuple):
    levels: Levels
    misfit: Misfit


def gaussian(precision: Array, shift: Array, normals: Array) -> tuple[Array, Array]:
    """Give the mean precision⁻¹·shift, and a draw for each row of standard normals."""
    root = precision**-0.5 if len(precision) == 1 else linalg.inverse_root(precision)
    mean = root @ (shift @ root)
    return mean, mean + normals @ root.T


def _draw_sd(choices: Any, information: Array, squares: Array, key: Array) -> Array:
    """Draw the position of one of several equally likely standard deviations.

    The data are some estimates, with their information and their squared distances from 0.
    """
    inflation = 1 + information * choices[:, None] ** 2
    deviance = information * squares / inflation + jnp.log(inflation.astype(jnp.float32))
    log_likelihood = -deviance.sum(1) / 2
    return draws.categorical(key, jnp.exp(log_likelihood - log_likelihood.max()))


def level_spreads() -> Array:
    """Give equally likely values of the levels' standard deviation between arms, in scales."""
    return jnp.exp(LEVELS[0] + LEVELS[1] * ndtri((np.arange(_SPREADS) + 0.5) / _SPREADS))


def regressors_of(known: CurveKnown, features: Array | None) -> Array:
    """Give a column of ones, and then the arms' features."""
    ones = jnp.ones((known.arms, 1))
    return ones if features is None else jnp.hstack([ones, features])


def _draw_population(
    old: Levels, regressors: Array, information: Array, score: Array, key: Array
) -> Levels:
    """Take a Gibbs step given each arm's unit curve, with the levels integrated out."""
    estimate = score / jnp.maximum(information, 1e-100)  # of an arm's level, from its own data
    spreads = level_spreads()
    squares = (estimate - regressors @ old.weights) ** 2
    spread = spreads[_draw_sd(spreads, information, squares, draws.fold(key, 0))]
    weight = information / (1 + information * spread**2)
    precision = jnp.eye(regressors.shape[1]) + regressors.T @ (weight[:, None] * regressors)
    normals = draws.normal(draws.fold(key, 1), (1, len(precision)))
    expected, [drawn] = gaussian(precision, regressors.T @ (weight * estimate), normals)
    return Levels(drawn, expected, spread)


def _draw_misfit(information: Array, squares: Array, key: Array) -> Misfit:
    information, squares = (each.astype(jnp.float32).ravel() for each in (information, squares))
    which = _draw_sd(MISFITS.astype(np.float32), information, squares, key)
    return Misfit(jnp.asarray(MISFITS)[which])


def draw_from_grid(
    likelihood: Array, mixing: Array, population_odds: Array, key: Array, count: int
) -> tuple[Array, Array]:
    """Give each arm's posterior [arm, unit curve], and joint draws [draw, arm] of positions."""
    mixing, arms = mixing.astype(likelihood.dtype), jnp.arange(len(likelihood))
    by_population = likelihood @ mixing + 1e-30
    log_odds = jnp.log(by_population).sum(0) + jnp.log(population_odds).astype(likelihood.dtype)
    population = jax.nn.softmax(log_odds)
    chances = likelihood * ((population / by_population) @ mixing.T)
    prior = mixing.T[draws.categorical(draws.fold(key, 0), population, (count,))]
    # A block, then a curve within it: two short cumulative sums are quicker than one long one.
    likelihood, prior = likelihood.reshape(len(arms), -1, _BLOCK), prior.reshape(count, -1, _BLOCK)
    block = draws.categorical(draws.fold(key, 1), jnp.einsum("abf,cbf->cab", likelihood, prior))
    within = likelihood[arms, block] * jnp.take_along_axis(prior, block[..., None], 1)
    return chances, _BLOCK * block + draws.categorical(draws.fold(key, 2), within)


def from_the_prior(
    known: CurveKnown,
    prior: UnitPrior,
    steps: int,
    kernels: Array | None = None,
    features: Array | None = None,
) -> Approximation:
    """Given `kernels` [arm, step], they are the unit curves, and only the levels are unknown."""
    grid, mixing, population_odds = map(jnp.asarray, prior.grid(steps))
    regressors = regressors_of(known, features)

    def init(evidence: Evidence, key: Array) -> Gibbs:
        weights = draws.normal(key, regressors.shape[1:])
        levels = Levels(weights, 0 * weights, jnp.exp(jnp.asarray(LEVELS[0], float)))
        return Gibbs(levels, Misfit(jnp.asarray(MISFITS[1] * (kernels is None))))

    def sample(
        state: Gibbs, evidence: Evidence, round: Array, key: Array, count: int
    ) -> tuple[Gibbs, Array, Array]:
        population, misfit = state
        tally, noise, scale, base = evidence
        # Each cell's estimate and its information, in scales above the base.
        estimate = (tally.mean - base) / scale
        cell_information = tally.count * (scale / noise) ** 2
        shrinkage = 1 / (1 + cell_information * misfit.sd**2)  # of a cell, toward level × curve
        weight = cell_information * shrinkage
        weighted = weight * estimate
        prior_precision = population.spread**-2
        prior_level = regressors @ population.weights
        expected_level = regressors @ population.expected

        if kernels is None:
            precision = weight @ (grid**2).T + prior_precision
            score = weighted @ grid.T
            fit = (score + prior_precision * prior_level[:, None]) ** 2 / precision / 2
            likelihood = jnp.exp((fit - fit.max(1, keepdims=True)).astype(jnp.float32))
            likelihood *= jax.lax.rsqrt(precision.astype(jnp.float32))
            chances, drawn = draw_from_grid(
                likelihood, mixing, population_odds, draws.fold(key, 0), count
            )
            shift = score + prior_precision * expected_level[:, None]
            mean = (chances * shift / precision) @ grid
            unit_curves = grid[drawn]
        else:
            precision = (weight * kernels**2).sum(1) + prior_precision
            shift = (weighted * kernels).sum(1) + prior_precision * expected_level
            mean = (shift / precision)[:, None] * kernels
            unit_curves = jnp.broadcast_to(kernels, (count, *kernels.shape))

        information = (weight * unit_curves**2).sum(-1)
        score = (weighted * unit_curves).sum(-1)
        precision = information + prior_precision
        error = draws.normal(draws.fold(key, 1), score.shape) * jnp.sqrt(precision)
        levels = (score + prior_precision * prior_level + error) / precision
        curves = levels[..., None] * unit_curves
        population = _draw_population(
            population, regressors, information[0], score[0], draws.fold(key, 2)
        )

        if kernels is None:
            normals = draws.normal(draws.fold(key, 3), curves.shape)
            departure = misfit.sd * jnp.sqrt(shrinkage) * normals
            misfit = _draw_misfit(cell_information, (estimate - curves[0]) ** 2, draws.fold(key, 4))
            mean = estimate + shrinkage * (mean - estimate)
            curves = estimate + shrinkage * (curves - estimate) + departure
        return Gibbs(population, misfit), base + scale * mean, base + scale * curves

    return Approximation(init, sample)
