"""The population's posterior under the built-in model.

The log's likelihood is reduced to a quadratic in the terms of `marginal.py`, about the middle of
the posterior. The model's own prior is then sampled against that, at a cost that does not depend on
the number of arms.
"""

import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array
from scipy import linalg, optimize

from bayesbandit.core.precision import float64
from bayesbandit.core.progress import stage
from bayesbandit.inference import sampling
from bayesbandit.inference.centring import LOG_PRIOR, SUFFIX, Hint, Steered
from bayesbandit.inference.convergence import convergence
from bayesbandit.inference.density import evaluate, prior_points
from bayesbandit.inference.laplace import curvature, whitening
from bayesbandit.inference.sampling import DRAWS, Chains, Diagnostics, Samples
from bayesbandit.models import transitions
from bayesbandit.models.earlier import Priors
from bayesbandit.models.panel import Layout, Panel
from bayesbandit.models.population import Spreads, mean_effect
from bayesbandit.transitions import selection
from bayesbandit.transitions.log_odds import weights_and_traits
from bayesbandit.transitions.marginal import SMALL, SPREADS, Marginal, as_terms, places, term_count

_STAGES, _REACH = 12, 1.5  # of the search for the mode, and how far each may go
_ROUGH = 125  # draws of each chain, that find the middle of the posterior
_CHECKED = 25  # draws at which the quadratic is compared with the likelihood
_CLOSE = 0.5  # the error there, as a share of its own variation, at which the search ends
_ACCEPT, _THIN = 0.9, 2


class Quadratic(NamedTuple):
    """The log likelihood of the terms, and what it says of each site for the sampler's sake."""

    centre: Any
    slope: Any
    curvature: Any
    # Given the sites before it, and with those after it integrated out, a term's hint has this
    # information, and the score `score − cross @ terms`.
    score: Any
    cross: Any
    information: Any

    @classmethod
    def flat(cls, size: int) -> "Quadratic":
        vector, matrix = np.zeros(size), np.zeros((size, size))
        return cls(vector, vector, matrix, vector, matrix, vector)

    def slope_at(self, terms: np.ndarray) -> np.ndarray:
        return self.slope - self.curvature @ (terms - self.centre)


class Inputs(NamedTuple):
    layout: Layout
    priors: Priors
    noise: Any
    quadratic: Quadratic


def _hint(inputs: Inputs, name: str, values: Mapping[str, Array], shape: tuple) -> Hint | None:
    every, quadratic = places(inputs.layout), inputs.quadratic
    if name not in every or name == "persistence":  # which is drawn out of the terms' order
        return None
    at = every[name]
    before = [values[k].ravel() for k, own in every.items() if own.start < own.stop <= at.start]
    score = quadratic.score[at]
    if before:
        score -= quadratic.cross[at, : at.start] @ jnp.concatenate(before)
    return Hint(score.reshape(shape), quadratic.information[at].reshape(shape))


def reduced_model(inputs: Inputs) -> None:
    """The population's prior, with the quadratic in place of the people and their moves."""
    layout, quadratic = inputs.layout, inputs.quadratic
    with Steered(functools.partial(_hint, inputs)) as sites, inputs.priors.replacing():
        everyone, coming = transitions.population(layout)
        transitions.response_shape(in_groups=False)
    terms = as_terms(everyone, inputs.noise)
    step = terms - quadratic.centre
    numpyro.factor("_log", step @ (quadratic.slope - quadratic.curvature @ step / 2))
    weights, traits = weights_and_traits(everyone, layout)
    lift, bend = jnp.atleast_1d(everyone.lift, everyone.bend)
    derived = {
        "_terms": terms,
        "_weights": weights,
        "_traits": traits,
        "_coming": coming,
        "_effect": mean_effect(everyone, layout, lift, bend)[0],
        **{LOG_PRIOR + k: prior.log_prob(sites.values[k]) for k, prior in sites.priors.items()},
    }
    for name, value in derived.items():
        numpyro.deterministic(name, value)


@float64
def draw_prior(layout: Layout, priors: Priors, seed: int, draws: int) -> dict[str, np.ndarray]:
    """Draw the sites [draw, ...] before the data count."""
    inputs = Inputs(
        layout, priors, np.ones(len(Spreads._fields)), Quadratic.flat(term_count(layout))
    )
    return evaluate(reduced_model, inputs, prior_points(reduced_model, inputs, seed, draws))[1]


class _Rough(NamedTuple):
    """A normal stand-in for the prior of each term. It guides the search for the mode and the
    sampler's coordinates, and never enters the posterior."""

    mean: np.ndarray
    sd: np.ndarray


def _mode(marginal: Marginal, start: np.ndarray, prior: _Rough) -> np.ndarray:
    """Find the terms at the mode. The search is in the logs of the spreads."""
    at, arms = places(marginal.layout)["choice_weights"], len(marginal.panel.covariates)
    mean, sd = prior.mean.copy(), prior.sd.copy()
    mean[SPREADS], sd[SPREADS], start[SPREADS] = np.log(0.5), 1, np.log(0.5)
    # Each step is scaled so that an arm says about as much of one coordinate as of another.
    information = np.diag(1 + sd**-2 / arms)
    information[at, at] += linalg.block_diag(*marginal.selection.information) / arms
    information[at, at] -= 0.99 * np.eye(at.stop - at.start)
    used = marginal.used()
    stretch = np.linalg.inv(np.linalg.cholesky(information)).T[:, used]

    def terms_at(point: np.ndarray) -> np.ndarray:
        variances = np.exp(2 * point[SPREADS]) * used[SPREADS]
        return np.append(point[: SPREADS.start], (variances + marginal.noise) ** (-1 / 3))

    def potential(step: np.ndarray) -> tuple[float, np.ndarray]:
        point = start + stretch @ step
        terms, off = terms_at(point), (point - mean) / sd * used
        value, slope = map(np.array, marginal.with_slope(terms))
        slope[SPREADS] *= -2 / 3 * terms[SPREADS] ** 4 * np.exp(2 * point[SPREADS])
        return (off @ off / 2 - value) / arms, (off / sd - slope) @ stretch / arms

    # The likelihood holds only near where it was settled, so each stage stays near.
    step = np.zeros(used.sum())
    marginal.settle(terms_at(start))
    for count in range(_STAGES):
        options = {"maxiter": 25 if count else 6, "maxcor": 30, "ftol": 0, "gtol": 0.2 / arms**0.5}
        before, bounds = step, step[:, None] + [-_REACH, _REACH]
        step = optimize.minimize(
            potential, step, jac=True, method="L-BFGS-B", bounds=bounds, options=options
        ).x
        marginal.settle(terms_at(start + stretch @ step))
        if count and np.abs(step - before).max() < 0.1:
            break
    return terms_at(start + stretch @ step)


def _local(marginal: Marginal, centre: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give the likelihood's slope and curvature. Where it bends upward, it is taken to bend down as
    much, since a quadratic that is straight in some direction rises without end."""
    used = marginal.used()
    slope, values, axes = curvature(lambda at: marginal.with_slope(at)[1] * used, centre, used)
    return slope, (axes * np.abs(values)) @ axes.T


def _quadratic(
    marginal: Marginal, prior: _Rough, centre: np.ndarray, slope: np.ndarray, whole: np.ndarray
) -> Quadratic:
    pull, precision = slope + whole @ centre, prior.sd**-2
    score, cross = np.zeros(len(centre)), np.zeros(whole.shape)
    for at in places(marginal.layout).values():
        later = slice(at.stop, None)
        absorbed = np.linalg.solve(
            whole[later, later] + np.diag(precision[later]), whole[later, at]
        )
        cross[at, : at.stop] = whole[at, : at.stop] - absorbed.T @ whole[later, : at.stop]
        score[at] = pull[at] - (pull + precision * prior.mean)[later] @ absorbed
        score[at] -= cross[at, at] @ centre[at] - cross[at, at].diagonal() * centre[at]
    return Quadratic(centre, slope, whole, score, cross, cross.diagonal().clip(0))


def _started(inputs: Inputs, seed: int) -> Chains:
    chains = Chains(reduced_model, inputs, seed, whitening(reduced_model, inputs), True)
    chains.tune(_ACCEPT)  # which brings the chains to where the posterior is
    chains.learn_from(chains.draw(_ROUGH), _ACCEPT)
    return chains


def rough_draws(inputs: Inputs, seed: int) -> dict[str, np.ndarray]:
    """Draw the sites [chain, draw, ...] by a short run, which is not checked."""
    return evaluate(reduced_model, inputs, _started(inputs, seed).draw(_ROUGH).point)[1]


def _sample(inputs: Inputs, seed: int) -> Samples:
    chains = _started(inputs, seed)

    def drawn(thin: int) -> Samples:
        # A spread near 0 has a steep upper tail, which so short a tuning rarely meets.
        chains.step_size /= 3
        path = chains.draw(DRAWS, thin)
        sites = evaluate(reduced_model, inputs, path.point)[1]
        checked = {k: v for k, v in sites.items() if k.endswith(SUFFIX) or k[0] != "_"}
        diagnostics = Diagnostics(*convergence(checked), int(path.divergences.sum()))
        return Samples(sites, path.divergences > 0, diagnostics, path)

    first = drawn(_THIN)
    if first.diagnostics.passed:
        return first
    effort = sampling.careful(first.diagnostics, 3 * _THIN)
    chains.learn_from(first.path, _ACCEPT)
    chains.step_size /= 3 if first.diagnostics.divergences else 1
    return drawn(effort.thin)


def _error(marginal: Marginal, quadratic: Quadratic, terms: np.ndarray) -> float:
    """Give the mean absolute deviation of the quadratic's error over some draws of the terms, as a
    share of the quadratic's own. At 1 it explains nothing of the likelihood."""
    some = terms[:: len(terms) // _CHECKED]
    steps = some - quadratic.centre
    stated = (steps * (quadratic.slope - steps @ quadratic.curvature / 2)).sum(1)
    exact = np.array([marginal.with_slope(each)[0] for each in some])
    error, own = (np.abs(each - np.median(each)).mean() for each in (exact - stated, stated))
    return float(np.nan_to_num(error / own, nan=np.inf))


def _skew(marginal: Marginal, quadratic: Quadratic, terms: np.ndarray) -> np.ndarray:
    """Give the mean error of the quadratic's slope over the draws, cut down if it would move them
    by more than a standard deviation."""
    # The more arms there are, the less skew, and the more that each draw costs.
    some = terms[:: np.clip(len(marginal.panel.covariates) // 40, 2, 50)]
    exact = np.mean([marginal.with_slope(each)[1] for each in some], 0) * marginal.used()
    error = exact - quadratic.slope_at(some.mean(0))
    return error / max((terms @ error).std(), 1)


def _recentred(marginal: Marginal, inputs: Inputs, prior: _Rough, seed: int) -> Inputs:
    """Move the quadratic to the middle of the posterior under the model's own prior. In a small or
    extreme log, that is not the mode under the prior's stand-in."""
    large = len(marginal.panel.covariates) > SMALL
    for count in range(_STAGES):
        terms, old = np.concatenate(rough_draws(inputs, seed)["_terms"]), inputs.quadratic
        if large and _error(marginal, old, terms) < _CLOSE / 2:
            break
        step = terms.mean(0) - old.centre
        centre = old.centre + step / max(np.abs(step).max() / _REACH, 1)
        marginal.settle(centre)
        slope, whole = _local(marginal, centre)
        if count:  # where an event always or never happens, whole steps would swing to and fro
            slope, whole = (slope + old.slope_at(centre)) / 2, (whole + old.curvature) / 2
        new = _quadratic(marginal, prior, centre, slope, whole)
        if np.abs(step).max() < _REACH / 2 and _error(marginal, new, terms) < _CLOSE:
            slope = slope + _skew(marginal, new, terms)
            return inputs._replace(quadratic=_quadratic(marginal, prior, centre, slope, whole))
        inputs = inputs._replace(quadratic=new)
    return inputs


class Found(NamedTuple):
    samples: Samples
    prior: dict[str, np.ndarray]  # the sites [draw, ...] before the data count
    marginal: Marginal  # settled at the posterior mean
    inputs: Inputs
    error: float  # of the quadratic over the posterior, as `_error` measures it

    def warning(self) -> list[str]:
        return [
            "The fit approximates the model's likelihood, and on this log that approximation is "
            "poor, as it can be where some move always or never happens. Its intervals may be "
            "wrong. Merge rare states, name any state that nobody leaves with --absorbing, or run "
            "NUTS on bayesbandit.restless.model and give its draws to from_draws."
        ] * (self.error > 1)


@float64
def sample_population(panel: Panel, priors: Priors, seed: int) -> Found:
    layout, at = panel.layout, places(panel.layout)["choice_weights"]
    drawn = draw_prior(layout, priors, seed, DRAWS)
    prior = _Rough(drawn["_terms"].mean(0), drawn["_terms"].std(0) + 1e-6)
    plain = [
        selection.without_levels(x, panel.covariates, prior.sd[at].mean()) for x in panel.choices
    ]
    marginal, start = Marginal(panel, np.array(plain)), prior.mean.copy()
    start[at] = np.ravel(plain)
    centre = _mode(marginal, start, prior)
    prior.mean[SPREADS], prior.sd[SPREADS] = centre[SPREADS], 1
    at_mode = _quadratic(marginal, prior, centre, *_local(marginal, centre))
    stage("Sampling the population")
    inputs = _recentred(marginal, Inputs(layout, priors, marginal.noise, at_mode), prior, seed)
    samples = _sample(inputs, seed)
    marginal.settle(samples.sites["_terms"].mean((0, 1)))
    error = _error(marginal, inputs.quadratic, np.concatenate(samples.sites["_terms"]))
    return Found(samples, drawn, marginal, inputs, error)
