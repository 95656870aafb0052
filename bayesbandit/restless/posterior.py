"""Draws of each arm's transitions, made a chunk at a time so that arms × draws is never held."""

import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import numpy as np
import xarray as xr
from scipy.special import softmax

from bayesbandit.restless.model import with_intercept
from bayesbandit.restless.whittle import whittle_index

T = TypeVar("T")
CHUNK_CELLS = 2_000_000
NEARLY_ONE = 0.9999  # the discount that stands in for average reward where that has no answer


class ArmPosterior:
    """Arms beyond the fit's own are newcomers: they have covariates, and no counts."""

    def __init__(
        self, posterior: xr.Dataset, data: xr.Dataset, newcomers: np.ndarray | None = None
    ) -> None:
        self.variables = {
            str(name): each.values.reshape(-1, *each.shape[2:]) for name, each in posterior.items()
        }
        self.rewards, self.discount = data["reward"].values, float(data["discount"])
        self.counts, covariates = data["count"].values, data["covariates"].values
        self.fitted = len(self.counts)
        if newcomers is not None:
            self.counts = np.pad(self.counts, [(0, len(newcomers)), (0, 0), (0, 0), (0, 0)])
            covariates = np.vstack([covariates, newcomers])
        self.design = with_intercept(covariates)
        self.arms, self.stored = (
            len(self.counts),
            posterior.sizes["chain"] * posterior.sizes["draw"],
        )
        # Large problems use every second, fourth or eighth draw.
        thin = 1 if self.counts.size < 20_000 else 2 if self.counts.size < 10**6 else 8
        self.draws = np.arange(0, self.stored, thin)

    def alpha(self, draws: np.ndarray, arms: np.ndarray) -> np.ndarray:
        """The population's Dirichlet parameters [draw, arm or 1, state, action, next_state]."""
        design = self.design[arms] if self.design.shape[1] > 1 else self.design[:1]
        logits = np.einsum(
            "if,dsafn->disan", design, self.variables["weights"][draws], optimize=True
        )
        return self.variables["concentration"][draws, None, ..., None] * softmax(logits, -1)

    def transitions(
        self, draws: np.ndarray, arms: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        if "transitions" in self.variables:
            # A user's prior names no population, so a newcomer is a fitted arm picked at random.
            source = np.where(
                arms < self.fitted, arms, rng.integers(self.fitted, size=(len(draws), len(arms)))
            )
            return self.variables["transitions"][draws[:, None], source]
        gamma = rng.standard_gamma(self.alpha(draws, arms) + self.counts[arms]) + 1e-300
        return gamma / (gamma @ np.ones((gamma.shape[-1], 1)))

    def indices(self, transitions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, indexable, multichain = whittle_index(transitions, self.rewards, self.discount)
        if (unknown := multichain | ~np.isfinite(values.sum(-1))).any():
            values[unknown] = whittle_index(transitions[unknown], self.rewards, NEARLY_ONE).indices
        return values, indexable & ~unknown

    def by_arms(
        self, arms: np.ndarray, seed: int, work: Callable[[np.ndarray, np.ndarray], T]
    ) -> Iterator[T]:
        """`work(arms, transitions [draw, arm, ...])` for a few arms at a time, with all draws."""
        return self._chunks(
            arms,
            len(self.draws),
            seed,
            lambda part, rng: work(part, self.transitions(self.draws, part, rng)),
        )

    def by_draws(
        self, arms: np.ndarray, seed: int, work: Callable[[np.ndarray, np.random.Generator], T]
    ) -> Iterator[T]:
        """`work(transitions [draw, arm, ...], rng)` for a few draws at a time, with all `arms`."""
        return self._chunks(
            self.draws,
            len(arms),
            seed,
            lambda part, rng: work(self.transitions(part, arms, rng), rng),
        )

    def _chunks(
        self,
        items: np.ndarray,
        across: int,
        seed: int,
        work: Callable[[np.ndarray, np.random.Generator], T],
    ) -> Iterator[T]:
        size = max(1, CHUNK_CELLS // (max(across, 1) * self.counts[0].size))

        def one(start: int) -> T:
            return work(items[start : start + size], np.random.default_rng([seed, across, start]))

        with ThreadPoolExecutor(min(os.cpu_count() or 1, 8)) as pool:
            yield from pool.map(one, range(0, len(items), size))
