"""The population's posterior under the built-in model.

The log's likelihood is reduced to a quadratic about its mode, in terms for which that is accurate:
each variance, plus the noise that hides it, enters to the power of −1/3, in which a normal sample's
likelihood has no skew. The prior is then sampled against that, at a cost that does not depend on
the number of arms.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array
from scipy import optimize

from bayesbandit.core.compiling import compile_loop
from bayesbandit.core.precision import float64
from bayesbandit.inference import sampling
from bayesbandit.inference.laplace import curvature, whitening
from bayesbandit.inference.sampling import Effort, Samples
from bayesbandit.inference.steering import Hint, Knees, steered
from bayesbandit.restless.fitting import likelihood
from bayesbandit.restless.fitting.drift import DriftPrior, drift_prior
from bayesbandit.restless.fitting.effects import Sites
from bayesbandit.restless.fitting.gathering import SMALL, Basis, Data, gather
from bayesbandit.restless.fitting.likelihood import Trials
from bayesbandit.restless.fitting.model import (
    COMMON,
    SLOPE,
    TRAITS,
    Population,
    PopulationPrior,
    as_splits,
    law_of,
)
from bayesbandit.restless.fitting.moves import Moves

_QUADRATIC = 1_500  # the most terms whose curvature is found; more are sampled on the whole log
_STAGES, _REACH = 10, 1.5  # of the search for the mode, and how far each may go


def _moved(sites: Sites, shift: Any) -> Sites:
    """For log-odds that are lower by the shift."""
    return sites._replace(pull=sites.pull - sites.precision * shift)


class Quadratic(NamedTuple):
    """The log likelihood of the terms."""

    centre: Any
    slope: Any
    curvature: Any
    basis: Basis
    straight: Any = 1.0  # 0 to sample the variances in logs, without `straightened`


@dataclasses.dataclass(frozen=True)
class PopulationModel:
    """The likelihood's *terms* are the weights, the traits and the waves' sizes, in one vector."""

    prior: PopulationPrior
    drift: DriftPrior

    def split(self, terms: Any) -> tuple[Any, Any, Any]:
        shape = (2, self.prior.states * (self.prior.states - 1), self.prior.features)
        edge = int(np.prod(shape))
        return terms[:edge].reshape(shape), terms[edge : edge + TRAITS], terms[edge + TRAITS :]

    def terms(self, population: Population, waves: Array, noise: Array) -> Array:
        weights, traits = population
        return jnp.concatenate(
            [weights.ravel(), (traits[:SLOPE] + noise) ** (-1 / 3), traits[SLOPE:], waves]
        )

    def against(self, terms: Array, data: Data) -> tuple[Any, Trials, Array]:
        """The law, the trials with their shifts, and the likelihood's part linear in those."""
        weights, traits, waves = self.split(terms)
        traits = jnp.concatenate([traits[:SLOPE] ** -3 - data.basis.noise, traits[SLOPE:]])
        _, by_period, by_tenure = data.basis.waves
        shift = (by_period @ waves).ravel()[data.when] + (by_tenure @ waves)[data.tenure]
        states = self.prior.states
        shape = (2, states, states, len(data.design))
        (first, passed), (second, _) = (
            as_splits(
                jax.ops.segment_sum(data.weight * each, data.cell, int(np.prod(shape))).reshape(
                    shape
                )
            )
            for each in (shift, shift**2)
        )
        mean = first / data.trials.reached.clip(1e-12)
        trials = data.trials._replace(shift=mean, scatter=(second - first * mean).clip(0))
        return law_of(Population(weights, traits), data.design), trials, passed.sum()

    def log_likelihood(self, terms: Array, data: Data) -> Array:
        law, trials, linear = self.against(terms, data)
        return likelihood.log_evidence(law, trials, _moved(data.sites, trials.shift)).sum() + linear

    def at(self, point: Array, basis: Basis) -> Array:
        """The terms at standard normal coordinates, with the learned scales held wide."""
        own, _, waves = self.split(jnp.concatenate([point[COMMON:], jnp.zeros(TRAITS)]))
        waves = point[COMMON + own.size :] * self.drift.sizes(jnp.ones(4), basis.waves.periods)[0]
        return self.terms(self.prior.at(point[:COMMON], own, jnp.full(2, 0.5)), waves, basis.noise)

    def __call__(self, data: Data | Quadratic) -> None:
        noise, (periods, by_period, by_tenure) = data.basis
        hints, knees = [Hint(), Hint()], None
        if isinstance(data, Quadratic):
            information = data.curvature.diagonal()
            parts = map(self.split, (data.slope + information * data.centre, information))
            hints = [Hint(*each) for each in zip(*parts, strict=True)][::2]
            term, known = (self.split(each)[1][:SLOPE] for each in (data.centre, information))
            width = 3 * term**-4 / jnp.sqrt(known + 1e-6)
            knees = Knees((term**-3 - noise).clip(1e-4), jnp.where(data.straight, width, 1e6))
        population, (sizes, slow) = self.prior(hints[0], knees), self.drift(periods)
        waves = steered("waves", 0 * sizes, sizes, hints[1])
        for name, value in population._asdict().items():
            numpyro.deterministic(f"_{name}", value)
        numpyro.deterministic("_shift", by_period @ waves)
        numpyro.deterministic("_tenure", by_tenure @ waves)
        numpyro.deterministic("_coming", by_period[periods - 1] @ (slow * waves))
        terms = numpyro.deterministic("_terms", self.terms(population, waves, noise))
        if isinstance(data, Data):
            numpyro.factor("_moves", self.log_likelihood(terms, data))
        else:
            step = terms - data.centre
            numpyro.factor("_moves", step @ (data.slope - data.curvature @ step / 2))


@functools.partial(jax.jit, static_argnames="model")
def _slope(model: PopulationModel, terms: Array, data: Data) -> tuple[Array, Array]:
    return jax.value_and_grad(model.log_likelihood)(terms, data)


@functools.partial(jax.jit, static_argnames="model")
def _settle(model: PopulationModel, terms: Array, data: Data) -> tuple[Sites, Sites]:
    """Better sites, without their shifts and with them."""
    law, trials, _ = model.against(terms, data)
    sites = jax.lax.fori_loop(
        0,
        8,
        lambda _, sites: likelihood.sweep(law, trials, sites),
        _moved(data.sites, trials.shift),
    )
    return sites, _moved(sites, -trials.shift)


@functools.partial(jax.jit, static_argnames="model")
def _pull_back(model: PopulationModel, point: Array, basis: Basis, slope: Array) -> tuple:
    terms, back = jax.vjp(lambda x: model.at(x, basis), point)
    return terms, back(slope)[0]


class _Likelihood:
    """Compiled for one log, whose sites it keeps."""

    def __init__(self, model: PopulationModel, data: Data) -> None:
        self.model, self.data = model, jax.device_put(data)
        self.size = 2 * data.trials.reached.shape[1] * model.prior.features + model.drift.size
        self._slope, self._settle = (
            compile_loop(each.lower(model, np.zeros(TRAITS + self.size), self.data), True)
            for each in (_slope, _settle)
        )

    def settle(self, terms: np.ndarray) -> Sites:
        sites, shifted = self._settle(terms, self.data)
        self.data = self.data._replace(sites=shifted)
        return sites

    def mode(self) -> np.ndarray:
        """The terms there, at which the sites are left."""
        point, blank, basis = (
            np.zeros(COMMON + self.size),
            np.zeros(TRAITS + self.size),
            self.data.basis,
        )
        pull_back = compile_loop(_pull_back.lower(self.model, point, basis, blank), True)

        def terms(x: np.ndarray) -> np.ndarray:
            return np.asarray(pull_back(x, basis, blank)[0])

        def potential(x: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = self._slope(terms(x), self.data)
            return x @ x / 2 - float(value), x - np.asarray(pull_back(x, basis, gradient)[1])

        # The likelihood holds only near where the sites were found, so each stage is kept near.
        for stage in range(_STAGES):
            options = {"maxiter": 40 if stage else 12, "maxcor": 30, "ftol": 1e-10, "gtol": 0.05}
            start, bounds = point, point[:, None] + [-_REACH, _REACH]
            point = optimize.minimize(
                potential, point, jac=True, method="L-BFGS-B", bounds=bounds, options=options
            ).x
            self.settle(terms(point))
            if stage and np.abs(point - start).max() < _REACH / 2:
                break
        return terms(point)

    def quadratic(self, centre: np.ndarray) -> Quadratic:
        _, by_period, by_tenure = map(np.asarray, self.data.basis.waves)
        used = np.ones(len(centre), bool)
        used[-self.model.drift.size :] = by_period.any((0, 1)) | by_tenure.any(0)
        slope, values, axes = curvature(lambda x: self._slope(x, self.data)[1], centre, used)
        return Quadratic(centre, slope, (axes * (-values).clip(0)) @ axes.T, self.data.basis)


def _sample(model: PopulationModel, quadratic: Quadratic, seed: int, rough: bool) -> Samples:
    """Neither kind of coordinates suits every log, so a failed run is tried in the other first."""

    def run(data: Quadratic, effort: Effort) -> tuple[Samples, Quadratic]:
        return sampling.run_chains(model, data, seed, effort, laplace=whitening(model, data)), data

    runs = [run(quadratic, Effort(0.9, 1 if rough else 4))]
    if not (rough or runs[0][0].diagnostics.passed):
        runs.append(run(quadratic._replace(straight=0.0), Effort(0.9, 4)))
    samples, data = max(
        runs, key=lambda each: (each[0].diagnostics.passed, each[0].diagnostics.min_ess)
    )
    if not (rough or samples.diagnostics.passed):
        samples, _ = run(data, sampling.careful(samples.diagnostics, 12))
    return samples


@float64
def sample_population(
    moves: Moves, covariates: np.ndarray, prior: PopulationPrior, seed: int
) -> tuple[Samples, Sites]:
    """With the arms' sites."""
    model = PopulationModel(prior, drift_prior(moves, prior.states))
    whole = _Likelihood(model, gather(moves, covariates, model.drift))
    centre = whole.mode()
    if len(centre) > _QUADRATIC:
        first = sampling.run_chains(model, whole.data, seed, Effort(0.8, 1), standard=True)
        samples = sampling.retry(first, model, whole.data, seed, standard=True)
    else:
        if len(covariates) <= SMALL:  # where the mode is not yet the middle of the posterior
            rough = _sample(model, whole.quadratic(centre), seed, rough=True)
            whole.settle(centre := rough.sites["_terms"].mean((0, 1)))
        samples = _sample(model, whole.quadratic(centre), seed, rough=False)
    sites = whole.settle(samples.sites["_terms"].mean((0, 1)))
    return samples, Sites(*(np.asarray(each)[..., : len(covariates)] for each in sites))
