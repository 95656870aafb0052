"""The built-in prior's posterior, cheap enough to update inside a rollout.

Given the population and an arm's trait, each row is conjugate. The population's own posterior is
taken as Gaussian about its mode (Laplace's approximation), which Fisher scoring tracks as the
counts grow. The traits' posteriors are those at the mode.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from bayesbandit.core import draws, linalg
from bayesbandit.core.refresh import due, when
from bayesbandit.inference.online import Belief
from bayesbandit.restless.fitting.likelihoods import digamma_gap, log_rising
from bayesbandit.restless.fitting.model import (
    Coordinates,
    TransitionPrior,
    alpha_by_trait,
    arm_alpha,
    trait_levels,
)


class Laplace(NamedTuple):
    """States are independent given the common coordinates. Each root·rootᵀ is a covariance."""

    mode: Coordinates
    common_root: Array  # [3, 3]
    own_root: Array  # [state, coordinate, coordinate]
    coupling: Array  # [state, coordinate, 3]: how the own coordinates follow the common ones

    def shift(self, common: Array, own: Array) -> Coordinates:
        """The mode, moved by so many standard deviations."""
        moved = (self.common_root * common).sum(-1)
        follows = (self.own_root * own[:, None]).sum(-1) + (self.coupling * moved).sum(-1)
        return Coordinates(self.mode.common + moved, self.mode.own + follows)


def _trait_chances(alpha: Array, counts: Array) -> Array:
    """[arm, trait]. The logarithms vectorise in single precision, which is enough here."""
    alpha, counts = (
        each.reshape(*each.shape[:-3], -1).astype(jnp.float32) for each in (alpha, counts)
    )
    fit = log_rising(alpha.clip(1e-4, 1e4), counts[:, None].clip(max=1e5)).sum(-1)
    return jax.nn.softmax(fit + jnp.log(trait_levels(alpha.shape[1])[1]))


def _score_and_information(
    prior: TransitionPrior, mode: Coordinates, counts: Array, rewards: Array, design: Array
) -> tuple[Array, Array]:
    """By state, for [the common coordinates, the state's own]. The information is that of the
    quasi-likelihood for the logits, and the sum of squared scores for the two scale parameters."""
    population, basis, cells = prior.population(mode, rewards), prior.basis, (prior.states, 2)
    alpha = alpha_by_trait(population, design, prior.traits)
    chances, total, visits = _trait_chances(alpha, counts), population.concentration, counts.sum(-1)
    mean, slope = alpha / total[..., None], alpha * digamma_gap(alpha, counts[:, None])
    slope *= chances[..., None, None, None]
    by_logit = slope - mean * slope.sum(-1, keepdims=True)
    by_size = jnp.einsum("igsan,g,n->i", by_logit, trait_levels(prior.traits)[0], population.tilt)
    by_concentration = slope.sum((1, -1)) - total * digamma_gap(total, visits)
    rows = jnp.broadcast_to(design, (len(counts), prior.features))
    score = jnp.einsum("if,isan,kn->safk", rows, by_logit.sum(1), basis).reshape(*cells, -1)
    score = jnp.concatenate([score, by_concentration.sum(0)[..., None]], -1)

    typical = mean[:, prior.traits // 2]
    projected = typical @ basis.T
    covariance = jnp.einsum("isan,kn,ln->isakl", typical, basis, basis)
    covariance -= projected[..., None] * projected[..., None, :]
    weight = visits * (total + 1) / (total + visits)
    if len(design) == 1:
        information = weight.sum(0)[..., None, None] * covariance[0]
    else:
        information = jnp.einsum("if,ig,isa,isakl->safkgl", rows, rows, weight, covariance)
    information = information.reshape(*cells, score.shape[-1] - 1, -1)
    information = jnp.pad(information, ((0, 0), (0, 0), (0, 1), (0, 1)))
    information = information.at[..., -1, -1].set((by_concentration**2).sum(0))

    maps = jnp.concatenate([prior.common_map(rewards) * prior.common_spreads, prior.own_map], -1)
    by_size *= prior.common_spreads[2]
    return (
        jnp.einsum("apc,sap->sc", maps, score).at[0, 2].set(by_size.sum()),
        jnp.einsum("apc,sapq,aqd->scd", maps, information, maps).at[0, 2, 2].set(by_size @ by_size),
    )


def _root(information: Array) -> Array:
    """Of the covariance under a standard normal prior."""
    return linalg.inverse_root(jnp.eye(information.shape[-1]) + information)


def _scoring_step(
    prior: TransitionPrior, mode: Coordinates, counts: Array, rewards: Array, design: Array
) -> Laplace:
    score, information = _score_and_information(prior, mode, counts, rewards, design)
    # Eliminate each state's own coordinates, which leaves a system in the common ones.
    own_root, cross = _root(information[:, 3:, 3:]), information[:, 3:, :3]
    coupling = -own_root @ (own_root.mT @ cross)
    common_root = _root((information[:, :3, :3] + cross.mT @ coupling).sum(0))
    own_slope = score[:, 3:] - mode.own
    common_slope = score[:, :3].sum(0) - mode.common + jnp.einsum("sck,sc->k", coupling, own_slope)
    here = Laplace(mode, common_root, own_root, coupling)
    target = here.shift(common_slope @ common_root, jnp.einsum("sc,scd->sd", own_slope, own_root))
    step = jax.tree.map(jnp.subtract, target, mode)
    damping = jnp.maximum(1, 2 * jnp.maximum(*(jnp.abs(each).max() for each in step)))
    return here._replace(mode=jax.tree.map(lambda at, by: at + by / damping, mode, step))


class Tracked(NamedTuple):
    laplace: Laplace
    chances: Array  # [arm, trait]
    alpha: Array  # [arm, state, action, next_state]: at the mode, averaged over the trait


def builtin_belief(prior: TransitionPrior, rewards: Array, design: Array, pilot: bool) -> Belief:
    """`design` is [arm, feature], or one row that all arms share."""

    def alpha_at(point: Coordinates) -> Array:
        return alpha_by_trait(prior.population(point, rewards), design, prior.traits)

    def averaged(laplace: Laplace, chances: Array) -> Tracked:
        alpha = (chances[..., None, None, None] * alpha_at(laplace.mode)).sum(1)
        return Tracked(laplace, chances, alpha)

    def track(laplace: Laplace, counts: Array, steps: Array) -> Tracked:
        def step(_: Array, laplace: Laplace) -> Laplace:
            return _scoring_step(prior, laplace.mode, counts, rewards, design)

        laplace = jax.lax.fori_loop(0, steps, step, laplace)
        return averaged(laplace, _trait_chances(alpha_at(laplace.mode), counts))

    def init(counts: Array, key: Array) -> Tracked:
        origin = prior.origin()
        states, size = origin.own.shape
        own_root = jnp.tile(jnp.eye(size), (states, 1, 1))
        laplace = Laplace(origin, jnp.eye(3), own_root, jnp.zeros((states, size, 3)))
        return averaged(laplace, jnp.tile(trait_levels(prior.traits)[1], (len(counts), 1)))

    def sample(
        state: Tracked, counts: Array, round: Array, key: Array, count: int
    ) -> tuple[Tracked, Array, Array]:
        if prior.pooled:
            steps = jnp.where(pilot & (round == 0), 30, 2)
            state = when(
                due(round, None, 8, 32), lambda: track(state.laplace, counts, steps), state
            )
        noise = [
            draws.normal(draws.fold(key, stream), (count, *each.shape))
            for stream, each in enumerate(state.laplace.mode)
        ]
        traits = draws.categorical(draws.fold(key, 2), state.chances, (count,))
        alpha = jax.vmap(lambda trait, *by: arm_alpha(alpha_at(state.laplace.shift(*by)), trait))(
            traits, *noise
        )
        drawn = draws.dirichlet(draws.fold(key, 3), alpha + counts)
        return state, draws.normalised(state.alpha + counts), drawn

    return Belief(init, sample)
