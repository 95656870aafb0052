"""The learners' posterior over the curves [2, option, knot] of reward and of leaving.

It is a Bayesian linear regression: the curves are a mean plus some terms with standard normal
coefficients, and each outcome is taken to be normal about its curve.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bayesbandit.core import draws, linalg
from bayesbandit.decisions.forgetting import Trust
from bayesbandit.decisions.posterior import Approximation, Posterior
from bayesbandit.models.dose import KNOTS, between

_MOST_DRAWS = 512  # of a fit, that a learner keeps
# What the default prior's terms look like: a level, and a slow and a quick change with the dose.
_SHAPES = np.stack([np.ones_like(KNOTS), -np.expm1(-2 * KNOTS) / 2, -np.expm1(-8 * KNOTS) / 2])


class Prior(NamedTuple):
    mean: Any  # [2, option, knot]
    terms: Any  # [term, 2, option, knot]
    variance: Any  # [2, option]: a guess at that of one outcome
    rows: Any  # [2, option]: that the guess is worth
    rounds: Any = 0  # of the log that it was fitted to


class Outcomes(NamedTuple):
    """Sufficient statistics. A row is shared between the knots on either side of its dose."""

    rows: Any  # [option, knot]
    total: Any  # [2, option, knot]: of the rewards, and of the leavers
    squares: Any  # [2, option]

    def __add__(self, other: "Outcomes") -> "Outcomes":  # type: ignore[override]
        return jax.tree.map(jnp.add, self, other)


def outcomes_of(seen: Array, dose: Array, reward: Array, left: Array) -> Outcomes:
    """Tally one round. Each argument is [option]."""
    below, way = (each[:, None] for each in between(dose, len(KNOTS)))
    knot = jnp.arange(len(KNOTS))
    rows = seen[:, None] * ((1 - way) * (knot == below) + way * (knot == below + 1))
    outcomes = jnp.where(seen, jnp.stack([reward, left]), 0)
    return Outcomes(rows, rows * outcomes[..., None], outcomes**2)


def default_prior(options: int, horizon: int, noise: float, scale: float) -> Prior:
    """Give terms that all options share, that all sends share, and that each type has to itself.

    A reward's level has a standard deviation of `scale`, and a send's effect about half of that.
    Leaving is on the scale on which it matters, of once in a horizon.
    """
    own = np.eye(options)[:-1] / 4
    shared_by = np.vstack([np.ones(options), 2 * own.sum(0), own])
    terms = (shared_by[:, None, :, None] * _SHAPES[:, None]).reshape(-1, options, len(KNOTS))
    leaving, none = 0.5 / horizon, np.zeros_like(terms)
    return Prior(
        mean=np.stack([none[0], none[0] + leaving]),
        terms=np.vstack([np.stack([scale * terms, none], 1), np.stack([none, leaving * terms], 1)]),
        variance=np.outer([max(noise, 1e-3 * scale) ** 2, leaving], np.ones(options)),
        rows=np.outer([4, 1 / leaving], np.ones(options)),  # as if one event had been seen
    )


def prior_from_draws(
    curves: np.ndarray, noise: float, visits: np.ndarray, rounds: int
) -> tuple[Prior, Any]:
    """Keep the principal components of draws [draw, 2, option, knot], and the draws' scores."""
    mean, rows = curves.mean(0), visits.sum(1) + 1.0
    kept = curves[:: -(-len(curves) // _MOST_DRAWS)]
    centred = kept - kept.mean(0)
    unit = np.sqrt((centred**2).mean((0, 2, 3), keepdims=True)).clip(1e-150)
    scores, sizes, terms = np.linalg.svd((centred / unit).reshape(len(kept), -1), False)
    rank, root = 4 * len(rows) + 4, np.sqrt(len(kept))
    terms = (sizes[:, None] * terms / root)[:rank].reshape(-1, *mean.shape) * unit
    leaving = ((mean[1] * visits).sum(1) / rows).clip(1 / rows**2)
    variance = np.stack([np.full_like(rows, noise**2), leaving])
    return Prior(mean, terms, variance, np.stack([rows, rows]), rounds), root * scores[:, :rank]


def dose_posterior(prior: Prior, fitted_draws: Any = None) -> Posterior:
    """A draw moves and shrinks one of the fit's own, if there are any, so it keeps their shape.

    A fit that is being forgotten widens, until it tells no more of a reward than one row does.
    """
    terms = jnp.reshape(prior.terms, (len(prior.terms), -1))
    least_trust = ((prior.terms[:, 0] ** 2).sum(0).max() / prior.variance[0].max()).clip(1e-9, 1)

    def init(data: Outcomes, key: Array) -> Trust | None:
        return None if fitted_draws is None else Trust(jnp.ones(()), jnp.array(prior.rounds, float))

    def sample(trust: Any, data: Outcomes, round: Array, key: Array, count: int) -> tuple:
        rows = data.rows.sum(1)
        scatter = data.squares - data.total.sum(2) ** 2 / rows.clip(1e-9)
        variance = (prior.rows * prior.variance + scatter.clip(0)) / (prior.rows + rows)
        weight = (data.rows / variance[..., None]).ravel()
        surprise = ((data.total - data.rows * prior.mean) / variance[..., None]).ravel()
        kept = 1 if trust is None else jnp.maximum(trust.share, least_trust)
        root = linalg.inverse_root(kept * jnp.eye(len(terms)) + (terms * weight) @ terms.T)
        centre = root @ (root.T @ (terms @ surprise))
        if fitted_draws is None:
            standard = draws.normal(key, (count, len(terms)))
        else:
            which = (len(fitted_draws) * draws.uniform(key, (count,))).astype(int)
            standard = jnp.asarray(fitted_draws)[which]
        coefficients = jnp.vstack([centre, centre + standard @ root.T])
        curves = possible(prior.mean + (coefficients @ terms).reshape(-1, *prior.mean.shape))
        return trust, curves[0], curves[1:]

    nothing = Outcomes(*map(jnp.zeros_like, (prior.mean[0], prior.mean, prior.variance)))
    return Posterior(Approximation(init, sample), nothing)


def possible(curves: Array) -> Array:
    """Keep the chances of leaving from 0 to 1."""
    return curves.at[..., 1, :, :].set(curves[..., 1, :, :].clip(0, 1))
