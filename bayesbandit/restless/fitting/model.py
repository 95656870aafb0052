"""The built-in priors over transitions.

Each row of an arm's matrices is Dirichlet(concentration × softmax(logits)). The logits are linear
in the arm's covariates and in one hidden trait, which tilts all of its rows toward the better
states or the worse. Without the trait, an arm that does well whatever happens would pass for one
that responds to the action.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from scipy.linalg import helmert
from scipy.special import softmax

# Prior standard deviations on the log scale, of a state's parameters at rest and of what acting
# adds to them.
_INTERCEPT, _WEIGHT, _LOG_CONCENTRATION = (1.3, 0.35), (0.5, 0.5), (0.4, 0.4)
# These are for what all states share: the action's effect, the concentration, the trait's size.
_COMMON = np.array([0.8, 1.5, 0.6])
_CONCENTRATION = 3  # the prior median, for each next state
_TRAIT_SIZE = 0.45  # the prior median, in log-odds
_HELP = 1.0  # the log-odds that acting is expected to add, if it "tends to help"
_SIDES = np.array([0.0, 1.0])
_TRAIT_ARMS = 1_000  # with covariates, more arms than this make the trait too slow to sum over


class Coordinates(NamedTuple):
    """Standard normal under the prior."""

    common: Array  # [3]
    own: Array  # [state, coordinate]


class Population(NamedTuple):
    weights: Array  # [state, action, feature, next_state]
    concentration: Array  # [state, action]
    tilt: Array  # [next_state]: what one unit of the trait adds to the logits


def trait_levels(count: int) -> tuple[np.ndarray, np.ndarray]:
    """A standard normal on a grid, so that it can be summed out: the values and their chances."""
    levels = 0.75 * (np.arange(count) - count // 2)
    return levels, softmax(-(levels**2) / 2)


@dataclasses.dataclass(frozen=True)
class TransitionPrior:
    """A state's parameters, for each action, are its logits' weights and its log concentration."""

    states: int
    features: int  # the intercept, and the covariates
    pooled: bool
    helps: bool
    traits: int  # the levels of the hidden trait; 1 for none

    @property
    def basis(self) -> np.ndarray:
        """[contrast, next_state]: logits that sum to 0, scaled so two states differ by 1."""
        return helmert(self.states) / math.sqrt(2)

    @property
    def common_spreads(self) -> np.ndarray:
        return _COMMON * self.pooled

    @property
    def own_map(self) -> np.ndarray:
        """[action, parameter, coordinate]"""
        contrasts = self.states - 1
        rows = [_INTERCEPT] * contrasts + [_WEIGHT] * contrasts * (self.features - 1)
        resting, change = map(np.diag, np.array([*rows, _LOG_CONCENTRATION]).T * self.pooled)
        return np.stack([np.hstack([resting, side * change]) for side in _SIDES])

    def _upward(self, rewards: Array) -> Array:
        """[contrast]: toward the better states, by one unit of log-odds from worst to best."""
        return 2 * self.basis @ rewards / jnp.maximum(jnp.ptp(rewards), 1e-300)

    def common_map(self, rewards: Array) -> Array:
        """[action, parameter, 3], for the common values before their spreads are applied."""
        empty = jnp.zeros((2, self.features * (self.states - 1) + 1, 3))
        effect = _SIDES[:, None] * self._upward(rewards)
        return empty.at[:, : self.states - 1, 0].set(effect).at[:, -1, 1].set(1)

    def origin(self) -> Coordinates:
        return Coordinates(jnp.zeros(3), jnp.zeros((self.states, self.own_map.shape[-1])))

    def population(self, point: Coordinates, rewards: Array) -> Population:
        concentration = self.states * (_CONCENTRATION if self.pooled else 1)
        medians = np.array([_HELP * self.helps, math.log(concentration), math.log(_TRAIT_SIZE)])
        common = medians + self.common_spreads * point.common
        own = jnp.einsum("apc,sc->sap", self.own_map, point.own)
        parameters = self.common_map(rewards) @ common + own
        weights = parameters[..., :-1].reshape(self.states, 2, self.features, -1) @ self.basis
        tilt = jnp.exp(common[2]) * (self._upward(rewards) @ self.basis)
        return Population(weights, jnp.exp(parameters[..., -1]), tilt)

    def coordinates(self) -> Coordinates:
        zeros = self.origin()._asdict()
        return Coordinates._make(numpyro.sample(k, dist.Normal(v, 1)) for k, v in zeros.items())

    def __call__(self, rewards: Array, covariates: Array) -> Array:
        """The NumPyro prior: transitions [arm, state, action, next_state]."""
        population = self.population(self.coordinates(), rewards)
        chances = trait_levels(self.traits)[1]
        trait = numpyro.sample("trait", dist.Categorical(chances).expand([len(covariates)]))
        alpha = arm_alpha(
            alpha_by_trait(population, with_intercept(covariates), self.traits), trait
        )
        return numpyro.sample("transitions", dist.Dirichlet(alpha))


def builtin_prior(
    arms: int, states: int, features: int, pooled: bool, helps: bool
) -> TransitionPrior:
    hidden = pooled and (features == 1 or arms <= _TRAIT_ARMS)
    return TransitionPrior(states, features, pooled, helps, 7 if hidden else 1)


def alpha_by_trait(population: Population, design: Array, traits: int) -> Array:
    """[arm, trait, state, action, next_state], for a design [arm, feature]. One row can stand for
    all arms."""
    logits = jnp.einsum("if,safn->isan", design, population.weights)[:, None]
    logits += trait_levels(traits)[0][:, None, None, None] * population.tilt
    return population.concentration[..., None] * jax.nn.softmax(logits)


def arm_alpha(alpha: Array, trait: Array) -> Array:
    """Each arm's entry of `alpha_by_trait`."""
    return alpha[jnp.arange(len(trait)) % len(alpha), trait]


def with_intercept(covariates: Any) -> Any:
    xp = jnp if isinstance(covariates, Array) else np
    return xp.hstack([xp.ones((len(covariates), 1)), covariates])
