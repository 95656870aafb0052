"""The population's posterior under the built-in model.

The log likelihood of `marginal.py` is reduced to a quadratic in its vector theta, about the middle
of the posterior. The model's own prior is then sampled against that, at a cost that does not depend
on the number of arms. `sample_population`, at the end, has the steps in order.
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
from bayesbandit.inference.centring import LOG_PRIOR, SUFFIX, ApproximateLikelihood, PartialCentring
from bayesbandit.inference.density import evaluate, prior_points
from bayesbandit.inference.laplace import curvature, laplace_approximation
from bayesbandit.inference.sampling import AGAIN, DRAWS, Chains, Samples
from bayesbandit.models import transitions
from bayesbandit.models.earlier import Priors
from bayesbandit.models.panel import Layout, Panel
from bayesbandit.models.population import Spreads, mean_effect
from bayesbandit.results.doubts import Doubt, Gravity
from bayesbandit.transitions import selection
from bayesbandit.transitions.log_odds import weights_and_traits
from bayesbandit.transitions.marginal import (
    FEW_ARMS,
    SPREADS,
    MarginalLikelihood,
    places,
    theta_size,
    to_theta,
)

_STAGES = 12  # of the search for the mode, and of that for the middle
_REACH = 1.5  # how far a stage may go
_ROUGH = 125  # draws of each chain, that find the middle of the posterior
_CHECKED = 25  # draws at which the quadratic is compared with the likelihood
_CLOSE = 0.5  # the error there, as a share of its own variation, at which the search ends
_ACCEPT, _THIN = 0.9, 2


class Quadratic(NamedTuple):
    """The log likelihood is taken as slope·d − d·curvature·d/2, where d = theta − centre."""

    centre: Any
    slope: Any
    curvature: Any

    def slope_at(self, theta: np.ndarray) -> np.ndarray:
        return self.slope - self.curvature @ (theta - self.centre)


class Conditionals(NamedTuple):
    """These say what the quadratic knows of each entry of theta, given the sites before it and with
    those after it integrated out: this information, and the score `score − cross @ theta`. They
    choose the sampler's coordinates, and never enter the posterior."""

    score: Any
    cross: Any
    information: Any


class Inputs(NamedTuple):
    """These are the data of `reduced_model`."""

    layout: Layout
    priors: Priors
    noise: Any  # for `to_theta`
    quadratic: Quadratic
    conditionals: Conditionals


def reduced_model(inputs: Inputs) -> None:
    """Draw the population, with the quadratic in place of the people and their moves."""
    layout, quadratic = inputs.layout, inputs.quadratic
    with (
        PartialCentring(functools.partial(_conditional, inputs)) as sites,
        inputs.priors.replacing(),
    ):
        shared, coming_shift = transitions.population(layout)
        transitions.response_shape(parallel_groups=False)
    theta = to_theta(shared, inputs.noise)
    offset = theta - quadratic.centre
    numpyro.factor("_log", offset @ (quadratic.slope - quadratic.curvature @ offset / 2))

    weights, traits = weights_and_traits(shared, layout)
    lift, bend = jnp.atleast_1d(shared.lift, shared.bend)
    numpyro.deterministic("_theta", theta)
    numpyro.deterministic("_weights", weights)
    numpyro.deterministic("_traits", traits)
    numpyro.deterministic("_coming", coming_shift)
    numpyro.deterministic("_effect", mean_effect(shared, layout, lift, bend)[0])
    for name, prior in sites.priors.items():
        numpyro.deterministic(LOG_PRIOR + name, prior.log_prob(sites.values[name]))


def _conditional(
    inputs: Inputs, name: str, values: Mapping[str, Array], shape: tuple
) -> ApproximateLikelihood | None:
    """Tell the sampler what the quadratic knows of a site, given the `values` before it."""
    place, conditionals = places(inputs.layout), inputs.conditionals
    if name not in place or name == "persistence":  # which is drawn out of theta's order
        return None
    at = place[name]
    before = [values[k].ravel() for k, own in place.items() if own.start < own.stop <= at.start]
    score = conditionals.score[at]
    if before:
        score -= conditionals.cross[at, : at.start] @ jnp.concatenate(before)
    return ApproximateLikelihood(score.reshape(shape), conditionals.information[at].reshape(shape))


@float64
def draw_prior(layout: Layout, priors: Priors, seed: int, draws: int) -> dict[str, np.ndarray]:
    """Draw the sites [draw, ...] before the data count."""
    size = theta_size(layout)
    vector, matrix = np.zeros(size), np.zeros((size, size))
    flat = Quadratic(vector, vector, matrix), Conditionals(vector, matrix, vector)
    inputs = Inputs(layout, priors, np.ones(len(Spreads._fields)), *flat)
    return evaluate(reduced_model, inputs, prior_points(reduced_model, inputs, seed, draws))[1]


class _NormalPrior(NamedTuple):
    """This stands in for the prior of theta. It guides the search for the mode and the sampler's
    coordinates, and never enters the posterior."""

    mean: np.ndarray
    sd: np.ndarray


def _mode(likelihood: MarginalLikelihood, start: np.ndarray, prior: _NormalPrior) -> np.ndarray:
    """Find theta at the mode. The search is over points that hold the logs of the spreads."""
    arms, used = likelihood.panel.arms, likelihood.used()
    mean, sd = prior.mean.copy(), prior.sd.copy()
    mean[SPREADS] = start[SPREADS] = np.log(0.5)
    sd[SPREADS] = 1

    # Offsets from the start are scaled so that an arm says about as much of one as of another.
    choices = places(likelihood.layout)["choice_weights"]
    information = np.diag(1 + sd**-2 / arms)
    information[choices, choices] += linalg.block_diag(*likelihood.selection.information) / arms
    information[choices, choices] -= 0.99 * np.eye(choices.stop - choices.start)
    stretch = np.linalg.inv(np.linalg.cholesky(information)).T[:, used]

    def theta_at(point: np.ndarray) -> np.ndarray:
        variances = np.exp(2 * point[SPREADS]) * used[SPREADS]
        return np.append(point[: SPREADS.start], (variances + likelihood.noise) ** (-1 / 3))

    def potential(offset: np.ndarray) -> tuple[float, np.ndarray]:
        """Give minus the log posterior for each arm, and its gradient."""
        point = start + stretch @ offset
        theta = theta_at(point)
        z = (point - mean) / sd * used
        value, slope = map(np.array, likelihood.value_and_slope(theta))
        slope[SPREADS] *= -2 / 3 * theta[SPREADS] ** 4 * np.exp(2 * point[SPREADS])
        return (z @ z / 2 - value) / arms, (z / sd - slope) @ stretch / arms

    # The likelihood holds only near where it was refitted, so each stage stays near.
    offset = np.zeros(used.sum())
    likelihood.refit(theta_at(start))
    for count in range(_STAGES):
        options = {"maxiter": 25 if count else 6, "maxcor": 30, "ftol": 0, "gtol": 0.2 / arms**0.5}
        before = offset
        bounds = before[:, None] + [-_REACH, _REACH]
        offset = optimize.minimize(
            potential, before, jac=True, method="L-BFGS-B", bounds=bounds, options=options
        ).x
        likelihood.refit(theta_at(start + stretch @ offset))
        if count and np.abs(offset - before).max() < 0.1:
            break
    return theta_at(start + stretch @ offset)


def _expansion(likelihood: MarginalLikelihood, centre: np.ndarray) -> Quadratic:
    """Expand the log likelihood to second order. Where it bends upward, it is taken to bend down as
    much, since a quadratic that is straight in some direction rises without end."""
    used = likelihood.used()
    slope, values, axes = curvature(
        lambda theta: likelihood.value_and_slope(theta)[1] * used, centre, used
    )
    return Quadratic(centre, slope, (axes * np.abs(values)) @ axes.T)


def _conditionals(quadratic: Quadratic, layout: Layout, prior: _NormalPrior) -> Conditionals:
    """Integrate out the sites after each one, by the Schur complement."""
    centre, slope, joint = quadratic
    linear, precision = slope + joint @ centre, prior.sd**-2
    score, cross = np.zeros(len(centre)), np.zeros(joint.shape)
    for at in places(layout).values():
        later = slice(at.stop, None)
        follows = np.linalg.solve(joint[later, later] + np.diag(precision[later]), joint[later, at])
        cross[at, : at.stop] = joint[at, : at.stop] - follows.T @ joint[later, : at.stop]
        score[at] = linear[at] - (linear + precision * prior.mean)[later] @ follows
        # A site's other entries are held at the centre.
        score[at] -= cross[at, at] @ centre[at] - cross[at, at].diagonal() * centre[at]
    return Conditionals(score, cross, cross.diagonal().clip(0))


def _warmed_up(inputs: Inputs, seed: int) -> Chains:
    chains = Chains(reduced_model, inputs, seed, laplace_approximation(reduced_model, inputs), True)
    chains.tune(_ACCEPT)  # which brings the chains to where the posterior is
    chains.learn_from(chains.draw(_ROUGH), _ACCEPT)
    return chains


def rough_draws(inputs: Inputs, seed: int) -> dict[str, np.ndarray]:
    """Draw the sites [chain, draw, ...] by a short run, which is not checked."""
    return evaluate(reduced_model, inputs, _warmed_up(inputs, seed).draw(_ROUGH).point)[1]


def _sample(inputs: Inputs, seed: int) -> Samples:
    """Run the chains, and once more with greater care if they fail their diagnostics."""
    chains = _warmed_up(inputs, seed)

    def run(thin: int) -> Samples:
        # A spread near 0 has a steep upper tail, which so short a tuning rarely meets.
        chains.step_size /= 3
        return chains.sample(thin, checks=lambda name: name.endswith(SUFFIX) or name[0] != "_")

    first = run(_THIN)
    if first.diagnostics.passed:
        return first
    chains.learn_from(first.path, _ACCEPT)
    if first.diagnostics.divergences:
        chains.step_size /= 3
    stage(AGAIN)
    return run(3 * _THIN)


def _error(likelihood: MarginalLikelihood, quadratic: Quadratic, thetas: np.ndarray) -> float:
    """Give the mean absolute deviation of the quadratic's error over some draws of theta, as a
    share of the quadratic's own. At 1 it explains nothing of the likelihood."""

    def deviation(values: np.ndarray) -> float:
        return np.abs(values - np.median(values)).mean()

    some = thetas[:: len(thetas) // _CHECKED]
    offsets = some - quadratic.centre
    stated = (offsets * (quadratic.slope - offsets @ quadratic.curvature / 2)).sum(1)
    exact = np.array([likelihood.value_and_slope(theta)[0] for theta in some])
    return float(np.nan_to_num(deviation(exact - stated) / deviation(stated), nan=np.inf))


def _skew(likelihood: MarginalLikelihood, quadratic: Quadratic, thetas: np.ndarray) -> np.ndarray:
    """Give the mean error of the quadratic's slope over the draws, cut down if it would move them
    by more than a standard deviation."""
    # The more arms there are, the less skew, and the more that each draw costs.
    some = thetas[:: np.clip(likelihood.panel.arms // 40, 2, 50)]
    exact = np.mean([likelihood.value_and_slope(theta)[1] for theta in some], 0) * likelihood.used()
    error = exact - quadratic.slope_at(some.mean(0))
    return error / max((thetas @ error).std(), 1)


def _recentred(
    likelihood: MarginalLikelihood,
    quadratic: Quadratic,
    priors: Priors,
    prior: _NormalPrior,
    seed: int,
) -> Inputs:
    """Move the quadratic to the middle of the posterior under the model's own prior. In a small or
    extreme log, that is not the mode under the prior's normal stand-in."""

    def inputs(quadratic: Quadratic) -> Inputs:
        conditionals = _conditionals(quadratic, likelihood.layout, prior)
        return Inputs(likelihood.layout, priors, likelihood.noise, quadratic, conditionals)

    for count in range(_STAGES):
        old = quadratic
        thetas = np.concatenate(rough_draws(inputs(old), seed)["_theta"])
        if likelihood.panel.arms > FEW_ARMS and _error(likelihood, old, thetas) < _CLOSE / 2:
            break
        change = thetas.mean(0) - old.centre
        distance = np.abs(change).max()
        centre = old.centre + change / max(distance / _REACH, 1)
        likelihood.refit(centre)
        quadratic = _expansion(likelihood, centre)
        if count:  # where an event always or never happens, whole moves would swing to and fro
            slope = (quadratic.slope + old.slope_at(centre)) / 2
            quadratic = Quadratic(centre, slope, (quadratic.curvature + old.curvature) / 2)
        if distance < _REACH / 2 and _error(likelihood, quadratic, thetas) < _CLOSE:
            slope = quadratic.slope + _skew(likelihood, quadratic, thetas)
            return inputs(quadratic._replace(slope=slope))
    return inputs(quadratic)


class PopulationDraws(NamedTuple):
    samples: Samples
    prior: dict[str, np.ndarray]  # the sites [draw, ...] before the data count
    likelihood: MarginalLikelihood  # refitted at the posterior mean
    inputs: Inputs
    error: float  # of the quadratic over the posterior, as `_error` measures it

    def doubts(self) -> list[Doubt]:
        if not self.error > 1:
            return []
        return [
            Doubt(
                Gravity.MODEL,
                "The fit's approximation of the model's likelihood is poor on this log.",
                "Merge rare states, name any state that nobody leaves with --absorbing, or run "
                "NUTS on bayesbandit.restless.model and give its draws to from_draws.",
                "That can happen where some move always or never happens. The intervals may be "
                "wrong.",
            )
        ]


@float64
def sample_population(panel: Panel, priors: Priors, seed: int) -> PopulationDraws:
    """Sample the population's parameters, with the people integrated out."""
    prior_draws = draw_prior(panel.layout, priors, seed, DRAWS)
    normal = _NormalPrior(prior_draws["_theta"].mean(0), prior_draws["_theta"].std(0) + 1e-6)

    # The search for the mode starts from the prior's mean, and plain regressions of the choices.
    choices = places(panel.layout)["choice_weights"]
    sd = normal.sd[choices].mean()
    weights = [selection.logistic_regression(rows, panel.covariates, sd) for rows in panel.choices]
    start = normal.mean.copy()
    start[choices] = np.ravel(weights)
    likelihood = MarginalLikelihood(panel, np.array(weights))
    mode = _mode(likelihood, start, normal)
    normal.mean[SPREADS], normal.sd[SPREADS] = mode[SPREADS], 1
    at_mode = _expansion(likelihood, mode)

    stage("Sampling the population")
    inputs = _recentred(likelihood, at_mode, priors, normal, seed)
    samples = _sample(inputs, seed)
    likelihood.refit(samples.sites["_theta"].mean((0, 1)))
    error = _error(likelihood, inputs.quadratic, np.concatenate(samples.sites["_theta"]))
    return PopulationDraws(samples, prior_draws, likelihood, inputs, error)
