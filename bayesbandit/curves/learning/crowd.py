"""Deciding for many people at once, each by a draw of their own from one posterior.

A pool of independent draws is scored once. Each person takes a run of them as candidates, and acts
on the first, so that an option's chance is its share of the run, as in `core.propensity`.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view

from bayesbandit.curves.fitting.moderation import Moderation, moderation_of
from bayesbandit.results.fit import Fit
from bayesbandit.summaries.people import People

_PROFILES = 256  # of traits. More are rounded.
_FEWEST, _AT_ONCE = 16, 1_000_000  # candidates a person, and scores held at a time
_SLOPES = 250  # draws that are kept


class Crowd(NamedTuple):
    people: People
    available: np.ndarray  # [unit, arm]


class Context(NamedTuple):
    """What a fit knows of how people differ."""

    moderation: Moderation | None = None
    novelty: np.ndarray | None = None  # [arm, exposure]: what an arm pays more while it is new

    def widened(self, arms: int) -> "Context":
        """New arms are alike for everyone."""

        def more(values: np.ndarray, axis: int = 0) -> np.ndarray:
            return np.pad(
                values, [(0, (arms - size) * (at == axis)) for at, size in enumerate(values.shape)]
            )

        found, novelty = self
        if found is not None:
            found = found._replace(
                slopes=more(found.slopes, 1), centre=more(found.centre), profile=more(found.profile)
            )
        return Context(found, None if novelty is None else more(novelty))


def context_of(fit: Fit) -> Context:
    found, data = moderation_of(fit), fit.constant_data
    if found is not None:
        found = found._replace(slopes=found.slopes[:: -(-len(found.slopes) // _SLOPES)].copy())
    return Context(found, data["novelty"].values if "novelty" in data else None)


class Offer(NamedTuple):
    """To some people of one profile. Each array is [person, option], with options by action and
    then by arm. An option scores its row of the pool's scores, plus its bonus."""

    row: np.ndarray
    bonus: np.ndarray  # minus infinity for what the policy never chooses
    eligible: np.ndarray
    columns: dict[str, np.ndarray]  # to show. The first is the age or delay.


class Scores(NamedTuple):
    table: np.ndarray  # [row, draw]
    offer: Callable[[np.ndarray, np.ndarray, np.ndarray], Offer]  # step, exposure, available


class Crowds(NamedTuple):
    """A family's part."""

    step: str
    first: int
    complete: bool  # whether a table of steps lists all that a person can be given
    scores: Callable[[Any, np.ndarray, np.ndarray, Context], Scores]  # known, mean, draws, context
    actions: Callable[[Any], list[str]]  # known -> each option's name, if there is a choice
    born: Callable[[Any], np.ndarray]  # known -> [option]: whether it restarts its arm's clock
    belief: Callable[..., Any]  # known, thompson's settings -> its belief and its first tally
    temperature: float  # from a fit


class Pool(NamedTuple):
    mean: np.ndarray  # [arm, step]
    draws: np.ndarray  # [draw, arm, step], tempered. The mean alone for a policy with no draws.
    temperature: float


class Chosen(NamedTuple):
    """[person, option]"""

    chosen: np.ndarray
    chances: np.ndarray
    eligible: np.ndarray
    columns: dict[str, np.ndarray]
    short: int  # people with too many options for the floor


def _profiles(found: Moderation, traits: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The people of each, and their mean traits."""
    traits, levels = found.within(traits), 64
    share = (traits - found.bounds[0]) / np.ptp(found.bounds, axis=0).clip(1e-100)
    while True:
        code = np.zeros(len(traits), int)
        for column in share.T:
            code = pd.factorize(code * (levels + 1) + np.rint(column * levels).astype(int))[0]
        if code.max() < _PROFILES or levels == 1:
            break
        levels //= 2
    order = np.argsort(code, kind="stable")
    for members in np.split(order, np.flatnonzero(np.diff(code[order])) + 1):
        yield members, traits[members].mean(0)


def _pools(
    pool: Pool, found: Moderation | None, traits: np.ndarray, rng: np.random.Generator
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Each profile's people, mean curves and draws."""
    if found is None:
        yield np.arange(len(traits)), pool.mean, pool.draws
        return
    mean = found.slopes.mean(0)
    slopes = mean + pool.temperature * (rng.choice(found.slopes, len(pool.draws)) - mean)
    for members, own in _profiles(found, traits):
        yield members, pool.mean + found.shift(own, mean), pool.draws + found.shift(own, slopes)


def _top(scores: np.ndarray, slots: int) -> np.ndarray:
    """Of [person, option, candidate], which have no ties."""
    if slots >= scores.shape[1]:
        return scores > -np.inf
    if slots > 3:
        bar = np.partition(scores, -slots, axis=1)[:, None, -slots]
    else:
        bar = scores.max(1, keepdims=True)
        for _ in range(slots - 1):
            bar = np.where(scores < bar, scores, -np.inf).max(1, keepdims=True)
    return scores >= np.maximum(bar, -1e300)


def _floored(found: Chosen, floor: float, slots: int, rng: np.random.Generator) -> Chosen:
    """Some people, picked at random, get random options."""
    options = found.eligible.sum(1)
    filled = np.minimum(slots, options)
    rarer = np.where(options > filled, np.minimum(filled, options - filled), filled)
    share = floor * options / rarer.clip(1)
    short, share = int((share > 1 + 1e-9).sum()), share.clip(max=1)
    at = np.flatnonzero(rng.random(len(share)) < share)
    luck = np.where(found.eligible[at], rng.random(found.eligible[at].shape), -np.inf)
    found.chosen[at] = _top(luck[..., None], slots)[..., 0]
    found.chances[:] *= 1 - share[:, None]
    found.chances[:] += (share * filled / options.clip(1))[:, None] * found.eligible
    return found._replace(short=short)


def decide(
    crowds: Crowds,
    known: Any,
    pool: Pool,
    context: Context,
    crowd: Crowd,
    slots: int,
    floor: float,
    work: int,
    rng: np.random.Generator,
) -> Chosen:
    """`work` is about how many scores to compare in all, which sets the number of candidates."""
    people, context = crowd.people, context.widened(known.arms)
    shape = len(people.names), len(crowds.born(known))
    count = min(max(work // (shape[0] * shape[1]), _FEWEST), len(pool.draws))
    found = Chosen(np.zeros(shape, bool), np.zeros(shape), np.zeros(shape, bool), {}, 0)
    for members, mean, draws in _pools(pool, context.moderation, people.traits, rng):
        table, offer = crowds.scores(known, mean, draws, context)
        # Ties fall at random, or with no draws to the first arm.
        luck = rng.random(table.shape) if count > 1 else np.linspace(1, 0, len(table))[:, None]
        table = table + 1e-10 * (np.abs(draws).max() or 1) * luck
        runs = sliding_window_view(np.hstack([table, table[:, : count - 1]]), count, 1)
        for at in np.array_split(members, -(-len(members) * shape[1] * count // _AT_ONCE)):
            row, bonus, found.eligible[at], columns = offer(
                people.step[at], people.exposure[at], crowd.available[at]
            )
            scores = runs[row, rng.integers(len(draws), size=(len(at), 1))]
            scores += bonus[..., None]
            top = _top(scores, slots)
            found.chosen[at], found.chances[at] = top[..., 0], np.count_nonzero(top, 2) / count
            for name, values in columns.items():
                if name not in found.columns:
                    found.columns[name] = np.zeros(shape, values.dtype)
                found.columns[name][at] = values
    return _floored(found, floor, slots, rng) if floor else found
