"""The built-in model of transitions, for the fit, the simulator and the learners.

A row of an arm's matrices is a series of *splits*: given that the next state is no worse than n, is
it better than n? With two states there is one split a state, the chance of the better state. For
each split, in log-odds,

    resting = baseline weights · covariates + b + the round's shift
    acting  = bent((baseline + effect weights) · covariates + slope·b + r) + the round's shift

An arm's baseline b and response r are normal. Each has parts that all of the arm's splits share,
and a part for each split. Arrays are [..., action, split, arm], in NumPy or JAX.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array

from bayesbandit.inference.steering import Hint, Knees, steered, straightened

ACTING = np.array([0, 1], np.float32)[:, None, None]
SPREADS = ("level", "stickiness", "own baseline", "response", "own response", "sticky response")
SLOPE, BEND, TRAITS = range(len(SPREADS), len(SPREADS) + 3)  # two more traits, and the count
COMMON = 2 + TRAITS  # coordinates: the effect, the size of all spreads, and each trait

# Standard deviations, in log-odds.
_BASELINE, _EFFECT, _OWN_EFFECT = 1.5, 0.8, 0.35
_HELP = 1.0  # the log-odds that acting is expected to add, if it "tends to help"
# The spreads are log-normal, with these medians. Much of their size is shared.
_MEDIANS = np.array([0.45, 0.3, 0.55, 0.55, 0.5, 0.15])
_SIZE, _OWN_SIZE = 0.6, np.array([0.6, 0.7, 0.6, 0.8, 0.8, 1.0])
_SLOPE, _BEND = (0.8, 0.35), 0.1
REACH, LOG_REACH = np.array([0.4, 0.3]), 0.8  # log-normal: the size of the covariates' weights


class Population(NamedTuple):
    weights: Any  # [..., term, split, feature]: the baseline's, then the effect's
    traits: Any  # [..., trait]: the variances of the SPREADS, the slope and the bend


class Law(NamedTuple):
    """The prior of some arms' log-odds, before the bend and the round's shift."""

    mean: Any  # [..., action, split, arm]
    traits: Any  # [trait, ...], each broadcasting against that

    @property
    def states(self) -> int:
        return round(0.5 + math.sqrt(0.25 + self.mean.shape[-2]))

    @property
    def baseline(self) -> Any:
        """How far each action's log-odds follow the baseline."""
        return 1 + (self.traits[SLOPE] - 1) * ACTING

    @property
    def loadings(self) -> list[Any]:
        """What one standard deviation of each shared part adds. The response is the last."""
        state, edge = np.divmod(np.arange(self.mean.shape[-2])[:, None], self.states - 1)
        staying = (edge < state).astype(np.float32) - (edge == state)
        level, stickiness, _, response, _, sticky = self.traits[:SLOPE] ** 0.5
        baselines = level * self.baseline, stickiness * self.baseline * staying
        return [*baselines, sticky * ACTING * staying, response * ACTING]

    def bent(self, y: Any) -> Any:
        """An action that adds the same to everyone's chance adds more to the log-odds of those who
        are near 0 or 1. The bend lets it."""
        return y + self.traits[BEND] * ACTING * (y * y / (1 + y * y / 9) - 1)


def law_of(population: Population, design: Any) -> Law:
    """For a design [arm, feature], whose first feature is 1."""
    terms = population.weights @ design.T
    mean = terms[..., :1, :, :] + ACTING * terms[..., 1:, :, :]
    return Law(mean, population.traits.T[..., None, None, None])


def with_intercept(covariates: Any) -> Any:
    xp = jnp if isinstance(covariates, Array) else np
    return xp.hstack([xp.ones((len(covariates), 1)), covariates])


def as_splits(moves: Any) -> tuple[Any, Any]:
    """From sums over moves [action, state, next_state, arm], those over the moves that reached each
    split, and over those that passed it."""
    states, arms = moves.shape[2:]
    beyond = np.triu(np.ones((states, states))) @ moves
    return beyond[:, :, :-1].reshape(2, -1, arms), beyond[:, :, 1:].reshape(2, -1, arms)


def as_rows(passes: Any) -> Any:
    """[..., next_state], from the chance of passing each of a row's splits [..., edge]."""
    if passes.shape[-1] == 1:  # XLA stacks slowly
        return passes * np.array([-1, 1], np.float32) + np.array([1, 0], np.float32)
    xp, rows, left = passes.__array_namespace__(), [], 1.0
    for edge in range(passes.shape[-1]):
        rows.append(left * (1 - passes[..., edge]))
        left = left * passes[..., edge]
    return xp.stack([*rows, left], -1)


def from_passes(passes: Any, states: int) -> Any:
    """[..., arm, state, action, next_state], from the chance of passing each split."""
    xp, (*batch, _, _, arms) = passes.__array_namespace__(), passes.shape
    return as_rows(xp.moveaxis(passes.reshape(*batch, 2, states, -1, arms), (-4, -1), (-2, -4)))


def as_transitions(log_odds: Any, states: int) -> Any:
    exp = log_odds.__array_namespace__().exp
    return from_passes(1 / (1 + exp(-log_odds.clip(-60, 60))), states)


def absorbed(transitions: Any, absorbing: Any) -> Any:
    """With no way out of the states that `absorbing` marks. It may be None."""
    if absorbing is None:
        return transitions
    xp, stay = transitions.__array_namespace__(), np.eye(len(absorbing))[:, None]
    return xp.where(absorbing[:, None, None], stay, transitions)


@dataclasses.dataclass(frozen=True)
class PopulationPrior:
    """In terms of standard normal coordinates."""

    states: int
    features: int  # the intercept, and the covariates
    helps: bool

    def weights(self, effect: Any, reach: Any) -> tuple[Array, Array]:
        """Their means and standard deviations. At its mean, every next state is as likely."""
        first, states = np.arange(self.features) == 0, self.states
        even = np.log(np.tile(np.arange(states - 1, 0, -1), states))[:, None]
        mean = first * ((1 - ACTING) * even + ACTING * (_HELP * self.helps + _EFFECT * effect))
        sd = jnp.where(first, np.array([_BASELINE, _OWN_EFFECT])[:, None], reach[:, None])
        return mean, jnp.broadcast_to(sd[:, None], mean.shape)

    def traits(self, common: Array) -> Array:
        """[..., trait], from the common coordinates [..., COMMON]."""
        spreads = _MEDIANS * jnp.exp(_SIZE * common[..., 1:2] + _OWN_SIZE * common[..., 2:-2])
        slope = _SLOPE[0] + _SLOPE[1] * common[..., -2:-1]
        bend = 0.4 * jnp.tanh(_BEND * common[..., -1:] / 0.4)  # so that `bent` always rises
        return jnp.concatenate([spreads**2, slope, bend], -1)

    def at(self, common: Array, own: Array, reach: Any) -> Population:
        mean, sd = self.weights(common[0], reach)
        return Population(mean + sd * own, self.traits(common))

    def __call__(self, hint: Hint, knees: Knees | None = None) -> Population:
        """The NumPyro prior. The hint is for the weights, and the knees for the spreads."""
        common = numpyro.sample("common", dist.Normal(np.zeros(COMMON), 1))
        if knees is not None:
            moves, log_slope = straightened(jnp.log(self.traits(common)[:SLOPE]), knees)
            drawn, common = common, common.at[2:-2].add(moves / (2 * _OWN_SIZE))
            numpyro.factor("_knees", log_slope.sum() + (drawn @ drawn - common @ common) / 2)
        numpyro.deterministic("_common", common)
        reach = REACH * jnp.exp(LOG_REACH * numpyro.sample("reach", dist.Normal(np.zeros(2), 1)))
        return Population(
            steered("own", *self.weights(common[0], reach), hint), self.traits(common)
        )


def independent_prior(rewards: Any, helps: bool) -> Any:
    """[action, next_state]: of each row's Dirichlet, which is flat unless acting is to help."""
    xp = rewards.__array_namespace__()
    tilt = xp.exp(
        _HELP * helps * ACTING[:, 0] * (rewards - rewards[0]) / (rewards[-1] - rewards[0])
    )
    return tilt / tilt.mean(1, keepdims=True)
