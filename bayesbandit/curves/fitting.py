"""Fitting curves to a log: sample each shape, weigh the shapes, and draw from their mixture."""

import dataclasses
from collections.abc import Mapping
from typing import NamedTuple

import jax
import numpy as np
from scipy import special

from bayesbandit.core.precision import float64
from bayesbandit.core.progress import stage
from bayesbandit.curves.coordinates import SUFFIX
from bayesbandit.curves.setup import Job, Setup
from bayesbandit.inference import sampling
from bayesbandit.inference.density import BATCH, Density, evaluate, prior_points
from bayesbandit.inference.evidence import Evidence, evidence
from bayesbandit.inference.mixing import convergence
from bayesbandit.inference.normal import Normal
from bayesbandit.inference.sampling import CHAINS, DRAWS, Chains, Diagnostics, Effort, Path

EFFORT = Effort(accept=0.9, thin=2)
_MANY = 200  # coordinates, among which some fail R-hat by chance unless the draws are thinned more
ROUGH = 0.5  # an error in a log marginal likelihood that could sway a verdict
PLAUSIBLE = 2.5  # a shape this close to the best in log marginal likelihood is not ruled out
Sites = dict[str, np.ndarray]  # each [chain, draw, ...]


class Run(NamedTuple):
    """A short run on one shape, which is enough to weigh it."""

    job: Job
    chains: Chains
    sites: Sites
    evidence: Evidence


class Draws(NamedTuple):
    """Draws from a mixture. Each chain has the shapes in the same proportions."""

    shape: np.ndarray  # [chain, draw]: its name
    by_shape: dict[str, Sites]

    def mix(self, parts: Mapping[str, np.ndarray]) -> np.ndarray:
        """From each shape's own draws [chain, its draws, ...]."""
        first = next(iter(parts.values()))
        mixed = np.empty(self.shape.shape + first.shape[2:], first.dtype)
        for name, part in parts.items():
            mixed[self.shape == name] = np.concatenate(part)
        return mixed

    def site(self, site: str) -> np.ndarray:
        return self.mix({name: sites[site] for name, sites in self.by_shape.items()})

    @property
    def names(self) -> list[str]:
        """Of the sites."""
        return list(next(iter(self.by_shape.values())))


@dataclasses.dataclass(frozen=True)
class Weighed:
    """The shapes of one log, after a short run on each."""

    setup: Setup
    runs: dict[str, Run]  # none, if the data were not to count

    @property
    def weights(self) -> dict[str, float]:
        """Posterior probabilities, among the shapes that were asked for."""
        return {"flat": 0.0} | _chances(self.setup, self.scores, self.setup.asked)

    @property
    def log_evidence(self) -> float:
        """Of the mixture of those shapes."""
        asked = self.setup.asked
        chances = list(_chances(self.setup, {}, asked).values())
        return float(special.logsumexp([self.runs[x].evidence.log for x in asked], b=chances))

    @property
    def scores(self) -> dict[str, float]:
        """Each shape's log marginal likelihood, less the best."""
        best = max((run.evidence.log for run in self.runs.values()), default=0.0)
        return {name: run.evidence.log - best for name, run in self.runs.items()}

    @property
    def roughness(self) -> float:
        """The Monte Carlo error of the difference between two scores that matter."""
        errors = [self.runs[name].evidence.error for name in ("flat", *self.plausible)]
        return float(np.hypot(errors[0], max(errors[1:])))

    @property
    def chances(self) -> dict[str, float]:
        """Posterior probabilities for the verdict on change, with flat among the shapes even if it
        was not asked for. Where the scores are rough, flat gets the benefit of the doubt."""
        scores, error = self.scores, self.roughness
        scores["flat"] += 2 * error * (error > ROUGH)
        return _chances(self.setup, scores, list(self.runs))

    @property
    def plausible(self) -> list[str]:
        return [name for name, score in self.scores.items() if score >= -PLAUSIBLE]


@dataclasses.dataclass(frozen=True)
class ShapeFits(Weighed):
    posterior: Draws
    prior: Draws
    path: Path | None
    diagnostics: Diagnostics


def _chances(setup: Setup, scores: Mapping[str, float], among: list[str]) -> dict[str, float]:
    odds = [scores.get(name, 0.0) + np.log(setup.beforehand[name]) for name in among]
    return dict(zip(among, special.softmax(odds).tolist(), strict=True))


def _is_standardised(job: Job) -> bool:
    """Whether every coordinate is standard normal under the prior."""
    return all(name.endswith(SUFFIX) for name in Density(job.model, job.to_sample).shapes)


def _sites(job: Job, points: np.ndarray, before_the_data: bool = False) -> Sites:
    inputs = job.inputs.before_the_data() if before_the_data else job.inputs
    sites = evaluate(job.model, inputs, points)[1]
    return {name: each for name, each in sites.items() if not name.endswith((SUFFIX, "remaining"))}


def _run(job: Job, seed: int) -> Run:
    model, data, standard = job.model, job.to_sample, _is_standardised(job)
    size = Density(model, data).size
    if standard:
        guess, windows = Normal(np.zeros(size), np.ones(size), None), sampling.SHORT_WARM_UP
    else:
        guess = sampling.prior_guess(model, data.before_the_data(), seed)
        windows = sampling.FULL_WARM_UP
    chains = Chains(model, data, seed, guess, "HMC" if standard else "NUTS")
    chains.warm_up(EFFORT.accept, windows, standard)
    path = chains.draw(BATCH)
    sites = _sites(job, path.point)
    return Run(job, chains, sites, evidence(model, data, path, seed, standard))


def _deal(weights: Mapping[str, float], rng: np.random.Generator) -> np.ndarray:
    """[chain, draw]: shapes' names in the proportions of their weights, and in random order."""
    edges = np.cumsum(list(weights.values()))[:-1]
    names = np.array(list(weights))[np.searchsorted(edges, (np.arange(DRAWS) + 0.5) / DRAWS)]
    return rng.permuted(np.tile(names, (CHAINS, 1)), axis=1)


def _counts(shape: np.ndarray) -> dict[str, int]:
    names, counts = np.unique(shape[0], return_counts=True)
    return dict(zip(names.tolist(), counts.tolist(), strict=True))


def _prior(jobs: Mapping[str, Job], shape: np.ndarray, rng: np.random.Generator) -> Draws:
    by_shape = {}
    for name, count in _counts(shape).items():
        job, inputs = jobs[name], jobs[name].inputs.before_the_data()
        if _is_standardised(job):
            points = rng.standard_normal((CHAINS * count, Density(job.model, inputs).size))
        else:
            points = prior_points(job.model, inputs, int(rng.integers(2**31)), CHAINS * count)
        by_shape[name] = _sites(job, points.reshape(CHAINS, count, -1), before_the_data=True)
    return Draws(shape, by_shape)


def _diagnosed(draws: Draws, divergences: int) -> Diagnostics:
    sites = {name: draws.site(name) for name in draws.names if not name.startswith("_")}
    return Diagnostics(*convergence(sites), divergences)


def _posterior(
    runs: Mapping[str, Run], shape: np.ndarray, thin: int
) -> tuple[Draws, Path, Diagnostics]:
    """Each shape's chains go on for as many draws as it has in the mixture."""
    stage("Sampling the mixture of the shapes")
    paths = {name: runs[name].chains.draw(count, thin) for name, count in _counts(shape).items()}
    draws = Draws(shape, {name: _sites(runs[name].job, paths[name].point) for name in paths})
    stats = [path._replace(point=None) for path in paths.values()]
    path = jax.tree.map(lambda *parts: draws.mix(dict(zip(paths, parts, strict=True))), *stats)
    return draws, path, _diagnosed(draws, int(path.divergences.sum()))


@float64
def fit_shapes(setup: Setup, seed: int) -> ShapeFits:
    rng, jobs = np.random.default_rng(seed), {name: setup.job(name) for name in setup.beforehand}
    beforehand = _deal(Weighed(setup, {}).weights, rng)
    if setup.chosen.prior_only:
        prior = _prior(jobs, beforehand, rng)
        return ShapeFits(setup, {}, prior, prior, None, _diagnosed(prior, 0))

    runs = {}
    for at, (name, job) in enumerate(jobs.items()):
        stage(f"Sampling shape {at + 1} of {len(jobs)}: {name}")
        runs[name] = _run(job, int(rng.integers(2**31)))
    prior = _prior(jobs, beforehand, rng)
    shape = _deal(Weighed(setup, runs).weights, rng)
    thin = EFFORT.thin * (1 if len(runs["flat"].chains.mass.mean) < _MANY else 2)
    posterior, path, diagnostics = _posterior(runs, shape, thin)
    if not diagnostics.passed:
        careful = sampling.careful(diagnostics, thin * (1 if diagnostics.mixed else 3))
        for name in _counts(shape):
            runs[name].chains.warm_up(careful.accept, [2 * BATCH])
        posterior, path, diagnostics = _posterior(runs, shape, careful.thin)
    return ShapeFits(setup, runs, posterior, prior, path, diagnostics)


@float64
def under_default_priors(fits: ShapeFits, seed: int) -> Weighed:
    """The same log and shapes with none of the user's priors. It stays in the outcome's units, so
    that the marginal likelihoods compare."""
    setup = fits.setup
    setup = dataclasses.replace(setup, chosen=setup.chosen._replace(given={}, earlier=None))
    stage("Sampling under the default priors, to check yours against the log")
    jobs = {name: setup.job(name) for name in setup.beforehand}
    runs = {name: _run(job._replace(to_sample=job.inputs), seed) for name, job in jobs.items()}
    return Weighed(setup, runs)
