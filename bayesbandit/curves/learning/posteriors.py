"""The `Posterior` of curves: from a fit, from the fit's prior, or from a user's own prior.

Rewards are independent given their curve. They are Gaussian, unless they are known to be 0 or 1.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array

from bayesbandit.core import draws
from bayesbandit.core.usercode import call_with
from bayesbandit.curves.learning.click_rates import click_rates
from bayesbandit.curves.learning.from_the_prior import from_the_prior, gaussian
from bayesbandit.curves.learning.knowledge import RANK, CurveKnown, FittedCurves, Moderated
from bayesbandit.curves.learning.rewards import (
    Evidence,
    Rewards,
    no_scatter,
    weigh_by_arm,
    weigh_clicks,
)
from bayesbandit.curves.learning.unit_prior import UnitPrior
from bayesbandit.decisions.forgetting import Trust
from bayesbandit.decisions.nuts_chain import nuts_chain
from bayesbandit.decisions.posterior import Approximation, Posterior
from bayesbandit.decisions.refresh import Refresh
from bayesbandit.decisions.tally import Tally, start_tally


def from_a_fit(known: CurveKnown, fitted: FittedCurves) -> Approximation:
    """Take a fit's draws, and let new data move and narrow them as they would a Gaussian's.

    As the fit is forgotten, its principal components widen toward the size of the rewards.
    """
    widest = known.scale**2 * fitted.mean.shape[1] / np.arange(1, RANK + 1)[:, None] ** 2

    def init(evidence: Evidence, key: Array) -> Trust:
        plays = 0.0 if known.pilot is None else known.pilot.count.sum()
        return Trust(jnp.ones(()), jnp.asarray(plays))

    def sample(
        trust: Trust, evidence: Evidence, round: Array, key: Array, count: int
    ) -> tuple[Trust, Array, Array]:
        def of_arm(mean: Array, basis: Array, tally: Tally, normals: Array) -> tuple[Array, Array]:
            narrowness = ((basis**2).sum(1, keepdims=True) / widest).clip(1e-12, 1)
            basis *= jax.lax.rsqrt(trust.share + (1 - trust.share) * narrowness)
            precision = jnp.eye(RANK) + (basis * tally.count) @ basis.T / evidence.noise**2
            shift = basis @ (tally.total - tally.count * mean) / evidence.noise**2
            expected, drawn = gaussian(precision, shift, normals)
            return mean + expected @ basis, mean + drawn @ basis

        normals = draws.normal(key, (known.arms, count, RANK))
        if known.fitted_draws is not None:
            picked = draws.uniform(draws.fold(key, 1), (count,)) * known.fitted_draws.shape[1]
            stored = jnp.asarray(known.fitted_draws)[:, picked.astype(int)]
            normals = jnp.where(jnp.isnan(stored), normals, stored)
        return trust, *jax.vmap(of_arm, out_axes=(0, 1))(*fitted, evidence.tally, normals)

    return Approximation(init, sample)


def _bernoulli_log_likelihood(tally: Tally, curve: Array) -> Array:
    """A prior may reach past 0 or 1, where a curve counts as 0 or 1.

    So that a chain can find its way back from there, the log goes on as a straight line below a
    tenth of the least rate that the data could show.
    """
    least = 0.1 / (tally.count.sum() + 1)

    def log(chance: Array) -> Array:
        return jnp.log(chance.clip(least, 1)) + (chance / least - 1).clip(max=0)

    return (tally.total * log(curve) + (tally.count - tally.total) * log(1 - curve)).sum()


@dataclasses.dataclass(frozen=True)
class TallyModel:
    """A NumPyro model: a user's prior over curves, with the likelihood of a tally."""

    prior: Callable[..., Array]
    known: CurveKnown

    def __call__(self, evidence: Evidence) -> None:
        tally, scale = evidence.tally, self.known.scale
        if not self.known.scale_given:
            scale = jnp.abs(evidence.base) + evidence.scale
        arms, steps = tally.count.shape
        curve = call_with(self.prior, arms=arms, steps=steps, scale=scale)
        if self.known.outcome == "bernoulli":
            numpyro.deterministic("_curve", jnp.clip(curve, 0, 1))
            numpyro.factor("_outcome", _bernoulli_log_likelihood(tally, jnp.asarray(curve)))
            return
        squares = tally.count * (numpyro.deterministic("_curve", curve) - tally.mean) ** 2
        numpyro.factor("_outcome", -squares.sum() / evidence.noise**2 / 2)


def _for_person(average: Approximation, moderated: Moderated) -> Approximation:
    """Add what one person's moderators do, by a draw of the fit's slopes for each draw."""

    def sample(
        state: Any, evidence: Evidence, round: Array, key: Array, count: int
    ) -> tuple[Any, Array, Array]:
        state, mean, curves = average.sample(state, evidence, round, key, count)
        picked = draws.uniform(draws.fold(key, 5), (count,)) * len(moderated.level)
        return state, mean + moderated.mean, curves + moderated.shift(picked.astype(int))

    return average._replace(sample=sample)


def curve_posterior(
    known: CurveKnown,
    prior: UnitPrior,
    *,
    model: Callable[..., Array] | None = None,
    refresh: Refresh = None,
    kernels: Array | None = None,
    features: Array | None = None,
) -> Posterior:
    """Give the posterior over curves [arm, step], whose statistics are `Rewards`.

    It starts from a user's `model` if there is one, or else from the fit that is `known`, or else
    from the family's `prior`, which may be told the `kernels` and the arms' `features`.
    """
    tally = start_tally(known.pilot, known.arms, known.steps)
    if model is not None:
        rescaled = not known.scale_given
        approximation = nuts_chain(TallyModel(model, known), "_curve", refresh, rescaled)
    elif known.fitted is not None:
        approximation = from_a_fit(known, known.fitted)
        tally = start_tally(None, known.arms, known.steps)  # the fit holds the pilot already
    elif known.outcome == "bernoulli":
        approximation = click_rates(known, prior, kernels, features)
    else:
        approximation = from_the_prior(known, prior, known.steps, kernels, features)
    if known.moderated is not None:
        approximation = _for_person(approximation, known.moderated)
    if known.outcome == "bernoulli":
        return Posterior(approximation, Rewards(tally, None), weigh_clicks)
    return Posterior(
        approximation,
        Rewards(tally, no_scatter(known.arms)),
        lambda rewards: weigh_by_arm(known, rewards, anchored=kernels is not None),
    )
