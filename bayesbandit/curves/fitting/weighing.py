"""Fitting curves to a log: sample each shape, weigh the shapes, and draw from their mixture."""

import dataclasses
from collections.abc import Mapping
from typing import NamedTuple

import jax
import numpy as np
from scipy import special

from bayesbandit.core.precision import float64
from bayesbandit.core.progress import stage
from bayesbandit.curves.fitting.setup import Job, Setup
from bayesbandit.inference import sampling
from bayesbandit.inference.centring import SUFFIX
from bayesbandit.inference.convergence import convergence
from bayesbandit.inference.density import BATCH, Density, evaluate, prior_points
from bayesbandit.inference.evidence import Evidence, evidence
from bayesbandit.inference.sampling import CHAINS, DRAWS, USUAL, Chains, Diagnostics, Path

# Steps are tuned to accept 80% of moves, and then shortened to what would accept 90% on a normal.
# Tuning to 90% would let a few rejections at the edge of a cliff make every step tiny.
_SHORTER = 0.5**0.5
_THIN = 2
# A model with more coordinates takes longer to reach its posterior, and some of them would fail
# R-hat by chance unless its draws were thinned twice as much.
_LARGE = 200
_WARM_UP, _LARGE_WARM_UP = [45], [20, 45]  # each chain's draws for each mass matrix
_SHORT_RHAT = 1.1  # Gelman and Rubin's bar, as a short run would fail 1.01 by chance
ROUGH = 0.5  # an error in a log marginal likelihood that could sway a verdict
PLAUSIBLE = 2.5  # a shape this close to the best in log marginal likelihood is not ruled out
Sites = dict[str, np.ndarray]  # each [chain, draw, ...]


class Run(NamedTuple):
    """A short run on one shape, which is enough to weigh it."""

    job: Job
    chains: Chains
    sites: Sites
    evidence: Evidence
    mixed: bool  # whether its chains agree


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
        """The names of the sites that every shape has."""
        first, *others = self.by_shape.values()
        return [name for name in first if all(name in sites for sites in others)]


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
    def score_error(self) -> float:
        """The Monte Carlo error of the difference between two scores that matter."""
        errors = [self.runs[name].evidence.error for name in ("flat", *self.plausible)]
        return float(np.hypot(errors[0], max(errors[1:])))

    @property
    def rough(self) -> bool:
        """Whether the weights may be far from the posterior probabilities."""
        unmixed = not all(run.mixed for run in self.runs.values())
        return unmixed or (self.score_error > ROUGH and len(self.plausible) > 1)

    @property
    def weights_with_flat(self) -> dict[str, float]:
        """Posterior probabilities for the verdict on change, with flat among the shapes even if it
        was not asked for. Where the scores are rough, flat gets the benefit of the doubt."""
        scores, error = self.scores, self.score_error
        scores["flat"] += 2 * error * (error > ROUGH)
        return _chances(self.setup, scores, list(self.runs))

    @property
    def plausible(self) -> list[str]:
        """The shapes that are not ruled out, even if their scores are two errors too low."""
        highest = {x: score + 2 * self.runs[x].evidence.error for x, score in self.scores.items()}
        return [name for name, score in highest.items() if score >= -PLAUSIBLE]


@dataclasses.dataclass(frozen=True)
class ShapeFits(Weighed):
    posterior: Draws
    prior: Draws
    path: Path | None
    diagnostics: Diagnostics


def _chances(setup: Setup, scores: Mapping[str, float], among: list[str]) -> dict[str, float]:
    odds = [scores.get(name, 0.0) + np.log(setup.prior_weights[name]) for name in among]
    return dict(zip(among, special.softmax(odds).tolist(), strict=True))


def _is_standardised(job: Job) -> bool:
    """Whether every coordinate is standard normal under the prior."""
    return all(name.endswith(SUFFIX) for name in Density(job.model, job.to_sample).shapes)


def _sites(job: Job, points: np.ndarray, before_the_data: bool = False) -> Sites:
    inputs = job.inputs.before_the_data() if before_the_data else job.inputs
    sites = evaluate(job.model, inputs, points)[1]
    sites.pop("remaining", None)
    return {name: each for name, each in sites.items() if not name.endswith(SUFFIX)}


def _run(job: Job, seed: int) -> Run:
    model, data, standard = job.model, job.to_sample, _is_standardised(job)
    if standard:
        guess = sampling.standard_guess(model, data, mostly_independent=True)
        windows = _LARGE_WARM_UP if len(guess.mean) > _LARGE else _WARM_UP
    else:
        guess = sampling.prior_guess(model, data.before_the_data(), seed)
        windows = sampling.FULL_WARM_UP
    chains = Chains(model, data, seed, guess, near_standard=standard)
    chains.warm_up(USUAL, windows)
    chains.step_size *= _SHORTER
    path = chains.draw(BATCH)

    def mixed(path: Path) -> bool:
        return convergence({"shared": path.point[..., chains.correlated]})[0] < _SHORT_RHAT

    if not mixed(path):
        chains.learn_from(path, USUAL)
        chains.step_size *= _SHORTER
        path = chains.draw(BATCH, thin=3)
    if path.divergences.any():  # as beside a cliff
        chains.step_size /= 3
    weighed = evidence(model, data, path, seed, standard)
    return Run(job, chains, _sites(job, path.point), weighed, mixed(path))


def _assign_shapes(weights: Mapping[str, float], rng: np.random.Generator) -> np.ndarray:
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


def _mixed(
    runs: Mapping[str, Run], paths: Mapping[str, Path], shape: np.ndarray
) -> tuple[Draws, Path, Diagnostics]:
    draws = Draws(shape, {name: _sites(runs[name].job, paths[name].point) for name in paths})
    stats = [path._replace(point=None) for path in paths.values()]
    path = jax.tree.map(lambda *parts: draws.mix(dict(zip(paths, parts, strict=True))), *stats)
    return draws, path, _diagnosed(draws, int(path.divergences.sum()))


def _posterior(runs: Mapping[str, Run], shape: np.ndarray) -> tuple[Draws, Path, Diagnostics]:
    """Each shape's chains go on for as many draws as it has in the mixture.

    If the mixture fails its diagnostics, the shapes that diverged run again with shorter steps. If
    it has not mixed, they all do, and for twice as long.
    """
    stage("Sampling the mixture of the shapes")
    thin = _THIN * (2 if len(runs["flat"].chains.mass.mean) > _LARGE else 1)
    paths = {name: runs[name].chains.draw(count, thin) for name, count in _counts(shape).items()}
    draws, path, diagnostics = _mixed(runs, paths, shape)
    if diagnostics.passed:
        return draws, path, diagnostics
    stage(sampling.AGAIN)
    for name, count in _counts(shape).items():
        chains, diverged = runs[name].chains, paths[name].divergences.any()
        if diverged or not diagnostics.mixed:
            chains.step_size /= 4 if diverged else 2
            paths[name] = chains.draw(count, thin if diagnostics.mixed else 2 * thin)
    return _mixed(runs, paths, shape)


@float64
def fit_shapes(setup: Setup, seed: int) -> ShapeFits:
    rng, jobs = np.random.default_rng(seed), {name: setup.job(name) for name in setup.prior_weights}
    prior_shape = _assign_shapes(Weighed(setup, {}).weights, rng)
    if setup.chosen.prior_only:
        prior = _prior(jobs, prior_shape, rng)
        return ShapeFits(setup, {}, prior, prior, None, _diagnosed(prior, 0))

    runs = {}
    for at, (name, job) in enumerate(jobs.items()):
        stage(f"Sampling shape {at + 1} of {len(jobs)}: {name}")
        runs[name] = _run(job, int(rng.integers(2**31)))
    prior = _prior(jobs, prior_shape, rng)
    shape = _assign_shapes(Weighed(setup, runs).weights, rng)
    posterior, path, diagnostics = _posterior(runs, shape)
    return ShapeFits(setup, runs, posterior, prior, path, diagnostics)


@float64
def under_default_priors(fits: ShapeFits, seed: int) -> Weighed:
    """The same log and shapes with none of the user's priors. It stays in the outcome's units, so
    that the marginal likelihoods compare."""
    setup = fits.setup
    setup = dataclasses.replace(setup, chosen=setup.chosen._replace(given={}, earlier=None))
    stage("Sampling under the default priors, to check yours against the log")
    jobs = {name: setup.job(name) for name in setup.prior_weights}
    runs = {name: _run(job._replace(to_sample=job.inputs), seed) for name, job in jobs.items()}
    return Weighed(setup, runs)
