"""Draws of each arm's transitions, made a chunk at a time so that arms × draws is never held."""

import copy
import functools
import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import numpy as np
import xarray as xr
from scipy import special

from bayesbandit.core.progress import counting
from bayesbandit.decisions.protocol import NEVER
from bayesbandit.models.panel import Parts
from bayesbandit.models.transitions import absorbed
from bayesbandit.restless.planning.drawn import Drawn, judged_indices, ruled_indices
from bayesbandit.restless.reading.programme import Programme
from bayesbandit.transitions import responders
from bayesbandit.transitions.binding import unknown_parts
from bayesbandit.transitions.effects import Effects, Sites
from bayesbandit.transitions.log_odds import (
    Law,
    as_transitions,
    law_of,
    stored_splits,
    told_of_level,
    with_intercept,
)
from bayesbandit.transitions.moves import Moves
from bayesbandit.transitions.newcomers import like_the_fitted

T = TypeVar("T")
CHUNK_CELLS = 200_000
_THINNED = (
    2_000,
    20_000,
    10**6,
)  # beyond each of these many cells × states / 2, half the draws are used
_FEWEST_DRAWS = 250


def _dirichlet(alpha: np.ndarray, draws: int, rng: np.random.Generator) -> np.ndarray:
    drawn = rng.standard_gamma(alpha, (draws, *alpha.shape)) + 1e-300
    return drawn / (drawn @ np.ones(alpha.shape[-1]))[..., None]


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
        self.design, self.arms = with_intercept(covariates), len(self.counts)
        self.stored = posterior.sizes["chain"] * posterior.sizes["draw"]
        self.pooled, states = "precision" in data, len(self.rewards)

        def of_arms(name: str, newcomer: float = 0) -> np.ndarray:
            values = data[name].values
            return np.pad(
                values, [(0, 0)] * (values.ndim - 1) + [(0, extra)], constant_values=newcomer
            )

        if self.pooled:
            self.splits = stored_splits(states, self.variables["weights"])
            self.sites, self.stages = Sites(*map(of_arms, Sites._fields)), of_arms("stage_now")
            self.known = unknown_parts(self.arms)
            if "part_mean" in data:
                self.known = Parts(of_arms("part_mean"), of_arms("part_variance", 1))
            self.choices = [of_arms(x) for x in ("choice_pull", "choice_precision") if x in data]
            # Single precision is three times as fast, and loses digits only to very long records.
            self.dtype = np.float32 if self.sites.precision.max() < 2_000 else np.float64
        elif "transitions" not in self.variables:
            self.alpha = data["alpha"].values
        thin = 2 ** np.searchsorted(_THINNED, self.counts.size * states // 2)
        self.draws = np.arange(0, self.stored, np.clip(self.stored // _FEWEST_DRAWS, 1, thin))

    def _at(self, name: str, draws: np.ndarray, mean: bool = False) -> np.ndarray:
        values = self.variables[name][draws]
        return (values.mean(0, keepdims=True) if mean else values).astype(self.dtype)

    def parts_before_moves(self, draws: np.ndarray, arms: np.ndarray, mean: bool = False) -> Parts:
        """Give what an earlier fit, the first row and the calls say of the arms' parts."""
        parts = Parts(*(each[:, arms].astype(self.dtype) for each in self.known))
        if not self.choices:
            return parts
        on_level = self._at("choice_on_level", draws, mean)
        pull, precision = (each[:, arms].astype(self.dtype) for each in self.choices)
        return told_of_level(parts, on_level @ pull, on_level**2 @ precision)[0]

    def _law(self, draws: np.ndarray, design: np.ndarray, mean: bool = False) -> Law:
        weights, traits = (self._at(name, draws, mean) for name in ("weights", "traits"))
        return law_of(weights, traits, design.astype(self.dtype), self.splits)

    def _effects(self, draws: np.ndarray, arms: np.ndarray, mean: bool = False) -> Effects:
        law = self._law(draws, self.design[arms], mean)
        sites = Sites(*(np.ascontiguousarray(each[..., arms], self.dtype) for each in self.sites))
        return Effects(law.given(self.parts_before_moves(draws, arms, mean)), sites)

    def _unseen(self, draws: np.ndarray, design: np.ndarray) -> Effects:
        return Effects(self._law(draws, design), Sites(*np.zeros((2, 2, 1, 1), self.dtype)))

    def effects_at(self, draws: np.ndarray) -> Effects:
        """Give every arm's posterior under the mean of these draws of the population."""
        return self._effects(draws, np.arange(self.arms), mean=True)

    def parts(self) -> Parts:
        """Give the posterior of every arm's parts, each as [part, arm]."""
        every = np.arange(self.stored)
        before = self.parts_before_moves(every, np.arange(self.arms), mean=True)
        return Parts(*(np.vstack(each) for each in self.effects_at(every).parts(before)))

    def _log_odds(
        self, effects: Effects, draws: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """[draw, action, split, arm], in an average round."""
        size = (len(draws), 1, 1, effects.mean.shape[-1])
        dice = rng.random(size, self.dtype), rng.standard_normal(size, self.dtype)
        return effects.draw(
            lambda _, shape: rng.standard_normal(shape, self.dtype),
            responders.response(effects, self._at("responders", draws), *dice),
        ).astype(float)

    def _by_state(self, name: str, draws: np.ndarray) -> np.ndarray:
        """Give a shift as [draw, ..., state]. Only in fits of format 2 does it differ by state."""
        values = self.variables[name][draws]
        values = values if values.ndim == {"coming": 2, "shift": 3}[name] else values[..., None]
        return np.broadcast_to(values, (*values.shape[:-1], len(self.rewards)))

    def _closed(self, transitions: np.ndarray) -> np.ndarray:
        return absorbed(transitions, self.absorbing if self.absorbing.any() else None)

    def of_newcomers(
        self, covariates: np.ndarray, draws: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Draw transitions for people with these covariates and no moves, in an average round."""
        if self.pooled:
            log_odds = self._log_odds(self._unseen(draws, with_intercept(covariates)), draws, rng)
            return self._closed(as_transitions(log_odds, self.splits))
        fitted = self.variables["transitions"][draws]
        return self._closed(
            like_the_fitted(fitted, self.design[: self.fitted, 1:], covariates, rng)
        )

    def transitions(
        self, draws: np.ndarray, arms: np.ndarray, rng: np.random.Generator, coming: bool = True
    ) -> np.ndarray:
        """[draw, arm, state, action, next_state], in the coming round or else an average one."""
        if self.pooled:
            log_odds = self._log_odds(self._effects(draws, arms), draws, rng)
            if coming:
                log_odds += self._by_state("coming", draws)[:, None, self.splits.state, None]
                log_odds += self.variables["tenure"][draws][:, None, None, self.stages[arms]]
            drawn = as_transitions(log_odds, self.splits)
        elif "transitions" in self.variables:
            new = arms >= self.fitted
            drawn = self.variables["transitions"][draws[:, None], np.where(new, 0, arms)]
            if new.any():
                drawn[:, new] = self.of_newcomers(self.design[arms[new], 1:], draws, rng)
        else:
            drawn = _dirichlet(self.alpha + self.counts[arms], len(draws), rng)
        return self._closed(drawn)

    def chances(
        self, draws: np.ndarray, moves: Moves, period: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """[draw, move, next_state]: for some moves of the log, each in its own round."""
        if self.pooled:
            arms, place = np.unique(moves.arm, return_inverse=True)
            log_odds = self._log_odds(self._effects(draws, arms), draws, rng)
            asked = log_odds[:, moves.action[:, None], self.splits.of[moves.state], place[:, None]]
            shift = self._by_state("shift", draws)[:, period, moves.state]
            shift = shift + self.variables["tenure"][draws][:, moves.tenure]
            return self.splits.rows(special.expit(asked + shift[..., None]), moves.state)
        if "transitions" in self.variables:
            return self.variables["transitions"][
                draws[:, None], moves.arm, moves.state, moves.action
            ]
        rows, place = np.unique([moves.arm, moves.state, moves.action], axis=1, return_inverse=True)
        alpha = self.alpha[rows[2]] + self.counts[tuple(rows)]
        return _dirichlet(alpha, len(draws), rng)[:, place.ravel()]

    def borrowed(self, arms: np.ndarray, transitions: np.ndarray) -> np.ndarray:
        """[arm, state]: the share of a newcomer's variance that the arm's own moves leave."""
        if self.pooled:
            draws = self.draws[:: len(self.draws) // 10]
            own, new = self._effects(draws, arms), self._unseen(draws, self.design[arms])
            share = (own.variance.mean(0) / new.variance.mean(0)).mean(0)
            return share[self.splits.of].mean(1).T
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
            found.draws = self.draws[:: max(len(self.draws) // _FEWEST_DRAWS, 1)]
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
        self, seed: int, work: Callable[[np.ndarray, np.random.Generator], T]
    ) -> Iterator[T]:
        """`work(draws, rng)` for a few draws at a time, which are positions in `self.draws`."""
        return self._chunks(np.arange(len(self.draws)), self.arms, seed, work)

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
            starts = range(0, len(items), size)
            yield from counting(pool.map(one, starts), len(starts))


def absorbing_of(data: xr.Dataset) -> np.ndarray:
    """[state]. Format 1 has none."""
    return data["absorbing"].values if "absorbing" in data else np.zeros(data.sizes["state"], bool)
