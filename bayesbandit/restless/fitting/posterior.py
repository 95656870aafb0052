"""Draws of each arm's transitions, made a chunk at a time so that arms × draws is never held."""

import copy
import functools
import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import numpy as np
import xarray as xr

from bayesbandit.core.protocol import NEVER
from bayesbandit.restless.fitting import model, responders
from bayesbandit.restless.fitting.effects import Effects, Sites
from bayesbandit.restless.fitting.programme import Programme
from bayesbandit.restless.planning.drawn import Drawn, judged_indices, ruled_indices

T = TypeVar("T")
CHUNK_CELLS = 200_000
_THINNED = (2_000, 20_000, 10**6)  # beyond each of these many cells, half of the draws are used
_ENDING_DRAWS = 250


class ArmPosterior:
    """From a fit's `posterior` and `constant_data`, for the coming round. Arms beyond the fit's own
    are newcomers: they have covariates, and no moves."""

    def __init__(
        self, posterior: xr.Dataset, data: xr.Dataset, newcomers: np.ndarray | None = None
    ) -> None:
        self.variables = {
            str(name): each.values.reshape(-1, *each.shape[2:]) for name, each in posterior.items()
        }
        self.rewards, self.discount = data["reward"].values, float(data["discount"])
        self.absorbing, self.rules = absorbing_of(data), Programme()
        self.counts, covariates = data["count"].values, data["covariates"].values
        self.fitted, extra = len(self.counts), 0 if newcomers is None else len(newcomers)
        if newcomers is not None:
            self.counts = np.pad(self.counts, [(0, extra), (0, 0), (0, 0), (0, 0)])
            covariates = np.vstack([covariates, newcomers])
        self.design, self.arms = model.with_intercept(covariates), len(self.counts)
        self.stored = posterior.sizes["chain"] * posterior.sizes["draw"]
        self.pooled = "precision" in data
        if self.pooled:
            self.sites = Sites(
                *(np.pad(data[name].values, [(0, 0), (0, 0), (0, extra)]) for name in Sites._fields)
            )
            self.stages = np.pad(data["stage_now"].values, (0, extra))
            # Single precision is three times as fast, and loses digits only to very long records.
            self.dtype = np.float32 if self.sites.precision.max() < 2_000 else np.float64
        elif "transitions" not in self.variables:
            self.alpha = data["alpha"].values
        thin = 2 ** np.searchsorted(_THINNED, self.counts.size)
        self.draws = np.arange(0, self.stored, thin)

    def _effects(self, draws: np.ndarray, arms: np.ndarray, informed: bool = True) -> Effects:
        weights, traits, design, *sites = (
            np.ascontiguousarray(each, self.dtype)
            for each in (
                *(self.variables[name][draws] for name in model.Population._fields),
                self.design[arms],
                *(informed * each[..., arms] for each in self.sites),
            )
        )
        return Effects(model.law_of(model.Population(weights, traits), design), Sites(*sites))

    def transitions(
        self, draws: np.ndarray, arms: np.ndarray, rng: np.random.Generator, coming: bool = True
    ) -> np.ndarray:
        """[draw, arm, state, action, next_state], in the coming round or else an average one."""
        states = len(self.rewards)
        if self.pooled:
            effects, shapes = self._effects(draws, arms), self.variables["responders"][draws]
            size = (len(draws), 1, 1, len(arms))
            dice = rng.random(size, self.dtype), rng.standard_normal(size, self.dtype)
            log_odds = effects.draw(
                lambda _, shape: rng.standard_normal(shape, self.dtype),
                responders.response(effects, shapes.astype(self.dtype), *dice),
            ).astype(float)
            if coming:
                log_odds += self.variables["coming"][draws].repeat(states - 1, 1)[:, None, :, None]
                log_odds += self.variables["tenure"][draws][:, None, None, self.stages[arms]]
            drawn = model.as_transitions(log_odds, states)
        elif "transitions" in self.variables:
            # A user's prior names no population, so a newcomer is a fitted arm picked at random.
            picked = rng.integers(self.fitted, size=(len(draws), len(arms)))
            own = np.where(arms < self.fitted, arms, picked)
            drawn = self.variables["transitions"][draws[:, None], own]
        else:
            alpha = self.alpha + self.counts[arms]
            drawn = rng.standard_gamma(alpha, (len(draws), *alpha.shape)) + 1e-300
            drawn /= (drawn @ np.ones(states))[..., None]
        return model.absorbed(drawn, self.absorbing if self.absorbing.any() else None)

    def borrowed(self, arms: np.ndarray, transitions: np.ndarray) -> np.ndarray:
        """[arm, state]: the share of a newcomer's variance that the arm's own moves leave."""
        if self.pooled:
            draws = self.draws[:: len(self.draws) // 10]
            own, new = (self._effects(draws, arms, each).variance.mean(0) for each in (True, False))
            return (own / new).reshape(2, len(self.rewards), -1, len(arms)).mean((0, 2)).T
        return (transitions.var(0).sum(-1) / (self._row_variance + 1e-300)).mean(-1).clip(0, 1)

    @functools.cached_property
    def _row_variance(self) -> np.ndarray:
        if "transitions" in self.variables:
            return self.variables["transitions"].var((0, 1)).sum(-1)
        total = self.alpha.sum(-1)
        return (1 - (self.alpha**2).sum(-1) / total**2) / (total + 1)

    def under(self, rules: Programme) -> "ArmPosterior":
        """Whose indices follow the rules. Those of arms that leave are slow, so get fewer draws."""
        found = copy.copy(self)
        found.rules = rules
        if rules.ends is not None:
            found.draws = self.draws[:: max(len(self.draws) // _ENDING_DRAWS, 1)]
        return found

    def indices(self, transitions: np.ndarray, arms: np.ndarray) -> np.ndarray:
        """[draw, arm, state]"""
        return ruled_indices(self._problem(transitions, arms))

    def judged(self, transitions: np.ndarray, arms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The same, and the share of each arm's draws that are indexable."""
        return judged_indices(self._problem(transitions, arms))

    def _problem(self, transitions: np.ndarray, arms: np.ndarray) -> Drawn:
        left = np.full(len(arms), NEVER) if self.rules.ends is None else self.rules.ends[arms]
        return Drawn(transitions, self.rewards, self.discount, self.rules.cooldown, left)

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


def absorbing_of(data: xr.Dataset) -> np.ndarray:
    """[state]. Format 1 has none."""
    return data["absorbing"].values if "absorbing" in data else np.zeros(data.sizes["state"], bool)
