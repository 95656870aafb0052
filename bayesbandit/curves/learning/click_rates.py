"""The posterior of curves whose rewards are 0 or 1, by a Gibbs sampler on a grid of curves.

    typical[arm] = expit(weights · regressors[arm])
    level[arm] ~ Gamma(mean = typical[arm], relative sd = spread)
    rate[arm, step] ~ Gamma(mean = level[arm] × unit curve[step], relative sd = misfit)
    clicks[arm, step] ~ Binomial(plays[arm, step], rate[arm, step])

The unit curves, the spread and the misfit have the priors that they have for Gaussian rewards.

A cell's likelihood p^clicks·(1 − p)^(plays − clicks) is replaced by (p^clicks·e^(−plays·p))^w, with
w = 1/(1 − m) at the last posterior mean m. The two have the same score and Fisher information at m,
and agree everywhere as clicks become rare. The second is conjugate to the gamma, and keeps the long
upper tail that a run of zeros leaves. The misfit is integrated out by the same matching.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln

from bayesbandit.core import draws
from bayesbandit.curves.learning.from_the_prior import (
    MISFITS,
    Levels,
    draw_from_grid,
    gaussian,
    level_spreads,
    regressors_of,
)
from bayesbandit.curves.learning.knowledge import CurveKnown
from bayesbandit.curves.learning.rewards import HEADROOM, Evidence
from bayesbandit.curves.learning.unit_prior import UnitPrior
from bayesbandit.decisions.posterior import Approximation
from bayesbandit.decisions.tally import Tally

_CANDIDATES = 16  # for the weights, in each step
_LEAST = MISFITS[0]  # of a unit curve, so that no click is impossible


class RatesGibbs(NamedTuple):
    levels: Levels  # the weights are in log odds, and the spread is relative
    misfit: Array
    mean: Array  # [arm, step]: the last posterior mean


def _log_marginal(seen: Tally, mean: Array, shape: Array) -> Array:
    """Integrate p^total·e^(−count·p) over a gamma prior, less the terms of `_log_rising`."""
    return seen.total * jnp.log(mean) - (shape + seen.total) * jnp.log1p(seen.count * mean / shape)


def _log_rising(seen: Tally, shape: Array) -> Array:
    """Give the terms of that integral's log that do not depend on the prior's mean."""
    return gammaln(shape + seen.total) - gammaln(shape) - seen.total * jnp.log(shape)


def _updated(seen: Tally, mean: Array, relative_sd: Array) -> tuple[Array, Array]:
    """Give the shape and the mean of the gamma posterior."""
    shape = relative_sd**-2
    return shape + seen.total, (shape + seen.total) / (shape / mean + seen.count)


def _draw_updated(seen: Tally, mean: Array, relative_sd: Array, key: Array) -> Array:
    shape, mean = jnp.broadcast_arrays(*_updated(seen, mean, relative_sd))
    return draws.gamma(key, shape) * mean / shape


def _draw_relative_sd(choices: Array, seen: Tally, mean: Array, key: Array) -> Array:
    """Draw one of several equally likely spreads of the rates about their means."""
    seen, shapes = jax.tree.map(jnp.ravel, seen), choices[:, None] ** -2
    log_likelihood = _log_marginal(seen, mean.ravel(), shapes) + _log_rising(seen, shapes)
    return choices[draws.categorical(key, jax.nn.softmax(log_likelihood.sum(1)))]


def _draw_population(old: Levels, regressors: Array, seen: Tally, key: Array) -> Levels:
    """Take a step given each arm's unit curve, with the levels integrated out.

    The weights move by Tjelmeland's (2004) rule: the old value and some candidates lie about one
    random centre, and one of them is drawn by its posterior density.
    """
    typical = jax.nn.sigmoid(regressors @ old.weights)
    spread = _draw_relative_sd(HEADROOM * level_spreads(), seen, typical, draws.fold(key, 0))
    information = seen.total / (1 + seen.total * spread**2)
    precision = jnp.eye(len(old.weights)) + regressors.T @ (information[:, None] * regressors)
    normals = draws.normal(draws.fold(key, 1), (_CANDIDATES, len(precision)))
    _, steps = gaussian(precision, 0 * old.weights, normals)
    candidates = old.weights + steps - steps[0]

    # The typical rate is uniform from 0 to 1, and the features' weights are standard normal.
    log_prior = jax.scipy.stats.logistic.logpdf(candidates[:, 0])
    log_prior -= (candidates[:, 1:] ** 2).sum(1) / 2
    log_likelihood = _log_marginal(seen, jax.nn.sigmoid(candidates @ regressors.T), spread**-2)
    chances = jax.nn.softmax(log_prior + log_likelihood.sum(1))
    drawn = candidates[draws.categorical(draws.fold(key, 2), chances)]
    return Levels(drawn, chances @ candidates, spread)


def click_rates(
    known: CurveKnown,
    prior: UnitPrior,
    kernels: Array | None = None,
    features: Array | None = None,
) -> Approximation:
    """Given `kernels` [arm, step], they are the unit curves, and only the levels are unknown."""
    grid, mixing, population_odds = map(jnp.asarray, prior.grid(known.steps))
    grid, regressors = grid.clip(_LEAST), regressors_of(known, features)
    misfits = jnp.asarray(HEADROOM * MISFITS)

    def init(evidence: Evidence, key: Array) -> RatesGibbs:
        weights, spread = jnp.zeros(regressors.shape[1]), HEADROOM * jnp.median(level_spreads())
        misfit = misfits[1] * (kernels is None)
        return RatesGibbs(Levels(weights, weights, spread), misfit, 0 * evidence.tally.count)

    def sample(
        state: RatesGibbs, evidence: Evidence, round: Array, key: Array, count: int
    ) -> tuple[RatesGibbs, Array, Array]:
        population, misfit, last_mean = state
        # By Laplace's rule, n plays of an arm cannot put the chance of a 0 below 1/(n + 2).
        no_click = jnp.maximum(1 - last_mean, 1 / (evidence.tally.count.sum(1, keepdims=True) + 2))
        cells = evidence.tally.faded(1 / no_click)
        pooled = cells.faded(1 / (1 + cells.count * last_mean * misfit**2))  # for level and shape
        clicks = pooled.total.sum(1)
        typical = jax.nn.sigmoid(regressors @ population.weights)
        expected = jax.nn.sigmoid(regressors @ population.expected)

        if kernels is None:
            by_curve = Tally(pooled.count @ grid.T, clicks[:, None])
            fit = pooled.total @ jnp.log(grid).T
            fit += _log_marginal(by_curve, typical[:, None], population.spread**-2)
            likelihood = jnp.exp((fit - fit.max(1, keepdims=True)).astype(jnp.float32))
            chances, drawn = draw_from_grid(
                likelihood, mixing, population_odds, draws.fold(key, 0), count
            )
            mean = (chances * _updated(by_curve, expected[:, None], population.spread)[1]) @ grid
            unit_curves = grid[drawn]
        else:
            by_arm = Tally((pooled.count * kernels).sum(1), clicks)
            mean = _updated(by_arm, expected, population.spread)[1][:, None] * kernels
            unit_curves = jnp.broadcast_to(kernels, (count, *kernels.shape))

        exposure = (pooled.count * unit_curves).sum(-1)
        levels = _draw_updated(
            Tally(exposure, clicks), typical, population.spread, draws.fold(key, 1)
        )
        curves = levels[..., None] * unit_curves
        population = _draw_population(
            population, regressors, Tally(exposure[0], clicks), draws.fold(key, 2)
        )

        if kernels is None:
            misfit = _draw_relative_sd(misfits, cells, curves[0], draws.fold(key, 3))
            mean = _updated(cells, mean, misfit)[1]
            curves = _draw_updated(cells, curves, misfit, draws.fold(key, 4))
        mean = mean.clip(max=1)
        return RatesGibbs(population, misfit, mean), mean, curves.clip(max=1)

    return Approximation(init, sample)
