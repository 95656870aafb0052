"""The likelihoods that the library attaches to a prior over transitions."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pandas as pd
from jax import Array

from bayesbandit.core.usercode import call_with
from bayesbandit.restless.fitting.model import TransitionPrior, trait_levels


def digamma_gap(alpha: Array, count: Array) -> Array:
    """ψ(alpha + count) − ψ(alpha), to 1e-4."""

    def rest(x: Array) -> Array:
        return 1 / x + 1 / (x + 1) + 1 / (x + 2) + (1 + 1 / (6 * (x + 3))) / (2 * (x + 3))

    return jnp.log(1 + count / (alpha + 3)) + rest(alpha) - rest(alpha + count)


@jax.custom_jvp
def log_rising(alpha: Array, count: Array) -> Array:
    """log Γ(alpha + count) − log Γ(alpha), by Stirling's series six places up (error under 1e-8).

    With its gradient it is several times quicker than `gammaln`, and it loses no digits to a
    large alpha.
    """

    def series(x: Array) -> Array:
        r = 1 / x
        return r * (1 / 12 - r * r * (1 / 360 - r * r / 1260))

    def shifted(x: Array) -> Array:
        u = x * (x + 5)
        return u * (u + 4) * (u + 6)  # x(x + 1)…(x + 5)

    low, high = alpha + 6, alpha + 6 + count
    stirling = (low - 0.5) * jnp.log1p(count / low) + count * (jnp.log(high) - 1)
    return stirling + series(high) - series(low) - jnp.log(shifted(alpha + count) / shifted(alpha))


# NUTS needs the density exact, but its gradient only close.
log_rising.defjvps(lambda tangent, _, alpha, count: tangent * digamma_gap(alpha, count), None)


def _distinct(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct rows in order, and each row's place among them."""
    frame = pd.DataFrame(rows)
    place = frame.groupby(list(frame)).ngroup().to_numpy()
    return rows[np.unique(place, return_index=True)[1]], place


def _padded(rows: np.ndarray, least: int) -> np.ndarray:
    """To one of a few lengths, so that next week's log rarely compiles anything."""
    growth = 2 if least <= 256 else 2**0.25
    size = max(least, round(growth ** np.ceil(np.log(max(least, 32)) / np.log(growth) - 1e-9)))
    return np.pad(rows, [(0, size - len(rows))] + [(0, 0)] * (rows.ndim - 1))


class Cells(NamedTuple):
    """In each state and action, the distinct (covariates, counts), and which one each arm has."""

    design: Any  # [state, action, feature, row]
    counts: Any  # [state, action, next_state, row]
    row: Any  # [state, action, arm]


def distinct_cells(counts: np.ndarray, design: np.ndarray) -> Cells:
    (arms, features), states = design.shape, counts.shape[1]
    found = [
        _distinct(np.hstack([design * cell.any(1, keepdims=True), cell]))
        for cell in counts.reshape(arms, -1, states).swapaxes(0, 1)
    ]
    most = max(len(rows) for rows, _ in found)
    rows = np.stack([_padded(rows, most).T for rows, _ in found]).reshape(
        states, 2, features + states, -1
    )
    places = np.stack([place for _, place in found]).reshape(states, 2, arms)
    return Cells(rows[:, :, :features], rows[:, :, features:], places)


class Reduced(NamedTuple):
    cells: Cells  # of the distinct arms
    weight: Any  # [arm]: how many arms are like it
    visits: Any  # [state, action, row]: the distinct numbers of moves out of a cell
    visitors: Any  # how many arms have each
    rewards: Any


def reduce(counts: np.ndarray, design: np.ndarray, rewards: np.ndarray) -> Reduced:
    cells = distinct_cells(counts, design)
    kinds, place = _distinct(cells.row.reshape(-1, len(counts)).T)
    least = max(len(kinds), 256)  # these rows are cheap
    row = _padded(kinds, least).T.reshape(len(rewards), 2, -1)
    moves = counts.sum(-1).reshape(len(counts), -1).T
    tallies = [np.column_stack(np.unique(cell, return_counts=True)) for cell in moves]
    most = max(map(len, tallies))
    both = np.stack([_padded(each, most).T for each in tallies], 1).astype(float)
    visits, visitors = both.reshape(2, len(rewards), 2, -1)
    weight = _padded(np.bincount(place), least)
    return Reduced(cells._replace(row=row), weight, visits, visitors, rewards)


@dataclasses.dataclass(frozen=True)
class CollapsedModel:
    """A built-in prior with each arm's matrices integrated out, and its trait summed out."""

    prior: TransitionPrior

    def __call__(self, data: Reduced) -> None:
        population = self.prior.population(self.prior.coordinates(), data.rewards)
        for name, value in population._asdict().items():
            numpyro.deterministic(name, value)
        levels, chances = trait_levels(self.prior.traits)
        design, counts, row = data.cells
        # [next_state, trait, state, action, row]: the long axis last, to vectorise
        logits = jnp.einsum("safn,safr->nsar", population.weights, design)[:, None]
        logits += (population.tilt[:, None] * levels)[..., None, None, None]
        total = population.concentration[..., None]
        moved = jnp.moveaxis(counts, 2, 0)[:, None]
        # Sums are written as products: XLA reduces short leading axes slowly, and it would
        # recompute a plain sum's terms for every arm that looks them up.
        terms = log_rising(total * jax.nn.softmax(logits, 0), moved)
        table = (np.ones(len(terms)) @ terms.reshape(len(terms), -1)).reshape(len(levels), -1).T
        cells = 2 * self.prior.states
        at = row.reshape(cells, -1) + counts.shape[-1] * np.arange(cells)[:, None]
        by_arm = (np.ones(cells) @ table[at.ravel()].reshape(cells, -1)).reshape(-1, len(levels))
        top = jax.lax.stop_gradient(functools.reduce(jnp.maximum, by_arm.T))
        fit = data.weight @ (top + jnp.log(jnp.exp(by_arm - top[:, None]) @ chances))
        numpyro.factor("moves", fit - (data.visitors * log_rising(total, data.visits)).sum())


class Evidence(NamedTuple):
    counts: Array  # [arm, state, action, next_state]
    rewards: Array
    covariates: Array


def call_prior(prior: Callable[..., Array], rewards: Any, covariates: Any) -> Array:
    arms, states = len(covariates), len(rewards)
    return call_with(prior, arms=arms, states=states, rewards=rewards, covariates=covariates)


@dataclasses.dataclass(frozen=True)
class FullModel:
    """Any prior, with the multinomial likelihood of each arm's counts."""

    prior: Callable[..., Array]

    def __call__(self, data: Evidence) -> None:
        drawn = jnp.asarray(call_prior(self.prior, data.rewards, data.covariates))
        numpyro.deterministic("_transitions", drawn)
        numpyro.factor("_moves", (data.counts * jnp.log(jnp.maximum(drawn, 1e-300))).sum())
