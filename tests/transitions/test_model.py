"""The restless model's algebra against dense matrices, and its fast posteriors against NUTS."""

import jax
import numpy as np
import numpyro
import pytest
from numpyro.infer import Predictive
from scipy import special, stats
from support import stock_nuts, within_error

from bayesbandit import restless
from bayesbandit.models.splits import splits_of
from bayesbandit.transitions import likelihood, responders
from bayesbandit.transitions.conditional import GaussianSites, LogOddsPosterior
from bayesbandit.transitions.log_odds import (
    log_odds_prior,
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
    return log_odds_prior(rng.normal(size=(2, 2, 1)), TRAITS, np.ones((1, 1)), splits_of(2, False))


def test_an_arms_posterior_equals_dense_algebra():
    rng, prior = np.random.default_rng(0), dense_covariance()
    law, sites = (
        one_arm(rng),
        GaussianSites(rng.gamma(2, size=(2, 2, 1)), rng.normal(size=(2, 2, 1))),
    )
    effects, (precision, pull, mean) = (
        LogOddsPosterior(law, sites),
        map(np.ravel, (*sites, law.mean)),
    )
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
    many = LogOddsPosterior(law, GaussianSites(*(each.repeat(20_000, -1) for each in sites)))
    drawn = many.draw(lambda _, shape: rng.standard_normal(shape)).reshape(4, -1).T - centre
    assert within_error(drawn[:, None] * drawn[..., None], covariance, errors=5)


def test_the_evidence_of_an_arms_moves_against_monte_carlo():
    rng = np.random.default_rng(0)
    law, reached = one_arm(rng), np.array([9.0, 5, 2, 3]).reshape(2, 2, 1)
    trials = likelihood.Trials(reached, np.array([0.0, 4, 1, 3]).reshape(2, 2, 1))
    sites = likelihood.first_sites(trials)
    for _ in range(10):
        sites = likelihood.improve_sites(law, trials, sites)
    y = rng.multivariate_normal(law.mean.ravel(), dense_covariance(), 10**6)
    each = y @ trials.passed.ravel() - np.logaddexp(0, y) @ reached.ravel()
    expected = special.logsumexp(each) - np.log(len(each))
    assert likelihood.log_evidence(law, trials, sites)[0] == pytest.approx(expected, abs=0.03)


def test_a_response_of_two_classes_against_weighted_prior_draws():
    rng, shape = np.random.default_rng(0), np.array([[0.25, 0.75]])
    law, sites = one_arm(rng), GaussianSites(np.ones((2, 2, 1)), rng.normal(size=(2, 2, 1)))
    many = LogOddsPosterior(
        law._replace(mean=law.mean[None]), GaussianSites(*(s.repeat(20_000, -1) for s in sites))
    )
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
