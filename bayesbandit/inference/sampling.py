"""NumPyro's samplers, run in stages and checked.

The data are arguments of the compiled sampler, so refits of the same size compile nothing. Chains
run in threads, so no device count needs setting. Between stages they pool their draws to choose
the mass matrix, which shortens the warm-up. No chain is ever moved, so R-hat keeps its meaning.
"""

import functools
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.infer.hmc import hmc
from numpyro.infer.util import ParamInfo

from bayesbandit.core.compiling import compile_loop
from bayesbandit.core.precision import float64
from bayesbandit.core.progress import stage
from bayesbandit.inference.convergence import convergence
from bayesbandit.inference.density import BATCH, Density, Model, evaluate, prior_points
from bayesbandit.inference.normal import Gaussian, fit_normal
from bayesbandit.results.doubts import Doubt, Gravity

CHAINS, DRAWS = 4, 500
MAX_RHAT, MIN_ESS = 1.01, 400
USUAL = 0.8  # Stan's target acceptance rate, which is enough while warming up
_CAUTIOUS = 0.995  # the target after a divergence
_ADAPTING = 35  # transitions in which NumPyro tunes the step size
_QUARTER_TURN = np.pi / 2  # the length of a path after which a standard normal's draw is new
_GOLDEN = (5**0.5 - 1) / 2  # whose multiples fill the unit interval evenly
_LEAPFROG_STEPS = 100  # the most in one transition of plain HMC
# The coordinates whose correlations the warm-up estimates: all of up to so many, or else a few.
_ALL, _FEW = 160, 20
# The draws of each chain from which one mass matrix after another is estimated.
FULL_WARM_UP = [20, 40, 125, 250]
AGAIN = "Sampling again, more carefully"

USABLE_RHAT, USABLE_ESS = 1.05, 100  # the looser bars that draws must pass to support a verdict


class Diagnostics(NamedTuple):
    max_rhat: float
    min_ess: float
    divergences: int

    @property
    def mixed(self) -> bool:
        return self.max_rhat <= MAX_RHAT and self.min_ess >= MIN_ESS

    @property
    def passed(self) -> bool:
        return self.mixed and not self.divergences

    @classmethod
    def worst(cls, runs: Iterable["Diagnostics"]) -> "Diagnostics":
        rhats, sizes, divergences = zip(*runs, strict=True)
        return cls(max(rhats), min(sizes), sum(divergences))

    def including(self, derived: Mapping[str, np.ndarray]) -> "Diagnostics":
        """Cover more quantities too, each [chain, draw, ...], that were made from the draws."""
        varying = {name: each for name, each in derived.items() if np.ptp(each, (0, 1)).any()}
        if not varying:
            return self
        rhat, ess = convergence(varying)
        return self._replace(max_rhat=max(self.max_rhat, rhat), min_ess=min(self.min_ess, ess))

    def doubts(self, subject: str = "The sampler") -> list[Doubt]:
        """A near miss, or a few divergences, is only a caution. Such draws still give a chance of
        0.9 to within about 0.03."""
        if self.passed:
            return []
        usable = self.max_rhat <= USABLE_RHAT and self.min_ess >= USABLE_ESS
        problem = "had a few divergences" if self.mixed else "did not fully converge"
        return [
            Doubt(
                Gravity.CAUTION if usable else Gravity.MODEL,
                f"{subject} {problem}, even with more careful settings.",
                "Try a simpler model or another --seed.",
                f"R-hat is {self.max_rhat:.3f} (want {MAX_RHAT} or less), the effective sample "
                f"size is {self.min_ess:.0f} (want {MIN_ESS} or more), and the count of "
                f"divergences is {self.divergences} (want none). Intervals and chances may be off.",
            )
        ]


class Path(NamedTuple):
    """A path records where the chains went. Each field is [chain, draw, ...]."""

    point: Any  # in the coordinates of `Density`
    potential: Any
    energy: Any
    divergences: Any  # since the draw before


def sample_stats(path: Path | None, chains_and_draws: tuple[int, ...]) -> dict[str, np.ndarray]:
    """Give the sampler's statistics under ArviZ's names. Exact draws have no path."""
    if path is None:
        return {"diverging": np.zeros(chains_and_draws, bool)}
    return {"diverging": path.divergences > 0, "energy": path.energy, "lp": -path.potential}


class Samples(NamedTuple):
    sites: dict[str, np.ndarray]  # [chain, draw, ...]
    diagnostics: Diagnostics
    path: Path


class _Settings(NamedTuple):
    """The settings say what one call of the compiled sampler is to do."""

    seed: Any
    step_size: Any
    accept: Any
    adapts: Any  # whether to tune the step size first
    draws: Any  # at most BATCH
    thin: Any


@functools.partial(jax.jit, static_argnames=("model", "algorithm"))
def _transitions(
    model: Model, algorithm: str, data: Any, mass: Gaussian, start: ParamInfo, settings: _Settings
) -> tuple[ParamInfo, Array, Path]:
    """Run one chain, and give its last state, its step size and its draws. It moves in coordinates
    in which `mass` is a standard normal, which is quicker than multiplying by a mass matrix."""
    potential = Density(model, data).potential
    init, step = hmc(lambda z: potential(mass.mean + mass.stretch(z)), algo=algorithm)
    state = init(
        start,
        _ADAPTING,
        step_size=settings.step_size,
        adapt_mass_matrix=False,
        target_accept_prob=settings.accept,
        max_tree_depth=(7, 10),
        rng_key=jax.random.key(settings.seed),
    )
    warm_up = _ADAPTING * settings.adapts
    state = state._replace(i=_ADAPTING - warm_up)

    def advance(transition: Array, carry: tuple) -> tuple:
        state, path = carry
        # Only plain HMC uses this. Its length varies, so that no direction returns to its start.
        length = _QUARTER_TURN * (0.7 + (transition + settings.seed % 97) * _GOLDEN % 1)
        length = jnp.minimum(length, _LEAPFROG_STEPS * state.adapt_state.step_size)
        state = step(state._replace(trajectory_length=length))
        draw = jnp.maximum(transition, 0) // settings.thin
        divergences = path.divergences[draw] + (state.diverging & (transition >= 0))
        here = Path(state.z, state.potential_energy, state.energy, divergences)
        return state, jax.tree.map(lambda kept, new: kept.at[draw].set(new), path, here)

    empty = Path(jnp.zeros((BATCH, len(start.z))), *jnp.zeros((3, BATCH)))
    state, path = jax.lax.fori_loop(
        -warm_up, settings.draws * settings.thin, advance, (state, empty)
    )
    end = ParamInfo(state.z, state.potential_energy, state.z_grad)
    return end, state.adapt_state.step_size, path


class Chains:
    """Four chains run on one model and its data, and go on from where they stopped.

    They start spread over `guess`, a rough normal approximation of the posterior. The warm-up
    estimates correlations among as many coordinates as that has axes. The sampler is NumPyro's
    NUTS. Where the posterior is known to be `near_standard` normal in the coordinates of the guess,
    it is NumPyro's plain HMC, which is twice as quick there.
    """

    @float64
    def __init__(
        self, model: Model, data: Any, seed: int, guess: Gaussian, near_standard: bool
    ) -> None:
        self.model = model
        self.data, self.near_standard = jax.device_put(data), near_standard
        self.rng = np.random.default_rng(seed)
        self.step_size = 0.1
        self.correlated = Density(model, data).most_shared(len(guess.axes))
        points = guess.mean + guess.stretch(self.rng.uniform(-1.5, 1.5, (CHAINS, len(guess.mean))))
        self._use(guess, points, np.zeros(CHAINS))
        arguments = self.data, guess, self._state(0), self._settings(USUAL, 0, 1)
        lowered = _transitions.lower(model, "HMC" if near_standard else "NUTS", *arguments)
        with ThreadPoolExecutor(1) as pool:  # the sampler and the density compile side by side
            compiling = pool.submit(compile_loop, lowered, True)
            self._use(guess, points, evaluate(model, self.data, points)[0])
            self.compiled = compiling.result()

    def _use(self, mass: Gaussian, points: np.ndarray, potentials: np.ndarray) -> None:
        """The gradient is left at 0, since computing it would double the time to compile. That
        spoils one transition, and a warm-up always follows."""
        self.mass = mass
        self.states = ParamInfo(mass.standardised(points), potentials, np.zeros(points.shape))

    def _state(self, chain: int) -> ParamInfo:
        return ParamInfo(*(each[chain] for each in self.states))

    def _settings(self, accept: float | None, draws: int, thin: int) -> _Settings:
        seed, step_size = int(self.rng.integers(2**31)), float(self.step_size)
        return _Settings(seed, step_size, accept or 0.0, int(accept is not None), draws, thin)

    def _run(self, accept: float | None, draws: int, thin: int) -> Path:
        @float64
        def one(chain: int, settings: _Settings) -> Any:
            return jax.device_get(self.compiled(self.data, self.mass, self._state(chain), settings))

        settings = [self._settings(accept, draws, thin) for _ in range(CHAINS)]
        with ThreadPoolExecutor(min(CHAINS, os.cpu_count() or 1)) as pool:
            results = pool.map(one, range(CHAINS), settings)
            self.states, step_sizes, path = jax.tree.map(lambda *each: np.stack(each), *results)
        self.step_size = np.median(step_sizes)
        path = Path(*(each[:, :draws] for each in path))
        return path._replace(point=self.mass.mean + self.mass.stretch(path.point))

    def tune(self, accept: float) -> None:
        """Choose the step size for this acceptance rate."""
        self._run(accept, 0, 1)
        if accept >= _CAUTIOUS:  # so short a tuning sees too few rejections to reach such a rate
            self.step_size /= 2

    def learn_from(self, path: Path, accept: float) -> None:
        """Estimate the mass matrix from the chains' latest draws, and tune the step to it."""
        mass = fit_normal(np.concatenate(path.point), self.correlated, self.near_standard)
        self._use(mass, path.point[:, -1], path.potential[:, -1])
        self.tune(accept)

    def warm_up(self, accept: float, windows: Sequence[int]) -> None:
        """Learn from one window of draws after another."""
        targets = [*[USUAL] * len(windows), accept]
        self.tune(targets[0])
        for draws, target in zip(windows, targets[1:], strict=True):
            self.learn_from(self.draw(draws), target)

    def draw(self, draws: int, thin: int = 1) -> Path:
        batches = [self._run(None, min(left, BATCH), thin) for left in range(draws, 0, -BATCH)]
        return Path(*(np.concatenate(each, 1) for each in zip(*batches, strict=True)))

    def sample(self, thin: int, checks: Callable[[str], bool] = lambda name: True) -> Samples:
        """Make a fit's draws, and diagnose the sites whose names it `checks`."""
        path = self.draw(DRAWS, thin)
        sites = evaluate(self.model, self.data, path.point)[1]
        checked = {name: each for name, each in sites.items() if checks(name)}
        return Samples(sites, Diagnostics(*convergence(checked), int(path.divergences.sum())), path)


def _axes(size: int, mostly_independent: bool = False) -> int:
    return size if size <= (_FEW if mostly_independent else _ALL) else _FEW


def standard_guess(model: Model, data: Any, mostly_independent: bool = False) -> Gaussian:
    """Guess the posterior of a model whose unconstrained coordinates are all of order 1."""
    size = Density(model, data).size
    return Gaussian.independent(np.zeros(size), np.ones(size), _axes(size, mostly_independent))


def prior_guess(model: Model, data: Any, seed: int) -> Gaussian:
    """Guess the posterior from each coordinate's middle and spread under the prior."""
    low, middle, high = np.quantile(prior_points(model, data, seed, BATCH), [0.16, 0.5, 0.84], 0)
    return Gaussian.independent(middle, np.maximum(high - low, 1e-9) / 4, _axes(len(middle)))


@float64
def run_chains(
    model: Model, data: Any, seed: int, guess: Gaussian, accept: float, thin: int
) -> Samples:
    """Warm up in full, to the acceptance rate `accept`, and then sample."""
    chains = Chains(model, data, seed, guess, near_standard=False)
    chains.warm_up(accept, FULL_WARM_UP)
    return chains.sample(thin)


@float64
def sample_any_model(model: Model, data: Any, seed: int) -> Samples:
    """Run the chains. If they fail their diagnostics, run longer ones with smaller steps."""
    guess = prior_guess(model, data, seed)
    first = run_chains(model, data, seed, guess, accept=0.9, thin=2)
    if first.diagnostics.passed:
        return first
    stage(AGAIN)
    accept = _CAUTIOUS if first.diagnostics.divergences else 0.95
    return run_chains(model, data, seed, guess, accept, thin=4)
