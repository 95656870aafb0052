"""The likelihood of an arm's moves, with its log-odds integrated out.

Each log-odds has a binomial likelihood. A Gaussian *site* stands in for it, found by variational
inference (Khan and Lin 2017, AISTATS). Quadrature then corrects the evidence for what the site gets
wrong, so that it stays accurate as the population moves and the sites do not.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from bayesbandit.models.population import NODES, WEIGHTS
from bayesbandit.transitions.effects import Effects, Sites
from bayesbandit.transitions.log_odds import Law

_DAMPING = 0.8


class Trials(NamedTuple):
    """Each [action, split, arm]."""

    reached: Any
    passed: Any
    shift: Any = 0.0  # the mean shift of the rounds in which it was reached
    scatter: Any = 0.0  # their sum of squares about that


def _log_likelihood(law: Law, trials: Trials, y: Array) -> Array:
    """As if half of the trials had each of two shifts, with the right mean and scatter. The terms
    that y does not enter are left out."""
    bent = law.bent(y).clip(-40, 40)
    odds = jnp.exp(bent + trials.shift)
    apart = 2 * jnp.cosh(jnp.sqrt(trials.scatter / trials.reached.clip(1e-9) + 1e-6))
    return trials.passed * bent - trials.reached / 2 * jnp.log1p(odds * (apart + odds))


def _nodes(effects: Effects) -> tuple[Array, Array]:
    """[node, action, split, arm], and the standard deviations."""
    sd = jnp.sqrt(effects.variance)
    return effects.mean + sd * NODES[:, None, None, None], sd


def mean_passes(effects: Effects, shift: Array) -> Any:
    """The posterior mean chance of passing each split."""
    passes = jax.nn.sigmoid(effects.law.bent(_nodes(effects)[0]) + shift)
    return sum(weight * passes[k] for k, weight in enumerate(WEIGHTS))


def first_sites(trials: Trials) -> Sites:
    """From each split's own share of passes."""
    share = (trials.passed + 0.5) / (trials.reached + 1)
    precision = trials.reached * share * (1 - share)
    return Sites(precision, precision * (jnp.log(share / (1 - share)) - trials.shift))


def sweep(law: Law, trials: Trials, sites: Sites, others: Sites | None = None) -> Sites:
    """Better sites: those with the likelihood's mean slope and curvature under the posterior.
    `others` stand for further moves."""
    effects = Effects(law, sites if others is None else sites.times(others))
    y, sd = _nodes(effects)
    slopes = jax.grad(lambda y: _log_likelihood(law, trials, y).sum())(y)
    slope = sum(weight * slopes[k] for k, weight in enumerate(WEIGHTS))
    curvature = -sum(weight * slopes[k] for k, weight in enumerate(WEIGHTS * NODES)) / sd
    # Far from the data the likelihood is almost straight, and the next mean would overshoot.
    precision = jnp.maximum(curvature, (jnp.abs(slope) - 4).clip(0) / 2)
    target = Sites(precision, slope + precision * effects.mean)
    return jax.tree.map(lambda old, new: old + _DAMPING * (new - old), sites, target)


def log_evidence(law: Law, trials: Trials, sites: Sites) -> Array:
    """[arm]"""
    effects = Effects(law, sites)
    y, _ = _nodes(effects)
    error = _log_likelihood(law, trials, y) - (sites.pull - sites.precision * y / 2) * y
    top = jax.lax.stop_gradient(error.max(0))
    ratios = jnp.exp(error - top)
    correction = top + jnp.log(sum(weight * ratios[k] for k, weight in enumerate(WEIGHTS)))
    return effects.log_evidence + correction.sum((0, 1))
