"""Draws of each arm's transitions, made a chunk at a time so that arms × draws is never held."""

import functools
import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import numpy as np
import xarray as xr
from scipy.special import gammaln

from bayesbandit.restless.fitting.likelihoods import distinct_cells
from bayesbandit.restless.fitting.model import trait_levels, with_intercept
from bayesbandit.restless.planning.whittle import whittle_index

T = TypeVar("T")
CHUNK_CELLS = 2_000_000
NEARLY_ONE = 0.9999  # the discount that stands in for average reward where that has no answer


def _shares(weights: np.ndarray) -> np.ndarray:
    """Scaled to sum to 1 over the last axis. A product is quicker than a sum over a short one."""
    size = weights.shape[-1]
    return weights / (weights.reshape(-1, size) @ np.ones(size)).reshape(*weights.shape[:-1], 1)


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
        self.arms = len(self.counts)
        self.stored = posterior.sizes["chain"] * posterior.sizes["draw"]
        self.levels, self.chances = trait_levels(int(data["traits"]))
        self.cells = distinct_cells(self.counts, self.design) if len(self.levels) > 1 else None
        # Large problems use every fourth or eighth draw.
        thin = 1 if self.counts.size < 20_000 else 4 if self.counts.size < 10**6 else 8
        self.draws = np.arange(0, self.stored, thin)

    def _logits(self, draws: np.ndarray, arms: np.ndarray) -> np.ndarray:
        """[draw, arm or 1, state, action, next_state], with the trait at 0."""
        design = self.design[arms] if self.design.shape[1] > 1 else self.design[:1]
        return np.einsum("if,dsafn->disan", design, self.variables["weights"][draws], optimize=True)

    def expected(self, draws: np.ndarray, arms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean of the transitions of arms like these, with no data, and of their squares."""
        logits, tilt = self._logits(draws, arms), self.variables["tilt"][draws, None, None, None]
        total = self.variables["concentration"][draws, None, ..., None]
        mean, square = np.zeros_like(logits), np.zeros_like(logits)
        for level, chance in zip(self.levels, self.chances, strict=True):
            share = _shares(np.exp(logits + level * tilt))
            mean += chance * share
            square += chance * share * (total * share + 1) / (total + 1)
        return mean, square

    def prior_variance(self, arms: np.ndarray) -> np.ndarray:
        """[arm or 1, state, action]: of a row of an arm with no data, summed over next states."""
        if "transitions" in self.variables:
            return self._pooled_variance
        mean, square = self.expected(self.draws[:: max(1, len(self.draws) // 100)], arms)
        return (square.mean(0) - mean.mean(0) ** 2).sum(-1)

    @functools.cached_property
    def _pooled_variance(self) -> np.ndarray:
        return self.variables["transitions"].var((0, 1)).sum(-1)[None]

    def _traits(self, draws: np.ndarray, arms: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """[draw, arm]: each arm's trait, given the population and its own counts."""
        if self.cells is None:
            return np.zeros((len(draws), 1))
        weights, total, tilt = (
            self.variables[k][draws] for k in ("weights", "concentration", "tilt")
        )
        tilts = self.levels[:, None, None, None] * tilt[:, None]
        fit = np.zeros((len(self.levels), len(draws), len(arms)), np.float32)
        for state, action in np.ndindex(total.shape[1:]):
            design, counts, row = (each[state, action] for each in self.cells)
            rows, place = np.unique(row[arms], return_inverse=True)
            logits = design[:, rows].T @ weights[:, state, action] + tilts
            alpha = total[:, state, action, None, None] * _shares(np.exp(logits))
            cell = (gammaln(alpha + counts[:, rows].T) - gammaln(alpha)).sum(-1)
            fit += (cell - cell.max(0)).astype(np.float32).take(place, 2)
        chances = np.exp(fit - fit.max(0)) * self.chances[:, None, None].astype(np.float32)
        edges = chances.cumsum(0)
        return self.levels[(edges[:-1] < edges[-1] * rng.random(fit.shape[1:], np.float32)).sum(0)]

    def transitions(
        self, draws: np.ndarray, arms: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        if "transitions" in self.variables:
            # A user's prior names no population, so a newcomer is a fitted arm picked at random.
            picked = rng.integers(self.fitted, size=(len(draws), len(arms)))
            return self.variables["transitions"][
                draws[:, None], np.where(arms < self.fitted, arms, picked)
            ]
        tilts = self._traits(draws, arms, rng)[..., None] * self.variables["tilt"][draws, None]
        shares = _shares(np.exp(self._logits(draws, arms)) * np.exp(tilts)[:, :, None, None])
        alpha = self.variables["concentration"][draws, None, ..., None] * shares
        return _shares(rng.standard_gamma(alpha + self.counts[arms]) + 1e-300)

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
