"""The plain HMC sampler against NUTS, and marginal likelihoods against quadrature and SciPy."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import integrate, stats
from support import compilations, nudging_log, within_error

from bayesbandit.curves import fitting, shapes
from bayesbandit.curves.priors import CurvePrior
from bayesbandit.inference import mixing
from bayesbandit.inference.evidence import evidence
from bayesbandit.inference.hmc import compile_ahead, run_each
from bayesbandit.inference.sampling import Effort, run_chains
from studies import untidy


def poisson(count):
    rate = numpyro.sample("rate", dist.LogNormal(0, 1))
    numpyro.sample("count", dist.Poisson(rate), obs=count)


def pooled(values):
    mean = numpyro.sample("mean", dist.Normal(0, 1))
    own = numpyro.sample("own", dist.Normal(mean, 1).expand([len(values)]))
    numpyro.sample("values", dist.Normal(own, 0.3), obs=values)


def test_a_skewed_posterior_and_its_evidence_against_quadrature():
    def moment(power):
        def density(x):
            return x**power * stats.lognorm.pdf(x, 1) * stats.poisson.pmf(2, x)

        return integrate.quad(density, 0, 60)[0]

    [samples] = run_each([(poisson, 2)], 0, fitting.EFFORT)
    for power in (-1, 1, 2):
        assert within_error(samples.sites["rate"].ravel() ** power, moment(power) / moment(0), 6)
    assert evidence(poisson, 2, samples.path, 0).log == pytest.approx(np.log(moment(0)), abs=0.03)


@pytest.mark.parametrize(("size", "tolerance"), [(30, 0.15), (120, 0.35)])
def test_evidence_of_a_normal_hierarchy(size, tolerance):
    values = np.random.default_rng(0).normal(1, 1, size)
    [samples] = run_each([(pooled, values)], 0, fitting.EFFORT)
    exact = stats.multivariate_normal.logpdf(values, np.zeros(size), 1 + 1.09 * np.eye(size))
    found = evidence(pooled, values, samples.path, 0)
    assert found.log == pytest.approx(exact, abs=tolerance)
    assert found.error < tolerance / 3


def test_evidence_says_when_it_is_rough():
    values = np.random.default_rng(0).normal(1, 1, 350)
    [samples] = run_each([(pooled, values)], 0, fitting.EFFORT)
    exact = stats.multivariate_normal.logpdf(values, np.zeros(350), 1 + 1.09 * np.eye(350))
    found = evidence(pooled, values, samples.path, 0)
    assert found.error > 0.3
    assert found.log == pytest.approx(exact, abs=4 * found.error)


@pytest.mark.parametrize("rising", [False, True])
@pytest.mark.thorough(after=1)
def test_hinted_hmc_against_nuts_with_no_hints(rising):
    log = untidy.ad_clicks(np.random.default_rng(0), untidy.decaying).log
    if rising:
        log["time"] = 29 - log["time"]
    prior = CurvePrior(rising, anchored=False)
    inputs = fitting.prepare(nudging_log(log), prior)[1]._replace(shape=1)

    def unhinted(inputs):
        scales = inputs.scales._replace(sharpness=jnp.zeros(3))
        curves = prior("exponential", scales, lambda each: inputs.likelihood.measure(0 * each))
        inputs.likelihood.observe(numpyro.deterministic("_curve", curves[:2]))

    [ours] = run_each([(fitting.CurveModel(prior), inputs)], 0, fitting.EFFORT)
    theirs = run_chains(unhinted, inputs, 0, Effort(0.97, 3), standard=True)
    one, other = (np.concatenate(each.sites["_curve"]) for each in (ours, theirs))
    assert (np.abs(one.mean(0) - other.mean(0)) < 0.25 * other.std(0)).all()
    assert (np.abs(one.std(0) / other.std(0) - 1) < 0.2).all()


@pytest.mark.usefixtures("x64")
def test_the_outlook_of_an_exponential_by_hand():
    half_life = 20**0.65 * np.exp(-0.35 - 0.2 * np.log(20))
    done, half = shapes.outlook(1, 21, -jnp.ones(1), jnp.zeros(1))
    assert done[0] == pytest.approx(1 - 0.5 ** (20 / half_life))
    assert half[0] == pytest.approx(half_life, rel=0.005)


def test_compiling_ahead_leaves_nothing_for_the_real_data():
    log = nudging_log(
        untidy.ad_clicks(np.random.default_rng(0), untidy.decaying).log.query("time < 9")
    )
    prior = CurvePrior(rising=False, anchored=False)
    model = fitting.CurveModel(prior)
    compile_ahead(model, fitting._blank(2, 9))
    with compilations() as seen:
        run_each([(model, fitting.prepare(log, prior)[1])], 0, fitting.EFFORT)
    assert not any("_batch" in name or "_evaluate" in name for name in seen)


def test_convergence_looks_at_the_tails():
    draws = np.random.default_rng(0).normal(size=(4, 2000))
    assert mixing.convergence({"x": draws})[1] > 4000
    spells = np.arange(2000) // 100 == np.arange(4)[:, None]
    wild = np.sign(draws) * np.where(spells, 5 + np.abs(draws), np.abs(draws))
    assert mixing.convergence({"x": wild})[1] < 2000
