"""A rival that uses covariates without being Bayesian: logistic regression, with ε-greedy."""

import jax
import jax.numpy as jnp
from jax import Array

from bayesbandit.core import draws, linalg
from bayesbandit.decisions.protocol import Learner, Observation
from bayesbandit.models.splits import splits_of
from bayesbandit.models.transitions import absorbed
from bayesbandit.restless.learners.ranking import from_counts, learned_ranking
from bayesbandit.restless.problem import Known, index_of
from bayesbandit.transitions.learning.drift import by_split
from bayesbandit.transitions.log_odds import as_transitions, with_intercept

_PILOT_STEPS = 12


def newton_step(weights: Array, design: Array, counts: Array) -> Array:
    """Improve the weights [action, split, feature] by at most 1, with a ridge penalty of 1."""
    reached, passed = by_split(counts, splits_of(counts.shape[1], False))
    chance = jax.nn.sigmoid(weights @ design.T)
    information = jnp.einsum("asi,if,ig->asfg", reached * chance * (1 - chance), design, design)
    root = linalg.inverse_root(jnp.eye(design.shape[1]) + information)
    score = (passed - reached * chance) @ design - weights
    step = (root @ (root.mT @ score[..., None]))[..., 0]
    return weights + step / jnp.abs(step).max(-1, keepdims=True).clip(1)


def logistic_greedy(known: Known, *, epsilon: float = 0.1) -> Learner:
    """Rank by the Whittle indices of one regression for each state and action, over all arms.

    A share `epsilon` of the slots go to arms at random.
    """
    design = with_intercept(jnp.asarray(known.covariates))

    def refined(weights: Array, counts: Array, steps: int) -> Array:
        return jax.lax.fori_loop(0, steps, lambda _, w: newton_step(w, design, counts), weights)

    def start(counts: Array, key: Array) -> Array:
        weights = jnp.zeros((2, known.states * (known.states - 1), design.shape[1]))
        return refined(weights, counts, _PILOT_STEPS)

    def rescore(weights: Array, counts: Array, now: Observation, key: Array) -> tuple[Array, Array]:
        weights = refined(weights, counts, 2)
        fitted = as_transitions(weights @ design.T, splits_of(known.states, False))
        scores = index_of(known, absorbed(fitted, known.absorbing), now.round)
        share = epsilon * known.budget / now.available.sum().clip(1)
        lucky = draws.uniform(key, (known.arms, 1)) < share
        return weights, jnp.where(lucky, scores.max() + jnp.ptp(known.rewards), scores)

    return learned_ranking(known, from_counts(known, start, rescore), 1)
