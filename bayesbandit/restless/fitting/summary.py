"""A restless posterior as tables: indices by arm, the chance of the top K, and the population."""

from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
from jax import Array

from bayesbandit.core.choice import top_k
from bayesbandit.core.draws import root
from bayesbandit.core.precision import float64
from bayesbandit.inference.summaries import Interval, interval
from bayesbandit.restless.fitting.log import RestlessLog
from bayesbandit.restless.fitting.posterior import CHUNK_CELLS, ArmPosterior
from bayesbandit.restless.planning.indices import increments

_AVERAGED = 16_000  # cells of the arms that stand for all in each draw of the population


class ByArm(NamedTuple):
    indices: Interval  # [arm, state]
    indexable: np.ndarray  # [arm]
    borrowed: np.ndarray  # [arm, state]


def arm_indices(posterior: ArmPosterior, arms: np.ndarray, seed: int) -> ByArm:
    def work(part: np.ndarray, transitions: np.ndarray) -> tuple[np.ndarray, ...]:
        values, indexable = posterior.indices(transitions)
        return *interval(values), indexable.mean(0), posterior.borrowed(part, transitions)

    parts = zip(*posterior.by_arms(arms, seed, work), strict=True)
    *index, indexable, borrowed = map(np.concatenate, parts)
    return ByArm(Interval(*index), indexable, borrowed)


class Competition(NamedTuple):
    prob_top: np.ndarray  # [arm, state], with all other arms in their current states
    gain: np.ndarray  # [draw]: of the list over a random one, in the next round's reward
    lasting_gain: np.ndarray  # the same in Whittle indices, which count later rounds too


def compete(
    posterior: ArmPosterior, current: np.ndarray, listed: np.ndarray, budget: int, seed: int
) -> Competition:
    arms, present = np.arange(posterior.arms), current >= 0
    weight = listed - present * listed.sum() / max(present.sum(), 1)
    top = np.zeros(posterior.counts.shape[:2])

    def work(transitions: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
        values = posterior.indices(transitions)[0]
        values += 1e-12 * np.abs(values).max() * rng.random((*values.shape[:2], 1)) + 1e-300  # ties
        now = values[:, arms, current]
        rivals = np.pad(np.where(present, now, -np.inf), ((0, 0), (1, 0)), constant_values=-np.inf)
        at = max(len(arms) + 1 - budget, 1)
        edge = np.partition(rivals, [at - 1, at], axis=1)[:, at - 1 : at + 1]
        first_out, last_in = edge.T[..., None]
        inside = np.atleast_2d((rivals[:, 1:] >= last_in) | (budget >= len(arms)))
        bar = np.expand_dims(np.where(inside, first_out, last_in), -1)
        gains = increments(transitions[:, arms, current], posterior.rewards)
        return (
            ((values > bar) & ~posterior.absorbing).sum(0, dtype=np.uint16),
            gains @ weight,
            now @ weight,
        )

    gains = []
    for wins, *gain in posterior.by_draws(arms, seed, work):
        top += wins
        gains.append(np.column_stack(gain))
    gain, lasting = np.vstack(gains).T
    return Competition(top / len(posterior.draws), gain, lasting)


@float64
@jax.jit
def _top(scores: Array, allowed: Array, budget: int, seed: int) -> Array:
    return top_k(scores, allowed, budget, root(seed)).action > 0


def call_list(index: np.ndarray, current: np.ndarray, budget: int, seed: int) -> np.ndarray:
    """[arm]: the top mean indices in the current states."""
    now = index[np.arange(len(current)), current]
    return np.asarray(_top(now, current >= 0, budget, seed))


def averages(posterior: ArmPosterior, seed: int) -> tuple[np.ndarray, np.ndarray]:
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
    population, effects = means(np.arange(posterior.stored), arms)
    if len(arms) < len(every):  # a few draws of all the arms show how those differ from them
        few = np.arange(0, posterior.stored, posterior.stored // 25)
        whole, whole_effects = means(few, every)
        population *= whole.mean(0) / (population[few].mean(0) + 1e-300)
        population /= population.sum(-1, keepdims=True)
        effects += whole_effects.mean(0) - effects[few].mean(0)
    return population, effects


def population_table(log: RestlessLog, population: np.ndarray) -> pd.DataFrame:
    names = ["state", "action", "next_state"]
    cells = pd.MultiIndex.from_product([log.states, log.actions, log.states], names=names)
    return cells.to_frame(index=False).assign(
        count=log.counts.sum(0).ravel(), **interval(population).columns()
    )
