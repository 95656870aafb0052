"""The posterior of each arm's Whittle indices, under a programme's rules.

It is drawn a chunk at a time, so that the matrices of all arms in all draws are never held.
"""

import copy
import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import numpy as np
import xarray as xr

from bayesbandit.core.progress import counting
from bayesbandit.decisions.protocol import NEVER
from bayesbandit.restless.planning.drawn import DrawnArms
from bayesbandit.restless.reading.programme import Programme
from bayesbandit.transitions.posterior import CHUNK_CELLS, stored_posterior

T = TypeVar("T")
# Beyond each of these values of arms × states³, half as many draws are used.
_THINNED = 2_000, 20_000, 10**6
_FEWEST_DRAWS = 250


class IndexPosterior:
    """This joins the posterior of transitions, its `source`, to what their indices depend on.

    `draws` are those of the fit's stored draws that it uses: all, unless the arms are many.
    """

    def __init__(
        self, posterior: xr.Dataset, data: xr.Dataset, newcomers: np.ndarray | None = None
    ) -> None:
        self.source = source = stored_posterior(posterior, data, newcomers)
        self.discount, self.rules = float(data["discount"]), Programme()
        halvings = np.searchsorted(_THINNED, source.arms * len(source.rewards) ** 3)
        thin = np.clip(source.stored // _FEWEST_DRAWS, 1, 2**halvings)
        self.draws = np.arange(0, source.stored, thin)

        self.arms, self.fitted, self.stored = source.arms, source.fitted, source.stored
        self.counts, self.rewards, self.absorbing = source.counts, source.rewards, source.absorbing
        self.transitions = source.transitions

    def under(self, rules: Programme) -> "IndexPosterior":
        """Give a copy that follows the rules. Arms that leave are slow, so they get fewer draws."""
        ruled = copy.copy(self)
        ruled.rules = rules
        if rules.ends is not None:
            ruled.draws = self.draws[:: max(len(self.draws) // _FEWEST_DRAWS, 1)]
        return ruled

    def drawn_arms(self, transitions: np.ndarray, arms: np.ndarray) -> DrawnArms:
        left = np.full(len(arms), NEVER) if self.rules.ends is None else self.rules.ends[arms]
        return DrawnArms(transitions, self.rewards, self.discount, self.rules.cooldown, left)

    def indices(self, transitions: np.ndarray, arms: np.ndarray) -> np.ndarray:
        """Give the indices [draw, arm, state] of these arms' drawn matrices."""
        return self.drawn_arms(transitions, arms).indices()[0]

    def by_arms(
        self, arms: np.ndarray, seed: int, work: Callable[[np.ndarray, np.ndarray], T]
    ) -> Iterator[T]:
        """Call `work(arms, transitions)` for a few arms at a time, with all their draws."""

        def draw_and_work(some: np.ndarray, rng: np.random.Generator) -> T:
            return work(some, self.transitions(self.draws, some, rng))

        return self._in_chunks(arms, len(self.draws), seed, draw_and_work)

    def by_draws(
        self, seed: int, work: Callable[[np.ndarray, np.random.Generator], T]
    ) -> Iterator[T]:
        """Call `work(positions in self.draws, rng)` for a few draws at a time."""
        return self._in_chunks(np.arange(len(self.draws)), self.arms, seed, work)

    def _in_chunks(
        self,
        items: np.ndarray,
        matrices_each: int,
        seed: int,
        work: Callable[[np.ndarray, np.random.Generator], T],
    ) -> Iterator[T]:
        size = max(1, CHUNK_CELLS // (max(matrices_each, 1) * self.counts[0].size))

        def one(start: int) -> T:
            rng = np.random.default_rng([seed, matrices_each, start])
            return work(items[start : start + size], rng)

        with ThreadPoolExecutor(min(os.cpu_count() or 1, 8)) as pool:
            starts = range(0, len(items), size)
            yield from counting(pool.map(one, starts), len(starts))
