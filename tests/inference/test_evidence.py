"""The sampler and its marginal likelihoods, against quadrature and SciPy."""

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import integrate, stats
from support import within_error

from bayesbandit.inference import convergence
from bayesbandit.inference.evidence import evidence
from bayesbandit.inference.normal import fit_normal
from bayesbandit.inference.sampling import run_chains, standard_guess


def sample(model, data, accept=0.9, thin=3):
    return run_chains(model, data, 0, standard_guess(model, data), accept, thin)


def poisson(count):
    rate = numpyro.sample("rate", dist.LogNormal(0, 1))
    numpyro.sample("count", dist.Poisson(rate), obs=count)


def pooled(values):
    mean = numpyro.sample("mean", dist.Normal(0, 1))
    own = numpyro.sample("own", dist.Normal(mean, 1).expand([len(values)]))
    numpyro.sample("values", dist.Normal(own, 0.3), obs=values)


def rare(counts):
    rate = numpyro.sample("rate", dist.Exponential(1).expand([len(counts)]))
    numpyro.sample("counts", dist.Poisson(rate), obs=counts)


def test_a_skewed_posterior_and_its_evidence_against_quadrature():
    def moment(power):
        def density(x):
            return x**power * stats.lognorm.pdf(x, 1) * stats.poisson.pmf(2, x)

        return integrate.quad(density, 0, 60)[0]

    samples = sample(poisson, 2)
    for power in (-1, 1, 2):
        assert within_error(samples.sites["rate"].ravel() ** power, moment(power) / moment(0), 6)
    assert evidence(poisson, 2, samples.path, 0).log == pytest.approx(np.log(moment(0)), abs=0.03)


@pytest.mark.parametrize(("size", "tolerance"), [(30, 0.15), (120, 0.35)])
def test_evidence_of_a_normal_hierarchy(size, tolerance):
    values = np.random.default_rng(0).normal(1, 1, size)
    samples = sample(pooled, values)
    exact = stats.multivariate_normal.logpdf(values, np.zeros(size), 1 + 1.09 * np.eye(size))
    found = evidence(pooled, values, samples.path, 0)
    assert found.log == pytest.approx(exact, abs=tolerance)
    assert found.error < tolerance / 3


def test_evidence_says_when_it_is_rough():
    """No normal is close to so many skewed coordinates."""
    counts = np.zeros(600)
    samples = sample(rare, counts)
    exact = len(counts) * np.log(0.5)
    found = evidence(rare, counts, samples.path, 0)
    assert found.error > 0.3
    assert found.log == pytest.approx(exact, abs=4 * found.error)


def test_chains_that_never_moved_freeze_no_direction():
    stuck = np.random.default_rng(0).normal(size=(4, 30)).repeat(45, 0)
    assert fit_normal(stuck, np.arange(20), near_standard=True).widths.tolist() == [1] * 20


def test_a_fitted_normal_against_scipy():
    rng, covariance = np.random.default_rng(0), np.array([[4, 1.9, 0], [1.9, 1, 0], [0, 0, 9]])
    exact = stats.multivariate_normal([1, 2, 3], covariance)
    points = exact.rvs(20_000, rng)
    fitted = fit_normal(points, np.arange(2))
    np.testing.assert_allclose(fitted.log_density(points[:20]), exact.logpdf(points[:20]), atol=0.3)
    np.testing.assert_allclose(fitted.mean + fitted.stretch(fitted.standardised(points)), points)


def two_modes(gap):
    x = numpyro.sample("x", dist.Normal(0, 1).expand([6]))
    numpyro.factor("apart", -(((x**2 - 1) / gap) ** 2).sum())


def test_chains_that_are_stranded_apart_fail_the_check():
    assert sample(two_modes, 0.02, 0.8, 1).diagnostics.max_rhat > 1.3


def test_convergence_looks_at_the_tails():
    draws = np.random.default_rng(0).normal(size=(4, 2000))
    assert convergence.convergence({"x": draws})[1] > 4000
    spells = np.arange(2000) // 100 == np.arange(4)[:, None]
    wild = np.sign(draws) * np.where(spells, 5 + np.abs(draws), np.abs(draws))
    assert convergence.convergence({"x": wild})[1] < 2000
