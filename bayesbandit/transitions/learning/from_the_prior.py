"""The posterior of transitions under the pooled prior, cheap enough to update inside a rollout.

Each arm's likelihood is kept as a Gaussian in its log-odds, as in expectation propagation. The
population's posterior is taken as Gaussian about its mode, which Fisher scoring tracks as the
counts grow. A Kalman filter follows any drift that everyone shares.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bayesbandit.core import draws, linalg
from bayesbandit.decisions.posterior import Approximation
from bayesbandit.decisions.refresh import due, unfused, when
from bayesbandit.models.transitions import absorbed
from bayesbandit.transitions import likelihood
from bayesbandit.transitions.conditional import GaussianSites, LogOddsPosterior
from bayesbandit.transitions.learning import drift
from bayesbandit.transitions.learning.prior import (
    COMMON,
    LOG_SD_OF_SCALE,
    WEIGHT_SCALE,
    PopulationPrior,
)
from bayesbandit.transitions.likelihood import Trials
from bayesbandit.transitions.log_odds import LogOddsPrior

_PILOT_STEPS = 40


class Laplace(NamedTuple):
    """The Laplace approximation of the population, in the prior's standard normal coordinates.

    The splits are independent given the common effect, and each root·rootᵀ is a covariance.
    """

    common: Array  # [COMMON]
    own: Array  # [split, term × feature]
    weight_scale: Array  # [term]: the scale of the covariates' weights
    common_root: Array
    own_root: Array  # [split, coordinate, coordinate]
    coupling: Array  # [split, coordinate]: how the own coordinates follow the common effect

    def moved(self, common: Array, own: Array) -> "Laplace":
        """Move the mode by so many standard deviations."""
        by = (self.common_root * common).sum(-1)
        follows = (self.own_root * own[:, None]).sum(-1) + self.coupling * by[0]
        return self._replace(common=self.common + by, own=self.own + follows)


def _by_term(own: Array) -> Array:
    return own.reshape(len(own), 2, -1).swapaxes(0, 1)


def _law(prior: PopulationPrior, at: Laplace, design: Array) -> LogOddsPrior:
    return prior.law(at.common, _by_term(at.own), at.weight_scale, design)


def _root(information: Array) -> Array:
    """Give a root of the posterior covariance, under a standard normal prior."""
    return linalg.inverse_root(jnp.eye(information.shape[-1]) + information)


def _scoring_step(
    prior: PopulationPrior, at: Laplace, design: Array, trials: Trials, sites: GaussianSites
) -> Laplace:
    """Move the mode by one damped step of Fisher scoring.

    The scores come from the model, by differentiation. The weights' information is that of the
    Gaussian likelihoods, and the spreads' is the sum of the squares of the arms' scores.
    """
    arms = trials.reached.shape[-1]

    def evidence(common: Array, own: Array, by_arm: Array) -> Array:
        law = _law(prior, at._replace(common=common, own=own), design)
        return likelihood.log_evidence(
            law._replace(traits=prior.traits(by_arm).T), trials, sites
        ).sum()

    common, own, by_arm = jax.grad(evidence, (0, 1, 2))(
        at.common, at.own, jnp.tile(at.common, (arms, 1))
    )
    (resting, acting), (cross, _) = LogOddsPosterior(_law(prior, at, design), sites).information
    terms = jnp.array([[resting + 2 * cross + acting, cross + acting], [cross + acting, acting]])
    sd = prior.weights(0.0, at.weight_scale)[1][:, 0]
    rows = jnp.broadcast_to(design, (arms, prior.features))
    information = jnp.einsum("tuji,if,ig,tf,ug->jtfug", terms, rows, rows, sd, sd)
    information = information.reshape(*own.shape, -1)
    # The common effect moves every split's own effect alike.
    ratio = jax.grad(lambda x: prior.weights(x, at.weight_scale)[0][1, 0, 0])(0.0) / sd[1, 0]
    shared, own_root = ratio * information[..., prior.features], _root(information)
    coupling = -(own_root @ (own_root.mT @ shared[..., None]))[..., 0]
    left = ratio * shared[:, prior.features].sum() + (shared * coupling).sum()
    here = at._replace(
        common_root=_root((by_arm.T @ by_arm).at[0, 0].add(left)),
        own_root=own_root,
        coupling=coupling,
    )
    own -= at.own
    common = (common + by_arm.sum(0) - at.common).at[0].add((coupling * own).sum())
    target = here.moved(common @ here.common_root, (own[..., None] * own_root).sum(1))
    steps = target.common - at.common, target.own - at.own
    longest = jnp.maximum(2 * jnp.abs(steps[0]).max(), jnp.abs(steps[1]).max())
    share = 1 / jnp.maximum(1, longest)
    damped = np.where(np.arange(COMMON) == 0, 1, 0.6)
    return _rescaled(
        here._replace(common=at.common + damped * share * steps[0], own=at.own + share * steps[1])
    )


def _rescaled(at: Laplace) -> Laplace:
    """Take one EM step for the scale of the covariates' weights, and leave those as they are."""
    squares = _by_term(at.own**2 + (at.own_root**2).sum(-1))[..., 1:]
    if not squares.size:
        return at
    count, prior_count = squares[0].size, 0.5 / LOG_SD_OF_SCALE**2
    total = at.weight_scale**2 * squares.sum((1, 2)) + prior_count * WEIGHT_SCALE**2
    weight_scale = jnp.sqrt(total / (count + prior_count))
    shrink = jnp.where(
        np.arange(squares.shape[-1] + 1) > 0, (at.weight_scale / weight_scale)[:, None], 1
    ).ravel()
    return at._replace(
        own=at.own * shrink, own_root=at.own_root * shrink[:, None], weight_scale=weight_scale
    )


class Tracked(NamedTuple):
    """The approximation's state. The arms' arrays are [action, split, arm]."""

    laplace: Laplace
    sites: GaussianSites
    seen: drift.Seen
    level: drift.Level


def _news(before: Tracked, seen: drift.Seen) -> GaussianSites:
    """Give the latest moves' likelihood as a Gaussian, from its curvature where expected."""
    fresh, chance = seen.reached - before.seen.reached, seen.expected.clip(1e-6, 1 - 1e-6)
    precision, at = fresh * chance * (1 - chance), jnp.log(chance / (1 - chance)) - before.level.now
    return GaussianSites(
        precision, seen.passed - before.seen.passed - fresh * chance + precision * at
    )


def pooled_approximation(
    prior: PopulationPrior, design: Array, pilot: Array | None, absorbing: Any
) -> Approximation:
    """The `design` is [arm, feature], or one row that all arms share.

    If the first counts are a pilot's, `pilot` has the sums of their shifts from today's level.
    """

    def improve(
        state: tuple[Laplace, GaussianSites], trials: Trials
    ) -> tuple[Laplace, GaussianSites]:
        laplace, sites = state
        sites = likelihood.improve_sites(_law(prior, laplace, design), trials, sites)
        return _scoring_step(prior, laplace, design, trials, sites), sites

    def init(counts: Array, key: Array) -> Tracked:
        reached, passed = drift.by_split(counts, prior.splits)
        shifts = drift.by_split(0 * counts if pilot is None else pilot, prior.splits)[0]
        trials = Trials(reached, passed, shifts / reached.clip(1))
        own = jnp.zeros((trials.reached.shape[1], 2 * prior.features))
        roots = jnp.eye(COMMON), jnp.tile(jnp.eye(own.shape[1]), (len(own), 1, 1))
        state = (
            Laplace(jnp.zeros(COMMON), own, jnp.asarray(WEIGHT_SCALE), *roots, own),
            likelihood.first_sites(trials),
        )
        if pilot is not None:
            state = jax.lax.fori_loop(0, _PILOT_STEPS, lambda _, each: improve(each, trials), state)
        seen = drift.Seen(reached, passed, shifts, 0.5 + 0 * reached)
        return Tracked(*state, seen, drift.start(len(own)))

    def sample(
        state: Tracked, counts: Array, round: Array, key: Array, count: int
    ) -> tuple[Tracked, Array, Array]:
        seen, level = drift.follow(state.seen, state.level, counts, prior.splits, round)
        trials = Trials(seen.reached, seen.passed, seen.shifts / seen.reached.clip(1))
        quick = state.laplace, state.sites.times(_news(state, seen))
        laplace, sites = when(
            due(round, None, 8, 32),
            lambda: jax.lax.fori_loop(0, 2, lambda _, each: improve(each, trials), quick),
            quick,
        )
        expected = likelihood.mean_passes(
            LogOddsPosterior(_law(prior, laplace, design), sites), level.now
        )

        def draw(key: Array) -> Array:
            def normal(stream: int, shape: tuple[int, ...]) -> Array:
                return draws.normal(draws.fold(key, stream), shape)

            population = laplace.moved(normal(6, (COMMON,)), normal(7, laplace.own.shape))
            effects = LogOddsPosterior(_law(prior, population, design), sites)
            return jax.nn.sigmoid(effects.draw(normal) + level.now)

        keys = draws.bits(key, (count,))
        drawn = unfused(round, lambda: jax.vmap(draw)(keys), (count, *expected.shape))
        mean, drawn = (
            absorbed(prior.splits.transitions(each), absorbing) for each in (expected, drawn)
        )
        return Tracked(laplace, sites, seen._replace(expected=expected), level), mean, drawn

    return Approximation(init, sample)
