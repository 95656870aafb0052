"""Fitting curves to a log: sample each shape, weigh the shapes, and draw from their mixture."""

import dataclasses
from collections.abc import Mapping
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

import jax
import numpy as np
from scipy import special

from bayesbandit.core.precision import float64
from bayesbandit.core.progress import stage
from bayesbandit.curves.fitting.priors import Specification
from bayesbandit.curves.fitting.setup import Target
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


class Shapes(Protocol):
    """A family's setup gives the model of each shape, for one log."""

    @property
    def spec(self) -> Specification: ...

    @property
    def asked(self) -> list[str]: ...

    @property
    def prior_weights(self) -> dict[str, float]: ...

    def target(self, name: str) -> Target: ...


Setup = TypeVar("Setup", bound=Shapes)


class ShortRun(NamedTuple):
    """A short run on one shape is enough to weigh it."""

    target: Target
    chains: Chains
    sites: Sites
    evidence: Evidence
    mixed: bool  # whether its chains agree


class Draws(NamedTuple):
    """Each chain of a mixture's draws has the shapes in the same proportions."""

    shape: np.ndarray  # [chain, draw]: its name
    by_shape: dict[str, Sites]

    def mix(self, parts: Mapping[str, np.ndarray]) -> np.ndarray:
        """Interleave each shape's own draws [chain, its draws, ...]."""
        first = next(iter(parts.values()))
        mixed = np.empty(self.shape.shape + first.shape[2:], first.dtype)
        for name, part in parts.items():
            mixed[self.shape == name] = np.concatenate(part)
        return mixed

    def site(self, site: str) -> np.ndarray:
        return self.mix({name: sites[site] for name, sites in self.by_shape.items()})

    @property
    def names(self) -> list[str]:
        """List the sites that every shape has."""
        first, *others = self.by_shape.values()
        return [name for name in first if all(name in sites for sites in others)]


@dataclasses.dataclass(frozen=True)
class ShapeEvidence(Generic[Setup]):
    """The shapes' probabilities follow from a short run on each."""

    setup: Setup
    runs: dict[str, ShortRun]  # none, if the data were not to count

    @property
    def weights(self) -> dict[str, float]:
        """Give the posterior probabilities, among the shapes that were asked for."""
        return {"flat": 0.0} | _probabilities(self.setup, self.scores, self.setup.asked)

    @property
    def log_evidence(self) -> float:
        """Give the log marginal likelihood of the mixture of those shapes."""
        asked = self.setup.asked
        chances = list(_probabilities(self.setup, {}, asked).values())
        return float(special.logsumexp([self.runs[x].evidence.log for x in asked], b=chances))

    @property
    def scores(self) -> dict[str, float]:
        """Give each shape's log marginal likelihood, less the best."""
        best = max((run.evidence.log for run in self.runs.values()), default=0.0)
        return {name: run.evidence.log - best for name, run in self.runs.items()}

    @property
    def score_error(self) -> float:
        """Give the Monte Carlo error of the difference between two scores that matter."""
        errors = [self.runs[name].evidence.error for name in ("flat", *self.plausible)]
        return float(np.hypot(errors[0], max(errors[1:])))

    @property
    def rough(self) -> bool:
        """Say whether the weights may be far from the posterior probabilities."""
        unmixed = not all(run.mixed for run in self.runs.values())
        return unmixed or (self.score_error > ROUGH and len(self.plausible) > 1)

    @property
    def weights_with_flat(self) -> dict[str, float]:
        """Give the probabilities for the verdict on change, with flat among the shapes even if it
        was not asked for. Where the scores are rough, flat gets the benefit of the doubt."""
        scores, error = self.scores, self.score_error
        if error > ROUGH:
            scores["flat"] += 2 * error
        return _probabilities(self.setup, scores, list(self.runs))

    @property
    def plausible(self) -> list[str]:
        """List the shapes that are not ruled out, even if their scores are two errors too low."""
        highest = {x: score + 2 * self.runs[x].evidence.error for x, score in self.scores.items()}
        return [name for name, score in highest.items() if score >= -PLAUSIBLE]

    def pooled_draws(self, site: str) -> np.ndarray:
        """Give a site's draws [draw, ...] from the short runs, in the shapes' proportions."""
        parts = []
        for name, weight in self.weights.items():
            draws = np.concatenate(self.runs[name].sites[site].swapaxes(0, 1))
            parts.append(draws[: round(weight * len(draws))])
        return np.concatenate(parts)


@dataclasses.dataclass(frozen=True)
class ShapeFits(ShapeEvidence[Setup]):
    """This adds the draws of the shapes' mixture to their evidence."""

    posterior: Draws
    prior: Draws
    path: Path | None
    diagnostics: Diagnostics


def _probabilities(
    setup: Shapes, scores: Mapping[str, float], among: list[str]
) -> dict[str, float]:
    odds = [scores.get(name, 0.0) + np.log(setup.prior_weights[name]) for name in among]
    return dict(zip(among, special.softmax(odds).tolist(), strict=True))


def _is_standardised(target: Target) -> bool:
    """Say whether every coordinate is standard normal under the prior."""
    return all(name.endswith(SUFFIX) for name in Density(target.model, target.to_sample).shapes)


def _sites(target: Target, points: np.ndarray, before_the_data: bool = False) -> Sites:
    inputs = target.inputs.before_the_data() if before_the_data else target.inputs
    sites = evaluate(target.model, inputs, points)[1]
    sites.pop("remaining", None)
    return {name: each for name, each in sites.items() if not name.endswith(SUFFIX)}


def _short_run(target: Target, seed: int) -> ShortRun:
    model, data = target.model, target.to_sample
    standard = _is_standardised(target)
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
    marginal_likelihood = evidence(model, data, path, seed, standard)
    return ShortRun(target, chains, _sites(target, path.point), marginal_likelihood, mixed(path))


def _assign_shapes(weights: Mapping[str, float], rng: np.random.Generator) -> np.ndarray:
    """Name a shape for each [chain, draw], in the weights' proportions and in random order."""
    edges = np.cumsum(list(weights.values()))[:-1]
    names = np.array(list(weights))[np.searchsorted(edges, (np.arange(DRAWS) + 0.5) / DRAWS)]
    return rng.permuted(np.tile(names, (CHAINS, 1)), axis=1)


def _counts(shape: np.ndarray) -> dict[str, int]:
    names, counts = np.unique(shape[0], return_counts=True)
    return dict(zip(names.tolist(), counts.tolist(), strict=True))


def _prior_draws(
    targets: Mapping[str, Target], shape: np.ndarray, rng: np.random.Generator
) -> Draws:
    by_shape = {}
    for name, count in _counts(shape).items():
        target, inputs = targets[name], targets[name].inputs.before_the_data()
        if _is_standardised(target):
            points = rng.standard_normal((CHAINS * count, Density(target.model, inputs).size))
        else:
            points = prior_points(target.model, inputs, int(rng.integers(2**31)), CHAINS * count)
        by_shape[name] = _sites(target, points.reshape(CHAINS, count, -1), before_the_data=True)
    return Draws(shape, by_shape)


def _diagnosed(draws: Draws, divergences: int) -> Diagnostics:
    sites = {name: draws.site(name) for name in draws.names if not name.startswith("_")}
    return Diagnostics(*convergence(sites), divergences)


def _mix(
    runs: Mapping[str, ShortRun], paths: Mapping[str, Path], shape: np.ndarray
) -> tuple[Draws, Path, Diagnostics]:
    draws = Draws(shape, {name: _sites(runs[name].target, paths[name].point) for name in paths})
    stats = [path._replace(point=None) for path in paths.values()]
    path = jax.tree.map(lambda *parts: draws.mix(dict(zip(paths, parts, strict=True))), *stats)
    return draws, path, _diagnosed(draws, int(path.divergences.sum()))


def _posterior_draws(
    runs: Mapping[str, ShortRun], shape: np.ndarray
) -> tuple[Draws, Path, Diagnostics]:
    """Each shape's chains go on for as many draws as it has in the mixture.

    If the mixture fails its diagnostics, the shapes that diverged run again with shorter steps. If
    it has not mixed, they all do, and for twice as long.
    """
    stage("Sampling the mixture of the shapes")
    thin = _THIN * (2 if len(runs["flat"].chains.mass.mean) > _LARGE else 1)
    paths = {name: runs[name].chains.draw(count, thin) for name, count in _counts(shape).items()}
    draws, path, diagnostics = _mix(runs, paths, shape)
    if diagnostics.passed:
        return draws, path, diagnostics
    stage(sampling.AGAIN)
    for name, count in _counts(shape).items():
        chains, diverged = runs[name].chains, paths[name].divergences.any()
        if diverged or not diagnostics.mixed:
            chains.step_size /= 4 if diverged else 2
            paths[name] = chains.draw(count, thin if diagnostics.mixed else 2 * thin)
    return _mix(runs, paths, shape)


@float64
def fit_shapes(setup: Setup, seed: int) -> ShapeFits[Setup]:
    """Weigh the shapes, and draw from the prior and the posterior of their mixture."""
    rng = np.random.default_rng(seed)
    targets = {name: setup.target(name) for name in setup.prior_weights}
    prior_shape = _assign_shapes(ShapeEvidence(setup, {}).weights, rng)
    if setup.spec.prior_only:
        prior = _prior_draws(targets, prior_shape, rng)
        return ShapeFits(setup, {}, prior, prior, None, _diagnosed(prior, 0))

    runs = {}
    for at, (name, target) in enumerate(targets.items()):
        stage(f"Sampling shape {at + 1} of {len(targets)}: {name}")
        runs[name] = _short_run(target, int(rng.integers(2**31)))
    prior = _prior_draws(targets, prior_shape, rng)
    shape = _assign_shapes(ShapeEvidence(setup, runs).weights, rng)
    posterior, path, diagnostics = _posterior_draws(runs, shape)
    return ShapeFits(setup, runs, posterior, prior, path, diagnostics)


@float64
def under_default_priors(fits: ShapeFits, seed: int) -> ShapeEvidence:
    """Weigh the same shapes with none of the user's priors. The log stays in the outcome's units,
    so that the marginal likelihoods compare."""
    setup: Any = fits.setup
    setup = dataclasses.replace(setup, spec=setup.spec._replace(given={}, earlier=None))
    stage("Sampling under the default priors, to check yours against the log")
    targets = {name: setup.target(name) for name in setup.prior_weights}
    runs = {
        x: _short_run(each._replace(to_sample=each.inputs), seed) for x, each in targets.items()
    }
    return ShapeEvidence(setup, runs)
