"""Each fast posterior of curves against NUTS on the same model."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
from numpyro import handlers
from scipy import special, stats
from support import assert_alike, chain_of, within_error

from bayesbandit.core import draws
from bayesbandit.core.tally import Tally
from bayesbandit.curves import beliefs, priors, shapes
from bayesbandit.inference import hmc
from bayesbandit.inference.laplace import whitening
from bayesbandit.inference.online import mcmc_belief, tempered
from bayesbandit.inference.sampling import Effort, run_chains

pytestmark = pytest.mark.usefixtures("x64")


@pytest.mark.parametrize("shape", [name for name in shapes.SHAPES if name != "flat"])
def test_shapes_fall_from_one_to_zero(shape):
    pace, bend = np.random.default_rng(0).normal(size=(2, 500))
    values = np.asarray(shapes.remaining(shape, 12, pace, bend))
    assert (np.diff(values) <= 1e-12).all()
    np.testing.assert_allclose(values[:, [0, -1]], np.tile([1, 0], (500, 1)), atol=1e-9)


def test_information_changes_the_coordinates_but_not_the_prior():
    def heights(information, seed):
        prior = priors.KernelPrior(rising=False)
        keys = jax.random.split(jax.random.key(seed), 6000)
        curves = jax.vmap(
            lambda key: handlers.seed(prior, key)(2, 3, "flat", information=information)
        )(keys)
        return np.asarray(curves[:, 0, 0] - curves[:, 1, 0])

    assert stats.ks_2samp(heights(0.0, 0), heights(jnp.array([50.0, 1e6]), 1)).pvalue > 1e-4


def nuts(model, data, site):
    # Small steps and long chains, as a chain can stick in these priors' funnel.
    samples = run_chains(model, data, 0, Effort(0.99, 6), standard=True)
    assert samples.diagnostics.max_rhat < 1.05
    return np.concatenate(samples.sites[site])


def curve_tally(rising):
    rng = np.random.default_rng(0)
    truth = np.array([[0.9], [0.6], [0.7]]) * np.exp(-0.2 * np.arange(8))[:: -1 if rising else 1]
    count = np.array([[12.0], [3.0], [0.0]]) * np.ones(8)
    return Tally(
        jnp.asarray(count),
        jnp.asarray(count * truth + np.sqrt(count) * 0.8 * rng.normal(size=(3, 8))),
    )


KNOWN = beliefs.CurveKnown(arms=3, rounds=100, noise=0.8)
FEATURES = np.array([[0.5], [-0.5], [1.0]])


@pytest.mark.parametrize(
    ("shape", "rising", "features"),
    [("weibull", False, None), ("wide-weibull", True, None), ("weibull", False, FEATURES)],
)
def test_weighted_prior_draws_against_nuts(shape, rising, features):
    tally, prior = curve_tally(rising), priors.KernelPrior(rising)
    model = beliefs.TallyModel(
        lambda arms, steps: prior(arms, steps, shape, features, tally.count.sum(1)), KNOWN
    )
    belief = beliefs.builtin_belief(KNOWN, 8, shape, rising, features=features)
    assert_alike(*chain_of(belief, tally), nuts(model, tally, "_curve"))


def test_known_decay_and_the_warm_started_chain_against_nuts():
    tally, kernels = curve_tally(False), jnp.tile(jnp.exp(-0.2 * jnp.arange(8)), (3, 1))
    flat = priors.KernelPrior(False)
    model = beliefs.TallyModel(lambda arms, steps: flat(arms, steps, "flat") * kernels, KNOWN)
    reference = nuts(model, tally, "_curve")
    assert_alike(
        *chain_of(beliefs.builtin_belief(KNOWN, 8, "weibull", False, kernels), tally), reference
    )
    assert_alike(*chain_of(mcmc_belief(model, "_curve", 10), tally), reference)


def test_a_fitted_prior_against_nuts_and_its_temperature():
    rng, tally = np.random.default_rng(0), curve_tally(False)
    fitted = beliefs.FittedPrior(rng.random((3, 8)), 0.2 * rng.normal(size=(3, beliefs.RANK, 8)))

    def prior():
        z = numpyro.sample("z", numpyro.distributions.Normal().expand([3, beliefs.RANK]))
        return fitted.mean + jnp.einsum("ar,ars->as", z, fitted.basis)

    belief = beliefs.fitted_belief(KNOWN, fitted)
    assert_alike(*chain_of(belief, tally), nuts(beliefs.TallyModel(prior, KNOWN), tally, "_curve"))
    cold, warm, exact = (
        tempered(t)(belief, lambda c: c, (), tally, 0, draws.root(0))[1] for t in (0, 0.5, 1)
    )
    np.testing.assert_allclose(warm, (cold + exact) / 2)
    np.testing.assert_allclose(exact, belief.sample((), tally, 0, draws.root(0), 1)[2][0])


def skewed(shift):
    """Two correlated coordinates, one of them far from Gaussian."""
    x = numpyro.sample("x", numpyro.distributions.Normal().expand([2]))
    numpyro.factor("data", 5 * x[0] - jnp.exp(x[0] + shift) - 50 * (x[1] - x[0]) ** 2)


def test_whitened_chains_against_quadrature():
    one, other = np.meshgrid(*[np.linspace(-4, 4, 801)] * 2)
    density = 5 * one - np.exp(one + 1) - 50 * (other - one) ** 2 - (one**2 + other**2) / 2
    grid = np.stack([one, other - one]).reshape(2, -1)
    weights = special.softmax(density).ravel()
    whitened = whitening(skewed, 1.0)
    at = np.unravel_index(density.argmax(), density.shape)
    np.testing.assert_allclose(whitened.mean, [one[at], other[at]], atol=0.02)
    [samples] = hmc.run_each([(skewed, 1.0)], 0, Effort(0.8, 2), whitened)
    assert samples.diagnostics.min_ess > 800
    drawn = samples.sites["x"].reshape(-1, 2) @ np.array([[1, -1], [0, 1]])
    for power in (1, 2, 3):
        assert within_error(drawn**power, grid**power @ weights, errors=5)
