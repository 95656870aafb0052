"""The restless model's algebra against dense matrices, and its fast posteriors against NUTS."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS, Predictive
from scipy import special, stats
from support import assert_alike, chain_of, within_error

from bayesbandit import restless
from bayesbandit.models.splits import splits_of
from bayesbandit.restless.inference.posterior import ArmPosterior
from bayesbandit.restless.learners import beliefs, deploying, tracking
from bayesbandit.restless.learners.fitted import fitted_belief
from bayesbandit.restless.learners.prior import COMMON, LOG_REACH, REACH, PopulationPrior
from bayesbandit.transitions import likelihood, responders
from bayesbandit.transitions.effects import Effects, Sites
from bayesbandit.transitions.log_odds import (
    ACTING,
    as_transitions,
    independent_prior,
    law_of,
    with_intercept,
)
from studies import programmes

pytestmark = pytest.mark.usefixtures("x64")
TRAITS = np.array([0.5, 0.3, 0.4, 0.6, 0.2, 0.1, 0.7, 0.0])


def dense_covariance():
    """[action·state], for two states, written out from the model's description."""
    level, stickiness, own, response, own_response, sticky, slope, _ = TRAITS
    apart = np.array([[1, -1], [-1, 1]])
    baseline = level + stickiness * apart + own * np.eye(2)
    return np.kron(np.outer([1, slope], [1, slope]), baseline) + np.kron(
        np.diag([0, 1]), response + sticky * apart + own_response * np.eye(2)
    )


def one_arm(rng):
    return law_of(rng.normal(size=(2, 2, 1)), TRAITS, np.ones((1, 1)), splits_of(2, False))


def test_an_arms_posterior_equals_dense_algebra():
    rng, prior = np.random.default_rng(0), dense_covariance()
    law, sites = one_arm(rng), Sites(rng.gamma(2, size=(2, 2, 1)), rng.normal(size=(2, 2, 1)))
    effects, (precision, pull, mean) = Effects(law, sites), map(np.ravel, (*sites, law.mean))
    covariance = np.linalg.inv(np.linalg.inv(prior) + np.diag(precision))
    centre = covariance @ (pull + np.linalg.solve(prior, mean))
    np.testing.assert_allclose(effects.mean.ravel(), centre)
    np.testing.assert_allclose(effects.variance.ravel(), covariance.diagonal())
    # Bayes's rule, at log-odds of 0, where the sites are 1.
    before, after = (
        stats.multivariate_normal(*each).logpdf(np.zeros(4))
        for each in ((mean, prior), (centre, covariance))
    )
    assert effects.log_evidence[0] == pytest.approx(before - after)
    many = Effects(law, Sites(*(each.repeat(20_000, -1) for each in sites)))
    drawn = many.draw(lambda _, shape: rng.standard_normal(shape)).reshape(4, -1).T - centre
    assert within_error(drawn[:, None] * drawn[..., None], covariance, errors=5)


def test_the_evidence_of_an_arms_moves_against_monte_carlo():
    rng = np.random.default_rng(0)
    law, reached = one_arm(rng), np.array([9.0, 5, 2, 3]).reshape(2, 2, 1)
    trials = likelihood.Trials(reached, np.array([0.0, 4, 1, 3]).reshape(2, 2, 1))
    sites = likelihood.first_sites(trials)
    for _ in range(10):
        sites = likelihood.sweep(law, trials, sites)
    y = rng.multivariate_normal(law.mean.ravel(), dense_covariance(), 10**6)
    each = y @ trials.passed.ravel() - np.logaddexp(0, y) @ reached.ravel()
    expected = special.logsumexp(each) - np.log(len(each))
    assert likelihood.log_evidence(law, trials, sites)[0] == pytest.approx(expected, abs=0.03)


def test_a_response_of_two_classes_against_weighted_prior_draws():
    rng, shape = np.random.default_rng(0), np.array([[0.25, 0.75]])
    law, sites = one_arm(rng), Sites(np.ones((2, 2, 1)), rng.normal(size=(2, 2, 1)))
    many = Effects(law._replace(mean=law.mean[None]), Sites(*(s.repeat(20_000, -1) for s in sites)))
    response = responders.response(many, shape, rng.random(20_000), rng.standard_normal(20_000))
    drawn = many.draw(lambda _, size: rng.standard_normal(size), response).reshape(4, -1).T
    along = TRAITS[3] ** 0.5 * np.array([0, 0, 1, 1])
    y = rng.multivariate_normal(
        law.mean.ravel(), dense_covariance() - np.outer(along, along), 10**6
    )
    y += rng.normal(2 * (rng.random((len(y), 1)) < 0.25) - 0.5, 0.5) * along
    weights = special.softmax(y @ sites.pull.ravel() - (y**2).sum(1) / 2)
    for power in (1, 2, 3):
        assert within_error(drawn**power, weights @ y**power, errors=5)


@pytest.mark.parametrize(("states", "shared"), [(2, False), (4, False), (12, False), (13, True)])
def test_a_moves_chance_is_the_product_of_its_answers(states, shared):
    splits = splits_of(states, shared)
    passes = np.random.default_rng(0).uniform(0.1, 0.9, (2, len(splits.step), 1))
    matrices = splits.transitions(passes)[0]
    np.testing.assert_allclose(matrices.sum(-1), 1)
    for state, action, reached in np.ndindex(matrices.shape):
        move = np.zeros((2, states, states, 1))
        move[action, state, reached] = 1
        asked, passed = splits.tally(move)
        chance = np.prod(passes**passed * (1 - passes) ** (asked - passed))
        assert matrices[state, action, reached] == pytest.approx(chance)
        assert (splits.paths()[0][state, reached] == asked[action, :, 0]).all()


def stock_nuts(model, site, draws):
    mcmc = MCMC(NUTS(model), num_warmup=400, num_samples=draws, progress_bar=False)
    mcmc.run(jax.random.key(0))
    drawn = np.asarray(mcmc.get_samples()[site])
    if np.median(effective_sample_size(drawn[None])) < draws / 10:
        pytest.fail("The reference did not converge.")  # which no expected failure excuses
    return drawn


@pytest.mark.thorough
@pytest.mark.parametrize("make", [programmes.responders, programmes.hidden_trait])
def test_integrating_people_out_agrees_with_stock_nuts_on_80_people(make):
    log = make(np.random.default_rng(0), 80).log
    rows = restless.fit(log).summary
    drawn = stock_nuts(restless.model(log), "transitions", 3000)
    indices = restless.whittle_index(drawn, [0, 1]).indices.reshape(len(drawn), -1)
    off = (rows["index"] - indices.mean(0)) / indices.std(0)
    widths = (rows["index_upper"] - rows["index_lower"]) / np.ptp(
        np.quantile(indices, [0.05, 0.95], 0), 0
    )
    assert np.sqrt(np.mean(off**2)) < 0.15
    assert np.median(widths) == pytest.approx(1, abs=0.1)


def test_the_bound_model_generates_a_log_and_the_coming_rounds_matrices():
    log = restless.simulate(generator="random", states=3, arms=6, rounds=5, budget=2).log
    model = restless.model(log, state_reward={0: 0, 1: 1, 2: 2})
    with numpyro.handlers.uncondition():
        drawn = jax.jit(Predictive(model, num_samples=50))(jax.random.key(0))
    assert drawn["transitions"].shape == (50, 6, 3, 2, 3)
    np.testing.assert_allclose(drawn["transitions"].sum(-1), 1, atol=1e-6)
    assert drawn["next_state"].shape == (50, 6 * 4)
    assert set(np.unique(drawn["next_state"])) == {0, 1, 2}


def person_by_person(prior, design, counts):
    """The learners' model, with every arm's parts sampled and no approximation."""

    def normal(name, *shape):
        return numpyro.sample(name, dist.Normal().expand(shape))

    def sampled():
        weights = normal("weights", 2, len(prior.splits.step), prior.features)
        reach = REACH * jnp.exp(LOG_REACH * normal("reach", 2))
        law = prior.law(normal("common", COMMON), weights, reach, design)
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
    posterior = ArmPosterior(fit.posterior, fit.constant_data)
    known, prior = deploying.known_from_fit(fit, 100), PopulationPrior(states, len(design.T), False)
    afresh = beliefs.hierarchical_belief(prior, jnp.asarray(design), 0 * known.pilot_shift, None)
    from_fit = fitted_belief(known, known.fitted_population, known.fitted_arms)
    return Posteriors(
        stock_nuts(person_by_person(prior, design, known.pilot), "transitions", 2000),
        posterior.transitions(np.arange(2000), np.arange(arms), np.random.default_rng(0)),
        *(chain_of(each, jnp.asarray(known.pilot, float), 4000) for each in (afresh, from_fit)),
    )


both_logs = pytest.mark.parametrize(("generator", "states"), [("covariates", 2), ("random", 3)])


@both_logs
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


@both_logs
@pytest.mark.thorough
@pytest.mark.xfail(
    strict=True,
    raises=AssertionError,
    reason="The learners take each arm's log-odds as Gaussian, and the population too. On a small "
    "log that shifts some chances, and widens others by up to a half.",
)
def test_every_chance_of_the_learners_beliefs_agrees_with_nuts(generator, states):
    # The size of the worst miss depends on the log, so no single log decides.
    for seed in range(4):
        found = posteriors(generator, states, seed)
        assert_alike(*found.learner, found.nuts, 0.3, 0.25)
        assert_alike(*found.learner_from_fit, found.fit, 0.3, 0.25)


def test_the_independent_prior_is_conjugate():
    counts = np.random.default_rng(0).integers(0, 8, (3, 2, 2, 2))
    belief = beliefs.independent_belief(independent_prior(jnp.arange(2.0), False), None)
    means, drawn = chain_of(belief, jnp.asarray(counts, float))
    expected = (1 + counts) / (2 + counts.sum(-1, keepdims=True))
    np.testing.assert_allclose(means[0], expected)
    assert within_error(drawn, expected, errors=5)  # for twelve chances at once


@pytest.mark.parametrize("fall", [0.0, 1.2, [[1.2, 0], [0, -1.2]]])
def test_the_learners_follow_a_drift_and_invent_none(fall):
    rng, level, update = np.random.default_rng(0), tracking.start(2), jax.jit(tracking.update)
    fall = np.broadcast_to(fall, (2, 2))
    for round in range(60):
        expected = special.expit(level.now[..., 0])
        seen = rng.binomial(2000, special.expit(-fall * round / 59))
        level = update(level, seen - 2000 * expected, 2000 * expected * (1 - expected), round)
    np.testing.assert_allclose(level.now[..., 0], -fall, atol=0.17)
