"""The restless learners' posteriors against NUTS, and against the fit that they start from."""

import functools
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import special
from support import assert_alike, chain_of, stock_nuts, within_error

from bayesbandit import restless
from bayesbandit.restless.deploying import start
from bayesbandit.restless.learners.from_a_fit import from_a_fit
from bayesbandit.restless.learners.posteriors import independent_rows
from bayesbandit.restless.posterior import IndexPosterior
from bayesbandit.transitions.learning import drift, from_the_prior
from bayesbandit.transitions.learning.prior import (
    COMMON,
    LOG_SD_OF_SCALE,
    WEIGHT_SCALE,
    PopulationPrior,
)
from bayesbandit.transitions.log_odds import (
    ACTING,
    as_transitions,
    independent_prior,
    with_intercept,
)

pytestmark = pytest.mark.usefixtures("x64")


def person_by_person(prior, design, counts):
    """The learners' model, with every arm's parts sampled and no approximation."""

    def normal(name, *shape):
        return numpyro.sample(name, dist.Normal().expand(shape))

    def sampled():
        weights = normal("weights", 2, len(prior.splits.step), prior.features)
        weight_scale = WEIGHT_SCALE * jnp.exp(LOG_SD_OF_SCALE * normal("weight_scale", 2))
        law = prior.law(normal("common", COMMON), weights, weight_scale, design)
        shared, own = normal("shared", 4, len(design)), normal("own", *law.mean.shape)
        y = law.mean + sum(each * shared[k] for k, each in enumerate(law.loadings))
        y += law.traits[2] ** 0.5 * law.baseline * own[0] + law.traits[4] ** 0.5 * ACTING * own[1]
        drawn = numpyro.deterministic("transitions", as_transitions(law.bent(y), prior.splits))
        numpyro.factor("moves", (counts * jnp.log(drawn)).sum())

    return sampled


class Posteriors(NamedTuple):
    """Of the transitions in one log. A learner's chain gives its means and its draws."""

    nuts: np.ndarray
    fit: np.ndarray
    learner: list[np.ndarray]
    learner_from_fit: list[np.ndarray]


@functools.cache
def posteriors(generator, states, seed):
    arms, rounds = 32, 17
    log = restless.simulate(
        generator=generator, states=states, arms=arms, rounds=rounds, budget=16, seed=seed
    ).log
    worth = {state: state for state in range(states)}
    fit = restless.fit(log, covariate=list(log.columns[4:5]), state_reward=worth)
    design = with_intercept(fit.constant_data["covariates"].values)
    posterior = IndexPosterior(fit.posterior, fit.constant_data)
    known, prior = start.known_from_fit(fit, 100), PopulationPrior(states, len(design.T), False)
    afresh = from_the_prior.pooled_approximation(
        prior, jnp.asarray(design), 0 * known.pilot_shift, None
    )
    from_fit = from_a_fit(known, known.fitted_population, known.fitted_arms)
    return Posteriors(
        stock_nuts(person_by_person(prior, design, known.pilot), "transitions", 2000),
        posterior.transitions(np.arange(2000), np.arange(arms), np.random.default_rng(0)),
        *(chain_of(each, jnp.asarray(known.pilot, float), 4000) for each in (afresh, from_fit)),
    )


LOGS = [("covariates", 2), ("random", 3)]


@pytest.mark.parametrize(("generator", "states"), LOGS)
@pytest.mark.thorough
def test_the_learners_beliefs_are_near_nuts_and_near_the_fit_that_they_start_from(
    generator, states
):
    """These bars catch gross faults. The next test holds every chance to the bar that it should
    meet."""
    nuts, fit, learner, (means_from_fit, from_fit) = posteriors(generator, states, 0)
    centre, sd = nuts.mean(0), nuts.std(0)
    for each in learner:
        assert np.abs((each.mean(0) - centre) / sd).max() < 0.6
    widths = learner[1].std(0) / sd
    assert widths.min() > 0.7
    assert np.median(widths) < 1.25

    assert_alike(from_fit, from_fit, fit, 0.3, 0.25)
    assert np.abs((means_from_fit.mean(0) - fit.mean(0)) / fit.std(0)).max() < 0.6


@pytest.mark.thorough
@pytest.mark.xfail(
    strict=True,
    raises=AssertionError,
    reason="The learners take each arm's log-odds as Gaussian, and the population too. On a small "
    "log that shifts some chances, and widens others by up to a half.",
)
def test_every_chance_of_the_learners_beliefs_agrees_with_nuts():
    # The size of the worst miss depends on the log, so no single log decides. The logs of three
    # states lie so near the bar that Monte Carlo error would decide a test of them alone.
    for (generator, states), seed in itertools.product(LOGS, range(4)):
        found = posteriors(generator, states, seed)
        assert_alike(*found.learner, found.nuts, 0.3, 0.25)
        assert_alike(*found.learner_from_fit, found.fit, 0.3, 0.25)


def test_the_independent_prior_is_conjugate():
    counts = np.random.default_rng(0).integers(0, 8, (3, 2, 2, 2))
    belief = independent_rows(independent_prior(jnp.arange(2.0), False), None)
    means, drawn = chain_of(belief, jnp.asarray(counts, float))
    expected = (1 + counts) / (2 + counts.sum(-1, keepdims=True))
    np.testing.assert_allclose(means[0], expected)
    assert within_error(drawn, expected, errors=5)  # for twelve chances at once


@pytest.mark.parametrize("fall", [0.0, 1.2, [[1.2, 0], [0, -1.2]]])
def test_the_learners_follow_a_drift_and_invent_none(fall):
    rng, level, update = np.random.default_rng(0), drift.start(2), jax.jit(drift.update)
    fall = np.broadcast_to(fall, (2, 2))
    for round in range(60):
        expected = special.expit(level.now[..., 0])
        seen = rng.binomial(2000, special.expit(-fall * round / 59))
        level = update(level, seen - 2000 * expected, 2000 * expected * (1 - expected), round)
    np.testing.assert_allclose(level.now[..., 0], -fall, atol=0.17)
