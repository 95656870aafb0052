"""The built-in priors over transitions, and the likelihoods that the library attaches.

Each row of an arm's matrices is Dirichlet(concentration × softmax(logits)). The logits are linear
in the arm's covariates. In each state, every parameter is the average over the two actions plus or
minus half their difference. All states also share an effect of acting, and a concentration.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from jax import Array
from scipy.linalg import helmert

from bayesbandit.core.usercode import call_with

# Prior standard deviations on the log scale: of each state's (average, difference) ...
_INTERCEPT, _WEIGHT, _LOG_CONCENTRATION = (1.5, 0.5), (0.5, 0.5), (0.4, 0.4)
# ... and of what all states share: the action's effect, and the log concentration.
_COMMON = (0.8, 1.5)
_CONCENTRATION = 5  # the prior median, for each next state
_HELP = 0.75  # the log-odds that acting is expected to add, if it "tends to help"
_SIDES = np.array([-0.5, 0.5])


class Coordinates(NamedTuple):
    """Standard normal under the prior."""

    common: Array  # [2]
    own: Array  # [state, coordinate]


@dataclasses.dataclass(frozen=True)
class TransitionPrior:
    """A state's parameters, for each action, are its logits' weights and its log concentration."""

    states: int
    features: int  # the intercept, and the covariates
    pooled: bool
    helps: bool

    @property
    def basis(self) -> np.ndarray:
        """[contrast, next_state]: logits that sum to 0, scaled so two states differ by 1."""
        return helmert(self.states) / math.sqrt(2)

    @property
    def own_map(self) -> np.ndarray:
        """[action, parameter, coordinate]"""
        contrasts = self.states - 1
        rows = [_INTERCEPT] * contrasts + [_WEIGHT] * contrasts * (self.features - 1)
        average, difference = map(np.diag, np.array([*rows, _LOG_CONCENTRATION]).T * self.pooled)
        return np.stack([np.hstack([average, side * difference]) for side in _SIDES])

    def _common_map(self, rewards: Array) -> Array:
        """[action, parameter, 2]. The effect tilts the logits toward the better states."""
        toward = 2 * self.basis @ rewards / jnp.maximum(jnp.ptp(rewards), 1e-300)
        empty = jnp.zeros((2, self.features * (self.states - 1) + 1, 2))
        return empty.at[:, : self.states - 1, 0].set(_SIDES[:, None] * toward).at[:, -1, 1].set(1)

    def common_map(self, rewards: Array) -> Array:
        return self._common_map(rewards) * np.array(_COMMON) * self.pooled

    def origin(self) -> Coordinates:
        return Coordinates(jnp.zeros(2), jnp.zeros((self.states, self.own_map.shape[-1])))

    def population(self, point: Coordinates, rewards: Array) -> tuple[Array, Array]:
        """Weights [state, action, feature, next_state] and concentrations [state, action]."""
        median = math.log(self.states * (_CONCENTRATION if self.pooled else 1))
        common = (
            np.array([_HELP * self.helps, median]) + np.array(_COMMON) * self.pooled * point.common
        )
        parameters = self._common_map(rewards) @ common + jnp.einsum(
            "apc,sc->sap", self.own_map, point.own
        )
        weights = parameters[..., :-1].reshape(self.states, 2, self.features, -1) @ self.basis
        return weights, jnp.exp(parameters[..., -1])

    def alpha(self, point: Coordinates, rewards: Array, design: Array) -> Array:
        """[arm, state, action, next_state], for a design [arm, feature]."""
        weights, concentration = self.population(point, rewards)
        logits = jnp.einsum("if,safn->isan", design, weights)
        return concentration[..., None] * jax.nn.softmax(logits)

    def coordinates(self) -> Coordinates:
        return Coordinates._make(
            numpyro.sample(name, dist.Normal(zero, 1))
            for name, zero in self.origin()._asdict().items()
        )

    def __call__(self, rewards: Array, covariates: Array) -> Array:
        """The NumPyro prior: transitions [arm, state, action, next_state]."""
        alpha = self.alpha(self.coordinates(), rewards, with_intercept(covariates))
        return numpyro.sample("transitions", dist.Dirichlet(alpha))


def with_intercept(covariates: Any) -> Any:
    xp = jnp if isinstance(covariates, Array) else np
    return xp.hstack([xp.ones((len(covariates), 1)), covariates])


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


class Distinct(NamedTuple):
    """In each state and action, the distinct (covariates, counts), padded with weight 0."""

    design: Array  # [state, action, feature, row]
    counts: Array  # [state, action, next_state, row]
    weight: Array  # [state, action, row]: how many arms have that row
    rewards: Array


def distinct_rows(counts: np.ndarray, design: np.ndarray, rewards: np.ndarray) -> Distinct:
    states, features = counts.shape[1], design.shape[1]
    cells = []
    for cell in counts.reshape(len(counts), -1, states).swapaxes(0, 1):
        seen = cell.any(1)
        tally = pd.DataFrame(np.hstack([design[seen], cell[seen]])).value_counts(sort=False)
        cells.append(tally.sort_index().reset_index().to_numpy(float))
    size = int(1.3 ** np.ceil(np.log(max(16, *map(len, cells))) / np.log(1.3))) + 1
    padded = np.stack([np.pad(cell, ((0, size - len(cell)), (0, 0))).T for cell in cells])
    rows = padded.reshape(states, 2, -1, size)
    return Distinct._make([rows[:, :, :features], rows[:, :, features:-1], rows[:, :, -1], rewards])


@dataclasses.dataclass(frozen=True)
class CollapsedModel:
    """A built-in prior with each arm's own matrices integrated out: Dirichlet-multinomial."""

    prior: TransitionPrior

    def __call__(self, data: Distinct) -> None:
        weights, concentration = self.prior.population(self.prior.coordinates(), data.rewards)
        numpyro.deterministic("weights", weights)
        total = numpyro.deterministic("concentration", concentration)[..., None]
        logits = (weights[..., None] * data.design[:, :, :, None]).sum(2)
        alpha = total[..., None] * jax.nn.softmax(logits, 2)
        fit = log_rising(alpha, data.counts).sum(2) - log_rising(total, data.counts.sum(2))
        numpyro.factor("moves", (data.weight * fit).sum())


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
