"""Posteriors over curves that are cheap enough to update inside a rollout.

All take `Evidence`, and treat rewards as Gaussian with its noise.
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
from bayesbandit.core.usercode import call_with
from bayesbandit.curves.learning.rewards import Evidence
from bayesbandit.curves.learning.unit_prior import LEVELS, UnitPrior
from bayesbandit.decisions.forgetting import Trust
from bayesbandit.decisions.posterior import Belief, mcmc_belief
from bayesbandit.decisions.protocol import record, static
from bayesbandit.decisions.refresh import Refresh
from bayesbandit.decisions.tally import Tally, start_tally

_BLOCK, _SPREADS = 16, 16
RANK = 6
SLACKS = np.array([0.002, 0.005, 0.015, 0.04, 0.11])  # in scales; each as likely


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
    noise_given: bool = static(True)  # or else those two are mere defaults
    scale_given: bool = static(True)
    pilot: Tally | None = None
    fitted: FittedPrior | None = None
    # [arm, draw, RANK]: the fit's own draws, in place of those normals. NaN for a newcomer.
    fitted_draws: Any = None


class Levels(NamedTuple):
    weights: Array  # a draw of the typical level and of the features' weights
    expected: Array  # their posterior mean
    spread: Array  # a draw of the levels' spread between arms


def _which_spread(spreads: Any, information: Array, squares: Array, key: Array) -> Array:
    """A Gibbs step among equally likely spreads, from some estimates' information and their
    squared distances from what was expected."""
    inflation = 1 + information * spreads[:, None] ** 2
    fit = -(information * squares / inflation + jnp.log(inflation.astype(jnp.float32))).sum(1) / 2
    return draws.categorical(key, jnp.exp(fit - fit.max()))


def _levels(old: Levels, regressors: Array, information: Array, score: Array, key: Array) -> Levels:
    """A Gibbs step given each arm's form, with the levels integrated out. An arm's own data
    estimate its level as score/information."""
    estimate = score / jnp.maximum(information, 1e-100)
    quantiles = ndtri((np.arange(_SPREADS) + 0.5) / _SPREADS)
    spreads = jnp.exp(LEVELS[0] + LEVELS[1] * quantiles)
    squares = (estimate - regressors @ old.weights) ** 2
    spread = spreads[_which_spread(spreads, information, squares, draws.fold(key, 0))]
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


class Slack(NamedTuple):
    """How far a curve's steps stray from its form, each by itself. So the posterior closes in on
    any curve, and not only on one of the forms."""

    size: Array

    @property
    def added_in(self) -> int:
        return 2  # the format version


def _slack(information: Array, misfit: Array, key: Array) -> Slack:
    """A Gibbs step, given each cell's information and its estimate's squared distance."""
    information, misfit = (each.astype(jnp.float32).ravel() for each in (information, misfit))
    which = _which_spread(SLACKS.astype(np.float32), information, misfit, key)
    return Slack(jnp.asarray(SLACKS)[which])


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

    def init(evidence: Evidence, key: Array) -> tuple[Levels, Slack]:
        weights = draws.normal(key, regressors.shape[1:])
        levels = Levels(weights, 0 * weights, jnp.exp(jnp.asarray(LEVELS[0], float)))
        return levels, Slack(jnp.asarray(SLACKS[1] * (kernels is None)))

    def sample(
        before: tuple[Levels, Slack], seen: Evidence, round: Array, key: Array, count: int
    ) -> tuple[tuple[Levels, Slack], Array, Array]:
        (state, slack), (tally, error, scale, base) = before, seen
        estimate, exact = (tally.mean - base) / scale, tally.count * (scale / error) ** 2
        kept = 1 / (1 + exact * slack.size**2)  # the form's share in a cell's posterior
        weight = exact * kept
        total = weight * estimate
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
        drawn = levels[..., None] * drawn
        if kernels is None:
            own = slack.size * jnp.sqrt(kept) * draws.normal(draws.fold(key, 3), drawn.shape)
            slack = _slack(exact, (estimate - drawn[0]) ** 2, draws.fold(key, 4))
            mean, drawn = (estimate + kept * (each - estimate) for each in (mean, drawn))
            drawn += own
        return (state, slack), base + scale * mean, base + scale * drawn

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
    """A fit's draws, which new data move and narrow as they would a Gaussian's. As the fit is
    forgotten, its directions widen toward the size of the rewards."""
    widest = known.scale**2 * prior.mean.shape[1] / np.arange(1, RANK + 1)[:, None] ** 2

    def sample(
        trust: Trust, seen: Evidence, round: Array, key: Array, count: int
    ) -> tuple[Trust, Array, Array]:
        def arm(mean: Array, basis: Array, tally: Tally, noise: Array) -> tuple[Array, Array]:
            narrow = ((basis**2).sum(1, keepdims=True) / widest).clip(1e-12, 1)
            basis *= jax.lax.rsqrt(trust.share + (1 - trust.share) * narrow)
            precision = jnp.eye(RANK) + (basis * tally.count) @ basis.T / seen.noise**2
            shift = basis @ (tally.total - tally.count * mean) / seen.noise**2
            expected, drawn = _gaussian(precision, shift, noise)
            return mean + expected @ basis, mean + drawn @ basis

        noise = draws.normal(key, (known.arms, count, RANK))
        if (own := known.fitted_draws) is not None:
            picked = draws.uniform(draws.fold(key, 1), (count,)) * own.shape[1]
            own = jnp.asarray(own)[:, picked.astype(int)]
            noise = jnp.where(jnp.isnan(own), noise, own)
        return trust, *jax.vmap(arm, out_axes=(0, 1))(*prior, seen.tally, noise)

    plays = 0.0 if known.pilot is None else known.pilot.count.sum()
    return Belief(lambda evidence, key: Trust(jnp.ones(()), jnp.asarray(plays)), sample)


@dataclasses.dataclass(frozen=True)
class TallyModel:
    """A user's prior with a learner's likelihood."""

    prior: Callable[..., Array]
    known: CurveKnown

    def __call__(self, seen: Evidence) -> None:
        (arms, steps), tally = seen.tally.count.shape, seen.tally
        scale = self.known.scale if self.known.scale_given else jnp.abs(seen.base) + seen.scale
        curve = call_with(self.prior, arms=arms, steps=steps, scale=scale)
        misfit = tally.count * (numpyro.deterministic("_curve", curve) - tally.mean) ** 2
        numpyro.factor("_outcome", -misfit.sum() / seen.noise**2 / 2)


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
        rescaled = not known.scale_given
        return mcmc_belief(TallyModel(model, known), "_curve", refresh, rescaled), tally
    if known.fitted is not None:
        return fitted_belief(known, known.fitted), start_tally(None, known.arms, steps)
    return builtin(), tally


def usual_refresh(known: CurveKnown, refresh: Refresh) -> Refresh:
    """From a fit, a learner draws afresh in every round, as `next` does."""
    return 1 if refresh is None and known.fitted is not None else refresh
