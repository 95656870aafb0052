"""NumPyro's NUTS, checked, and retried once with more careful settings.

The data are arguments of the compiled sampler, so refits of the same size compile nothing, and
chains run in threads, so no device count needs setting.
"""

import functools
import logging
import os
from collections.abc import Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.infer.hmc import hmc

from bayesbandit.core.compiling import compile_loop
from bayesbandit.core.precision import float64
from bayesbandit.inference.density import Density, Model
from bayesbandit.inference.mixing import convergence

CHAINS, DRAWS = 4, 500
MAX_RHAT, MIN_ESS = 1.01, 400
_DENSE = 160  # the most coordinates for which the warm-up can estimate a full mass matrix

log = logging.getLogger("bayesbandit")


class Effort(NamedTuple):
    accept: float  # the target acceptance rate
    thin: int


class Diagnostics(NamedTuple):
    max_rhat: float
    min_ess: float
    divergences: int

    @property
    def passed(self) -> bool:
        return self.max_rhat <= MAX_RHAT and self.min_ess >= MIN_ESS and not self.divergences

    @classmethod
    def worst(cls, runs: Iterable["Diagnostics"]) -> "Diagnostics":
        rhats, sizes, divergences = zip(*runs, strict=True)
        return cls(max(rhats), min(sizes), sum(divergences))

    def including(self, derived: Mapping[str, np.ndarray]) -> "Diagnostics":
        """Over further quantities too, each [chain, draw, ...], that were made from the draws."""
        varying = {name: each for name, each in derived.items() if np.ptp(each, (0, 1)).any()}
        if not varying:
            return self
        rhat, ess = convergence(varying)
        return self._replace(max_rhat=max(self.max_rhat, rhat), min_ess=min(self.min_ess, ess))

    def warning(self, subject: str = "The sampler") -> list[str]:
        if self.passed:
            return []
        return [
            f"{subject} did not fully converge, even with more careful settings: R-hat "
            f"{self.max_rhat:.3f} (want {MAX_RHAT} or less), effective sample size "
            f"{self.min_ess:.0f} (want {MIN_ESS} or more), {self.divergences} divergences (want "
            "none). Intervals and chances may be off. Try a simpler model or another --seed."
        ]


class Samples(NamedTuple):
    sites: dict[str, np.ndarray]  # [chain, draw, ...]
    diverging: np.ndarray  # [chain, draw]
    diagnostics: Diagnostics
    path: Any = None  # a Path, unless the draws are exact


class Path(NamedTuple):
    """Where the chains went, each [chain, draw, ...]."""

    point: Any  # in the coordinates of `Density`
    potential: Any
    energy: Any


@functools.partial(jax.jit, static_argnames=("model", "standard"))
def _chain(
    model: Model,
    standard: bool,
    data: Any,
    seed: Array,
    chain: Array,
    effort: Effort,
) -> tuple[dict[str, Array], Path, Array]:
    density = Density(model, data)
    frame_key, start_key, key = jax.random.split(jax.random.fold_in(jax.random.key(seed), chain), 3)
    centre, spread = (0.0, 1.0) if standard else density.frame(frame_key)

    def position(z: Array) -> Array:
        return centre + spread * z

    init, step = hmc(lambda z: density.potential(position(z)), algo="NUTS")
    warmup = int(np.clip(100 + 12 * density.size, 250, 500))
    state = init(
        jax.random.uniform(start_key, (density.size,), minval=-1, maxval=1),
        warmup,
        step_size=0.1,
        dense_mass=density.size <= _DENSE,
        target_accept_prob=effort.accept,
        max_tree_depth=(6, 10),
        rng_key=key,
    )

    def advance(i: Array, carry: tuple) -> tuple:
        state, kept, diverged = carry
        state = step(state)
        slot = jnp.maximum(i - warmup, 0) // effort.thin
        diverged = diverged.at[slot].add(state.diverging & (i >= warmup))
        here = jnp.append(state.z, jnp.stack([state.potential_energy, state.energy]))
        return state, kept.at[slot].set(here), diverged

    empty = jnp.zeros((DRAWS, density.size + 2)), jnp.zeros(DRAWS, int)
    _, kept, diverged = jax.lax.fori_loop(0, warmup + DRAWS * effort.thin, advance, (state, *empty))
    path = Path(position(kept[:, :-2]), *kept[:, -2:].T)
    return jax.vmap(density.sites)(path.point), path, diverged


@float64
def run_chains(
    model: Model,
    data: Any,
    seed: int,
    effort: Effort,
    standard: bool,
) -> Samples:
    """`standard` says that each unconstrained coordinate is of order 1 under the prior."""
    data = jax.device_put(data)
    compiled = compile_loop(_chain.lower(model, standard, data, seed, 0, effort))

    @float64
    def one(chain: int) -> Any:
        return jax.device_get(compiled(data, seed, chain, effort))

    with ThreadPoolExecutor(min(CHAINS, os.cpu_count() or 1)) as pool:
        sites, path, diverged = jax.tree.map(
            lambda *each: np.stack(each), *pool.map(one, range(CHAINS))
        )
    rhat, ess = convergence(sites)
    return Samples(sites, diverged > 0, Diagnostics(rhat, ess, int(diverged.sum())), path)


def careful(failed: Diagnostics, thin: int) -> Effort:
    """The effort for a second try: a longer run with smaller steps."""
    log.info("Sampling again, more carefully")
    return Effort(0.995 if failed.divergences else 0.95, thin)


def retry(
    first: Samples,
    model: Model,
    data: Any,
    seed: int,
    standard: bool,
) -> Samples:
    """The same samples if they passed, or else a second try."""
    if first.diagnostics.passed:
        return first
    return run_chains(model, data, seed, careful(first.diagnostics, 4), standard)
