"""The built-in prior's posterior, cheap enough to update inside a rollout.

Given the population, each row is conjugate. The population's own posterior is taken as Gaussian
about its mode (Laplace's approximation), which Fisher scoring tracks as the counts grow.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from bayesbandit.core import draws
from bayesbandit.core.refresh import due, when
from bayesbandit.inference.online import Belief
from bayesbandit.restless.model import Coordinates, TransitionPrior


class Laplace(NamedTuple):
    """States are independent given the common coordinates. Each root·rootᵀ is a covariance."""

    mode: Coordinates
    common_root: Array  # [2, 2]
    own_root: Array  # [state, coordinate, coordinate]
    coupling: Array  # [state, coordinate, 2]: how the own coordinates follow the common ones

    def shift(self, common: Array, own: Array) -> Coordinates:
        """The mode, moved by so many standard deviations."""
        moved = (self.common_root * common).sum(-1)
        follows = (self.own_root * own[:, None]).sum(-1) + (self.coupling * moved).sum(-1)
        return Coordinates(self.mode.common + moved, self.mode.own + follows)


def _digamma_gap(alpha: Array, count: Array) -> Array:
    """ψ(alpha + count) − ψ(alpha), to 1e-4."""

    def rest(x: Array) -> Array:
        return 1 / x + 1 / (x + 1) + 1 / (x + 2) + (1 + 1 / (6 * (x + 3))) / (2 * (x + 3))

    return jnp.log1p(count / (alpha + 3)) + rest(alpha) - rest(alpha + count)


def _score_and_information(
    prior: TransitionPrior, alpha: Array, counts: Array, design: Array
) -> tuple[Array, Array]:
    """[state, action, parameter] and [..., parameter]. The information is that of the
    quasi-likelihood for the logits, and the sum of squared scores for the concentration."""
    basis, cells = prior.basis, (prior.states, 2)
    total, visits = alpha.sum(-1), counts.sum(-1)
    mean, slope = alpha / total[..., None], alpha * _digamma_gap(alpha, counts)
    by_logit = (slope - mean * slope.sum(-1, keepdims=True)) @ basis.T
    by_concentration = slope.sum(-1) - total * _digamma_gap(total, visits)
    rows = jnp.broadcast_to(design, (len(counts), prior.features))
    score = jnp.einsum("if,isak->safk", rows, by_logit).reshape(*cells, -1)

    projected = mean @ basis.T
    covariance = jnp.einsum("isan,kn,ln->isakl", mean, basis, basis)
    covariance -= projected[..., None] * projected[..., None, :]
    weight = visits * (total + 1) / (total + visits)
    if len(design) == 1:
        information = weight.sum(0)[..., None, None] * covariance[0]
    else:
        information = jnp.einsum("if,ig,isa,isakl->safkgl", rows, rows, weight, covariance)
    information = information.reshape(*cells, score.shape[-1], -1)
    information = jnp.pad(information, ((0, 0), (0, 0), (0, 1), (0, 1)))
    return (
        jnp.concatenate([score, by_concentration.sum(0)[..., None]], -1),
        information.at[..., -1, -1].set((by_concentration**2).sum(0)),
    )


def _root(information: Array) -> Array:
    """Of the covariance under a standard normal prior."""
    identity = jnp.broadcast_to(jnp.eye(information.shape[-1]), information.shape)
    lower = jnp.linalg.cholesky(identity + information)
    return jax.scipy.linalg.solve_triangular(lower, identity, lower=True).mT


def _scoring_step(
    prior: TransitionPrior, mode: Coordinates, counts: Array, rewards: Array, design: Array
) -> Laplace:
    alpha = prior.alpha(mode, rewards, design)
    score, information = _score_and_information(prior, alpha, counts, design)
    maps = jnp.concatenate([prior.common_map(rewards), prior.own_map], -1)
    score = jnp.einsum("apc,sap->sc", maps, score)
    information = jnp.einsum("apc,sapq,aqd->scd", maps, information, maps)
    # Eliminate each state's own coordinates, which leaves a system in the common two.
    own_root, cross = _root(information[:, 2:, 2:]), information[:, 2:, :2]
    coupling = -own_root @ (own_root.mT @ cross)
    common_root = _root((information[:, :2, :2] + cross.mT @ coupling).sum(0))
    own_slope = score[:, 2:] - mode.own
    common_slope = score[:, :2].sum(0) - mode.common + jnp.einsum("sck,sc->k", coupling, own_slope)
    here = Laplace(mode, common_root, own_root, coupling)
    target = here.shift(common_slope @ common_root, jnp.einsum("sc,scd->sd", own_slope, own_root))
    step = jax.tree.map(jnp.subtract, target, mode)
    damping = jnp.maximum(1, 2 * jnp.maximum(*(jnp.abs(each).max() for each in step)))
    return here._replace(mode=jax.tree.map(lambda at, by: at + by / damping, mode, step))


def builtin_belief(prior: TransitionPrior, rewards: Array, design: Array, pilot: bool) -> Belief:
    """`design` is [arm, feature], or one row that all arms share."""

    def track(state: Laplace, counts: Array, steps: Array) -> Laplace:
        def step(_: Array, state: Laplace) -> Laplace:
            return _scoring_step(prior, state.mode, counts, rewards, design)

        return jax.lax.fori_loop(0, steps, step, state)

    def init(counts: Array, key: Array) -> Laplace:
        origin = prior.origin()
        states, size = origin.own.shape
        own_root = jnp.tile(jnp.eye(size), (states, 1, 1))
        return Laplace(origin, jnp.eye(2), own_root, jnp.zeros((states, size, 2)))

    def sample(
        state: Laplace, counts: Array, round: Array, key: Array, count: int
    ) -> tuple[Laplace, Array, Array]:
        if prior.pooled:
            steps = jnp.where(pilot & (round == 0), 30, 2)
            state = when(due(round, None, 4, 32), lambda: track(state, counts, steps), state)
        noise = [
            draws.normal(draws.fold(key, stream), (count, *each.shape))
            for stream, each in enumerate(state.mode)
        ]
        alpha = jax.vmap(lambda *by: prior.alpha(state.shift(*by), rewards, design))(*noise)
        expected = prior.alpha(state.mode, rewards, design) + counts
        drawn = draws.dirichlet(draws.fold(key, 2), alpha + counts)
        return state, draws.normalised(expected), drawn

    return Belief(init, sample)
