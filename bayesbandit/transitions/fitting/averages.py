"""The posterior of averages over people: the population's transitions, and the action's effect."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bayesbandit.results.intervals import interval
from bayesbandit.transitions.fitting.prior import MOVE
from bayesbandit.transitions.matrices import increments
from bayesbandit.transitions.posterior import CHUNK_CELLS, TransitionPosterior

_AVERAGED = 16_000  # chances of the arms that stand for all in each draw of the population


class Averages(NamedTuple):
    """These are for an average round."""

    population: np.ndarray  # [draw, state, action, next_state]: the arms' mean transitions
    effects: np.ndarray  # [draw, state]: what acting adds to the next reward of those seen there


def _over_arms(
    posterior: TransitionPosterior, draws: np.ndarray, arms: np.ndarray, rng: np.random.Generator
) -> Averages:
    counts = posterior.counts[arms]
    visits = counts.sum((2, 3)) + 1e-9
    weight = visits / visits.sum(0)
    population, effects = [], []
    for some in np.array_split(draws, min(1 + len(draws) * counts.size // CHUNK_CELLS, len(draws))):
        drawn = posterior.transitions(some, arms, rng, coming=False)
        population.append(drawn.mean(1))
        effects.append((increments(drawn, posterior.rewards) * weight).sum(1))
    return Averages(np.concatenate(population), np.concatenate(effects))


def averages(posterior: TransitionPosterior, draws: np.ndarray, seed: int) -> Averages:
    """Average over the arms, or over a random sample of them if they are many."""
    rng, every = np.random.default_rng(seed), np.arange(posterior.arms)
    arms = np.sort(rng.permutation(every)[: max(_AVERAGED // posterior.counts[0].size, 50)])
    population, effects = _over_arms(posterior, draws, arms, rng)
    if len(arms) < len(every):  # a few draws of all the arms show how the sample differs from them
        few = np.arange(0, len(draws), len(draws) // 25)
        whole = _over_arms(posterior, draws[few], every, rng)
        population *= whole.population.mean(0) / (population[few].mean(0) + 1e-300)
        population /= population.sum(-1, keepdims=True)
        effects += whole.effects.mean(0) - effects[few].mean(0)
    return Averages(population, effects)


def population_table(data: xr.Dataset, population: np.ndarray) -> pd.DataFrame:
    """Set the population's mean transitions beside the log's counts."""
    cells = pd.MultiIndex.from_product([data[name].values.tolist() for name in MOVE], names=MOVE)
    return cells.to_frame(index=False).assign(
        count=data["count"].values.sum(0).ravel(), **interval(population).columns()
    )
