"""A restless posterior as tables: indices by arm, the chance of the top K, and the population."""

from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
import xarray as xr
from jax import Array

from bayesbandit.core.draws import root
from bayesbandit.core.precision import float64
from bayesbandit.decisions.choice import Quotas, top_k
from bayesbandit.restless.inference.posterior import CHUNK_CELLS, ArmPosterior
from bayesbandit.restless.planning.indices import increments
from bayesbandit.results.intervals import Interval, interval

_AVERAGED = 16_000  # cells of the arms that stand for all in each draw of the population
_KEPT = 2**27  # the most draws of indices that are held at once


class ByArm(NamedTuple):
    indices: Interval  # [arm, state]
    indexable: np.ndarray  # [arm]
    borrowed: np.ndarray  # [arm, state]
    transitions: np.ndarray  # their means
    harm: np.ndarray  # [arm, state]: the chance that acting lowers the next reward


class Kept(NamedTuple):
    """The draws that the arms' indices came from, kept so that they need not be made twice."""

    current: np.ndarray  # [arm]
    indices: np.ndarray  # [draw, arm, state]
    gains: np.ndarray  # [draw, arm]: what acting adds in the current state


def room_for_draws(posterior: ArmPosterior, current: np.ndarray) -> Kept | None:
    shape = len(posterior.draws), *posterior.counts.shape[:2]
    if np.prod(shape) > _KEPT:
        return None
    return Kept(current, np.empty(shape, np.float32), np.empty(shape[:2], np.float32))


def arm_indices(
    posterior: ArmPosterior, arms: np.ndarray, seed: int, kept: Kept | None = None
) -> ByArm:
    def work(part: np.ndarray, transitions: np.ndarray) -> tuple[np.ndarray, ...]:
        values, indexable = posterior.judged(transitions, part)
        gains = increments(transitions, posterior.rewards)
        if kept is not None:
            kept.indices[:, part] = values
            kept.gains[:, part] = gains[:, np.arange(len(part)), kept.current[part]]
        harm = (gains < -1e-12 * np.ptp(posterior.rewards)).mean(0)
        borrowed = posterior.borrowed(part, transitions)
        return *interval(values), indexable, borrowed, transitions.mean(0), harm

    found = list(map(np.concatenate, zip(*posterior.by_arms(arms, seed, work), strict=True)))
    return ByArm(Interval(*found[:3]), *found[3:])


class Competition(NamedTuple):
    prob_top: np.ndarray  # [arm, state], with all other arms in their current states
    gain: np.ndarray  # [draw, list]: over a random list, in the next round's reward
    lasting_gain: np.ndarray  # the same in Whittle indices, which count later rounds too


def _bar(rivals: np.ndarray, places: int) -> np.ndarray:
    """[draw, arm]: what each must beat to be among the top `places`. Absent rivals are -inf."""
    if places <= 0:
        return np.full(rivals.shape, np.inf)
    padded = np.pad(rivals, ((0, 0), (1, 0)), constant_values=-np.inf)
    at = max(rivals.shape[1] + 1 - places, 1)
    parted = np.partition(padded, [at - 1, at], axis=1)
    first_out, last_in = parted[:, at - 1, None], parted[:, at, None]
    return np.where((rivals >= last_in) | (places >= rivals.shape[1]), first_out, last_in)


def _bars(rivals: np.ndarray, budget: int, quotas: Quotas | None) -> np.ndarray:
    """An arm is listed if it wins one of its group's places, or one of the others."""
    if quotas is None:
        return _bar(rivals, budget)
    own, rest, spare = np.full(rivals.shape, np.inf), rivals.copy(), budget
    for group in np.flatnonzero(quotas.least):
        if (members := np.flatnonzero(quotas.group == group)).size:
            values = rivals[:, members]
            own[:, members] = bar = _bar(values, quotas.least[group])
            rest[:, members] = np.where(values > bar, -np.inf, values)
            spare -= min(quotas.least[group], np.isfinite(values[0]).sum())
    return np.minimum(own, _bar(rest, spare))


def compete(
    posterior: ArmPosterior,
    current: np.ndarray,
    lists: np.ndarray,
    budget: int,
    seed: int,
    kept: Kept | None,
) -> Competition:
    """`current` is -1 for those who cannot be called, and `lists` is [arm, list]."""
    arms, present, rules = np.arange(posterior.arms), current >= 0, posterior.rules
    weight = lists - present[:, None] * lists.sum(0) / max(present.sum(), 1)
    barred = posterior.absorbing | (rules.resting(len(arms)) | rules.gone(len(arms)))[:, None]
    top = np.zeros(posterior.counts.shape[:2])

    def work(draws: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
        if kept is None:
            transitions = posterior.transitions(posterior.draws[draws], arms, rng)
            values = posterior.indices(transitions, arms)
            gains = increments(transitions[:, arms, current], posterior.rewards)
        else:
            values, gains = kept.indices[draws].astype(float), kept.gains[draws]
        values += 1e-12 * np.abs(values).max() * rng.random((*values.shape[:2], 1)) + 1e-300  # ties
        now = values[:, arms, current]
        bar = _bars(np.where(present, now, -np.inf), budget, rules.quotas)[..., None]
        return ((values > bar) & ~barred).sum(0, dtype=np.uint16), gains @ weight, now @ weight

    gains = []
    for wins, *both in posterior.by_draws(seed, work):
        top += wins
        gains.append(both)
    gain, lasting = (np.vstack(each) for each in zip(*gains, strict=True))
    return Competition(top / len(posterior.draws), gain, lasting)


@float64
@jax.jit
def _top(scores: Array, allowed: Array, budget: int, seed: int, quotas: Quotas | None) -> Array:
    return top_k(scores, allowed, budget, root(seed), quotas).action > 0


def call_list(
    index: np.ndarray, eligible: np.ndarray, budget: int, seed: int, quotas: Quotas | None
) -> np.ndarray:
    """[arm]: those with the top indices."""
    return np.asarray(_top(index, eligible, budget, seed, quotas))


def averages(
    posterior: ArmPosterior, draws: np.ndarray, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """In an average round: the arms' mean transitions [draw, state, action, next_state], and what
    acting adds to the next reward [draw, state] for the arms that were seen in each state."""
    rng, visits = np.random.default_rng(seed), posterior.counts.sum((2, 3))

    def means(draws: np.ndarray, arms: np.ndarray) -> list[np.ndarray]:
        weight, parts = (visits[arms] + 1e-9) / (visits[arms] + 1e-9).sum(0), []
        pieces = min(1 + len(draws) * posterior.counts[arms].size // CHUNK_CELLS, len(draws))
        for some in np.array_split(draws, pieces):
            drawn = posterior.transitions(some, arms, rng, coming=False)
            parts.append((drawn.mean(1), (increments(drawn, posterior.rewards) * weight).sum(1)))
        return [np.concatenate(each) for each in zip(*parts, strict=True)]

    every = np.arange(posterior.arms)
    arms = np.sort(rng.permutation(every)[: max(_AVERAGED // posterior.counts[0].size, 50)])
    population, effects = means(draws, arms)
    if len(arms) < len(every):  # a few draws of all the arms show how those differ from them
        few = np.arange(0, len(draws), len(draws) // 25)
        whole, whole_effects = means(draws[few], every)
        population *= whole.mean(0) / (population[few].mean(0) + 1e-300)
        population /= population.sum(-1, keepdims=True)
        effects += whole_effects.mean(0) - effects[few].mean(0)
    return population, effects


def population_table(data: xr.Dataset, population: np.ndarray) -> pd.DataFrame:
    names = ["state", "action", "next_state"]
    cells = pd.MultiIndex.from_product([data[name].values.tolist() for name in names], names=names)
    return cells.to_frame(index=False).assign(
        count=data["count"].values.sum(0).ravel(), **interval(population).columns()
    )
