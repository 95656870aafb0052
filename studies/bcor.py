"""The simulation of Liang, Xu, Taneja, Tambe and Janson, "Context in Public Health for Underserved
Communities" (BCoR), and a learner of their kind. Transitions follow covariates, and drift."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.stats import norm
from scipy.linalg import block_diag
from scipy.special import ndtr

from bayesbandit.core import draws, linalg
from bayesbandit.decisions.problem import Instance
from bayesbandit.decisions.protocol import (
    Choice,
    Environment,
    Learner,
    Observation,
    ignore_feedback,
)
from bayesbandit.decisions.registry import Entry
from bayesbandit.restless import problem
from bayesbandit.restless.family import FAMILY
from bayesbandit.restless.learners.ranking import act_on_top
from bayesbandit.restless.planning.indices import ranking
from bayesbandit.restless.problem import Known

ARMS, BUDGET, ROUNDS = 400, 10, 50
SHARED, OWN, DRIFT, PERSON = 0.3, 0.1, 0.3, 0.1  # standard deviations, in probits
_T = np.linspace(0, 1, ROUNDS)[:, None]
BASIS = np.hstack([3 * _T * (1 - _T) ** 2, 3 * _T**2 * (1 - _T), _T**3])  # B-splines with no knot


def rows(chance: Any) -> Any:
    """[..., state, action, next_state], from the chance of state 1 in each of the four cells."""
    return (np.array([1, 0]) + np.array([-1, 1]) * chance[..., None]).reshape(
        *chance.shape[:-1], 2, 2, 2
    )


def instance(rng: np.random.Generator) -> Instance:
    """Its transitions have a first axis of rounds."""
    x = rng.standard_normal((ARMS, 4))
    x[:, 2] = rng.integers(2, size=ARMS)
    weights = rng.normal(0, SHARED, (4, 1)) + rng.normal(0, OWN, (4, 4))
    probits = x @ weights + rng.normal(0, PERSON, (ARMS, 4))
    probits = probits + (BASIS @ rng.normal(0, DRIFT, (3, 4)))[:, None]
    known = Known(
        arms=ARMS,
        states=2,
        rounds=ROUNDS,
        budget=BUDGET,
        discount=0.9,
        rewards=np.arange(2.0),
        covariates=(x - x.mean(0)) / x.std(0),  # as an agent would have them
    )
    truth = {"transitions": rows(ndtr(probits)), "start": rng.integers(2, size=ARMS)}
    return Instance(known, truth | {"gaps": np.zeros((ARMS, 2, 2)), "covariates": x})


def _environment(whole: Instance) -> Environment:
    def step(now: Observation, action: Array, key: Array) -> Any:
        today = whole.truth | {"transitions": whole.truth["transitions"][now.round]}
        return problem.environment(Instance(whole.known, today)).step(now, action, key)

    return Environment(lambda key: whole.truth["start"], step)


def _ranked(known: Known, transitions: Array, now: Observation, key: Array) -> Any:
    return act_on_top(known, ranking(transitions, known.rewards, known.discount), now, key)


def _oracle(known: Known) -> Learner:
    def act(state: tuple, now: Observation, key: Array) -> Choice:
        return Choice(state, _ranked(known, known.transitions[now.round], now, key))

    return Learner(lambda key: (), act, ignore_feedback)


def updated(gaussian: tuple[Array, Array], signed: Array) -> tuple[Array, Array]:
    """Update a probit regression's mean and precision by Newton's method. `signed` is the design,
    negated in the rows that did not reach state 1."""

    def newton(_: Array, at: tuple[Array, Array]) -> tuple[Array, Array]:
        z = signed @ at[0]
        ratio = jnp.exp(norm.logpdf(z) - norm.logcdf(z))
        precision = gaussian[1] + (signed.T * ratio * (ratio + z)) @ signed
        root = linalg.inverse_root(precision)
        slope = ratio @ signed - gaussian[1] @ (at[0] - gaussian[0])
        return at[0] + root @ (slope @ root), precision

    return jax.lax.fori_loop(0, 3, newton, gaussian)


def _theirs(known: Known, *, temperature: float = 1.0) -> Learner:
    """Thompson sampling on a probit regression that is told this prior. Its posterior is Gaussian,
    by Newton's method on each round's moves, and it takes the people's own effects as noise."""
    covariance = block_diag(
        SHARED**2 * np.kron(np.ones((4, 4)), np.eye(4)) + OWN**2 * np.eye(16), DRIFT**2 * np.eye(12)
    )

    def design(round: Array, cell: Array) -> Array:
        one, time = jax.nn.one_hot(cell, 4)[..., None], jnp.asarray(BASIS)[round]
        parts = (one * known.covariates[:, None]).reshape(ARMS, -1), (one * time).reshape(ARMS, -1)
        return jnp.hstack(parts) / np.hypot(1, PERSON)

    def act(state: tuple[Array, Array], now: Observation, key: Array) -> Choice:
        mean, precision = state
        drawn = mean + temperature * linalg.inverse_root(precision) @ draws.normal(key, mean.shape)
        probits = [design(now.round, jnp.full(ARMS, cell)) @ drawn for cell in range(4)]
        return Choice(state, _ranked(known, rows(norm.cdf(jnp.stack(probits, -1))), now, key))

    def update(state: tuple[Array, Array], now: Observation, action: Array, feedback: Any) -> Any:
        signed = (2 * feedback.next_state[:, None] - 1) * design(now.round, 2 * now.state + action)
        return updated(state, signed)

    return Learner(lambda key: (jnp.zeros(28), jnp.asarray(np.linalg.inv(covariance))), act, update)


WORLD = FAMILY._replace(name="bcor", simulator=FAMILY.simulator._replace(environment=_environment))
ORACLE, THEIRS = Entry(_oracle, ("transitions",)), Entry(_theirs, ("covariates",))
