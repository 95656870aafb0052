"""The likelihood of an arm's moves, with its log-odds integrated out.

Each log-odds has a binomial likelihood. A Gaussian *site* stands in for it, found by variational
inference (Khan and Lin 2017, AISTATS). Quadrature then corrects the evidence for what the site gets
wrong, so that it stays accurate as the population moves and the sites do not.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bayesbandit.models.population import NODES, WEIGHTS
from bayesbandit.transitions.conditional import GaussianSites, LogOddsPosterior
from bayesbandit.transitions.log_odds import LogOddsPrior

_DAMPING = 0.8


class Trials(NamedTuple):
    """These are the moves as binomial trials of each split, each as [action, split, arm]."""

    reached: Any  # the trials
    passed: Any  # the successes
    shift: Any = 0.0  # the mean shift in log-odds of the trials' rounds
    scatter: Any = 0.0  # the shifts' sum of squares about that


def _log_likelihood(prior: LogOddsPrior, trials: Trials, log_odds: Array) -> Array:
    """Give the binomial log likelihood, up to a constant, as if half of the trials had each of two
    shifts with the right mean and scatter."""
    bent = prior.bent(log_odds).clip(-40, 40)
    odds = jnp.exp(bent + trials.shift)
    shift_sd = jnp.sqrt(trials.scatter / trials.reached.clip(1e-9) + 1e-6)
    # (1 + odds·eˢ)(1 + odds·e⁻ˢ) = 1 + odds·(2·cosh s + odds)
    both_halves = jnp.log1p(odds * (2 * jnp.cosh(shift_sd) + odds))
    return trials.passed * bent - trials.reached / 2 * both_halves


def _nodes(posterior: LogOddsPosterior) -> tuple[Array, Array]:
    """Give the quadrature's log-odds [node, action, split, arm], and their standard deviation."""
    sd = jnp.sqrt(posterior.variance)
    return posterior.mean + sd * NODES[:, None, None, None], sd


def _quadrature(values: Array, weights: np.ndarray = WEIGHTS) -> Any:
    return sum(weight * values[node] for node, weight in enumerate(weights))


def mean_passes(posterior: LogOddsPosterior, shift: Array) -> Any:
    """Give the posterior mean chance of passing each split."""
    log_odds, _ = _nodes(posterior)
    return _quadrature(jax.nn.sigmoid(posterior.prior.bent(log_odds) + shift))


def first_sites(trials: Trials) -> GaussianSites:
    """Guess the sites from each split's own share of passes."""
    share = (trials.passed + 0.5) / (trials.reached + 1)
    precision = trials.reached * share * (1 - share)
    return GaussianSites(precision, precision * (jnp.log(share / (1 - share)) - trials.shift))


def improve_sites(
    prior: LogOddsPrior, trials: Trials, sites: GaussianSites, others: GaussianSites | None = None
) -> GaussianSites:
    """Move the sites toward the likelihood's mean slope and curvature under the posterior.

    `others` stand for further moves, and stay as they are.
    """
    posterior = LogOddsPosterior(prior, sites if others is None else sites.times(others))
    log_odds, sd = _nodes(posterior)
    slopes = jax.grad(lambda at: _log_likelihood(prior, trials, at).sum())(log_odds)
    slope = _quadrature(slopes)
    curvature = -_quadrature(slopes, WEIGHTS * NODES) / sd  # by Stein's lemma
    # Far from the data the likelihood is almost straight, and the next mean would overshoot.
    precision = jnp.maximum(curvature, (jnp.abs(slope) - 4).clip(0) / 2)
    target = GaussianSites(precision, slope + precision * posterior.mean)
    return jax.tree.map(lambda old, new: old + _DAMPING * (new - old), sites, target)


def log_evidence(prior: LogOddsPrior, trials: Trials, sites: GaussianSites) -> Array:
    """Give the log marginal likelihood of each arm's moves, as [arm]."""
    posterior = LogOddsPosterior(prior, sites)
    log_odds, _ = _nodes(posterior)
    log_site = (sites.pull - sites.precision * log_odds / 2) * log_odds
    error = _log_likelihood(prior, trials, log_odds) - log_site
    largest = jax.lax.stop_gradient(error.max(0))
    correction = largest + jnp.log(_quadrature(jnp.exp(error - largest)))
    return posterior.log_evidence + correction.sum((0, 1))
