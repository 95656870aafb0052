"""Plain HMC, for a model whose posterior is already near a standard normal.

There NUTS has nothing to gain, and compiling it takes longer than a whole fit should. Only the
leapfrog loop is compiled: the random numbers and the mass matrix come from NumPy.
"""

import functools
import os
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bayesbandit.core.compiling import compile_loop
from bayesbandit.core.precision import float64
from bayesbandit.inference.density import Density, Model, evaluate
from bayesbandit.inference.mixing import convergence
from bayesbandit.inference.normal import Normal, fit_normal
from bayesbandit.inference.sampling import CHAINS, DRAWS, Diagnostics, Effort, Path, Samples

_BATCH = 100  # transitions in one call of the compiled loop
_DENSE = 300  # the most coordinates whose correlations the warm-up estimates
_LEAPS = 100  # the most in one transition
_DIVERGED = 1000  # an error in the energy, as in Stan and NumPyro


class Dice(NamedTuple):
    """What each transition of a batch is given."""

    momentum: Any  # [transition, chain, coordinate]
    threshold: Any  # [transition, chain]: the largest error in the energy that is accepted
    jitter: Any  # [transition, chain], of the step
    length: Any  # [transition]
    gain: Any  # [transition]: how fast the step adapts


class State(NamedTuple):
    point: Any  # [chain, coordinate]
    potential: Any
    log_step: Any


@functools.partial(jax.jit, static_argnames="model")
def _batch(
    model: Model, data: Any, start: State, mass: Normal, dice: Dice, accept: float
) -> tuple[State, tuple[Path, Array]]:
    slope = jax.vmap(jax.value_and_grad(Density(model, data).potential))

    def transition(state: State, die: Dice) -> tuple[State, tuple[Path, Array]]:
        leaps = jnp.ceil(die.length / jnp.exp(state.log_step)).clip(1, _LEAPS).astype(int)
        step = jnp.exp(state.log_step) * die.jitter[:, None]

        def leap(i: Array, carry: tuple) -> tuple:
            """The first and last kicks are halves. One call of `slope` keeps compiling short."""
            point, momentum, _ = carry
            point += step * (i > 0) * mass.stretch(momentum)
            potential, gradient = slope(point)
            kick = jnp.where((i == 0) | (i == leaps), step / 2, step)
            return point, momentum - kick * mass.stretch_back(gradient), potential

        point, momentum, potential = jax.lax.fori_loop(
            0, leaps + 1, leap, (state.point, die.momentum, state.potential)
        )
        before = state.potential + (die.momentum**2).sum(1) / 2
        error = jnp.nan_to_num(potential + (momentum**2).sum(1) / 2 - before, nan=jnp.inf)
        moves = error < die.threshold
        state = State(
            jnp.where(moves[:, None], point, state.point),
            jnp.where(moves, potential, state.potential),
            state.log_step + die.gain * (jnp.exp(-error.clip(0)).mean() - accept),
        )
        energy = before + jnp.where(moves, error, 0)
        return state, (Path(state.point, state.potential, energy), error > _DIVERGED)

    return jax.lax.scan(transition, start, dice)


def _roll(rng: np.random.Generator, size: int, gain: float) -> Dice:
    """On a standard normal, a quarter turn gives an independent draw."""
    return Dice(
        rng.standard_normal((_BATCH, CHAINS, size)),
        rng.exponential(size=(_BATCH, CHAINS)),
        rng.uniform(0.6, 1.2, (_BATCH, CHAINS)),
        np.pi / 2 * rng.uniform(0.6, 1.5, _BATCH),
        gain / np.arange(1, _BATCH + 1) ** 0.6,
    )


def _opening(size: int, rng: np.random.Generator, given: Normal | None) -> tuple[State, Normal]:
    """An infinite potential makes each chain accept its first move."""
    state = State(rng.uniform(-1.5, 1.5, (CHAINS, size)), np.full(CHAINS, 1e300), np.log(0.05))
    if given is not None:
        return state._replace(point=given.mean + given.stretch(state.point)), given
    return state, Normal(np.zeros(size), np.ones(size), np.eye(size) if size <= _DENSE else None)


@float64
def _chains(
    loop: Any, data: Any, size: int, seed: int, effort: Effort, given: Normal | None
) -> tuple[Path, np.ndarray]:
    rng = np.random.default_rng(seed)
    state, mass = _opening(size, rng, given)

    def advance(gain: float) -> tuple[Path, np.ndarray]:
        nonlocal state
        dice = _roll(rng, size, gain)
        state, result = jax.device_get(loop(data, state, mass, dice, effort.accept))
        return result

    points: list[np.ndarray] = []
    for window in range(2 if given else effort.thin + 1):
        path, _ = advance(2.0)
        # A chain that is stranded where there is no mass joins the best one.
        height = np.median(path.potential[_BATCH // 2 :], 0)
        follows = np.where(height > height.min() + 12 + size**0.5, height.argmin(), range(CHAINS))
        state = State(state.point[follows], state.potential[follows], state.log_step)
        if given is None:
            points = [*points[window == 1 :], path.point[_BATCH // 2 * (window == 0) :, follows]]
            mass = fit_normal(np.concatenate(points).reshape(-1, size), size <= _DENSE)
    advance(1.0)
    batches = [advance(0.0) for _ in range(DRAWS * effort.thin // _BATCH)]
    path, diverged = jax.tree.map(lambda *each: np.concatenate(each).swapaxes(0, 1), *batches)
    kept = Path(*(each[:, effort.thin - 1 :: effort.thin] for each in path))
    return kept, diverged.reshape(CHAINS, DRAWS, -1).sum(2)


def _lowered(model: Model, data: Any, size: int, given: Normal | None = None) -> jax.stages.Lowered:
    rng = np.random.default_rng(0)
    return _batch.lower(model, data, *_opening(size, rng, given), _roll(rng, size, 0), 0.5)


@float64
def compile_ahead(model: Model, data: Any) -> None:
    """Compile all that `run_each` needs for data of these shapes, before the real data come."""
    size = Density(model, data).size
    compile_loop(_lowered(model, data, size), hasty=True)
    evaluate(model, data, np.zeros((1, DRAWS, size)))


@float64
def run_each(
    jobs: Sequence[tuple[Model, Any]], seed: int, effort: Effort, given: Normal | None = None
) -> list[Samples]:
    """Sample several models, or one model on several data, side by side. A `given` approximation of
    the posterior replaces the warm-up's own."""
    sizes = {model: Density(model, data).size for model, data in dict(jobs).items()}
    lowered = {
        model: _lowered(model, data, sizes[model], given) for model, data in dict(jobs).items()
    }
    with ThreadPoolExecutor(min(len(jobs), os.cpu_count() or 1)) as pool:
        loops = {model: pool.submit(compile_loop, each, True) for model, each in lowered.items()}
        runs = [
            pool.submit(
                lambda model, data: _chains(
                    loops[model].result(), data, sizes[model], seed, effort, given
                ),
                model,
                jax.device_put(data),
            )
            for model, data in jobs
        ]
        found = []
        for (model, data), run in zip(jobs, runs, strict=True):
            path, diverged = run.result()
            sites = evaluate(model, data, path.point)[1]
            diagnostics = Diagnostics(*convergence(sites), int(diverged.sum()))
            found.append(Samples(sites, diverged > 0, diagnostics, path))
    return found
