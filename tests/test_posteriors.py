"""Each fast posterior of curves against another method on the same model."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
from numpyro import handlers
from numpyro.distributions import Categorical, Normal
from scipy import special, stats
from support import assert_alike, chain_of, within_error

from bayesbandit.core import draws
from bayesbandit.core.tally import Tally
from bayesbandit.curves import beliefs, forms, priors, shapes
from bayesbandit.curves.evidence import Evidence
from bayesbandit.inference import hmc
from bayesbandit.inference.laplace import whitening
from bayesbandit.inference.online import mcmc_belief, tempered
from bayesbandit.inference.sampling import Effort, run_chains
from bayesbandit.inference.steering import Hint
from bayesbandit.nudging import problem as nudging
from bayesbandit.recharging import problem as recharging

pytestmark = [pytest.mark.thorough, pytest.mark.usefixtures("x64")]


@pytest.mark.parametrize("shape", [name for name in shapes.SHAPES if name != "flat"])
def test_shapes_fall_from_one_to_zero(shape):
    pace, bend = np.random.default_rng(0).normal(size=(2, 500))
    values = np.asarray(shapes.remaining(shape, 12, pace, bend))
    assert (np.diff(values) <= 1e-12).all()
    np.testing.assert_allclose(values[:, [0, -1]], np.tile([1, 0], (500, 1)), atol=1e-9)


def test_hints_change_the_coordinates_but_not_the_prior():
    def gaps(hint, seed):
        prior = priors.CurvePrior(rising=False, anchored=True)
        scales = priors.Scales(1.0, np.ones(2), 0, hint.information, np.full((2, 3), 1 / 3))
        curves = jax.vmap(
            lambda key: handlers.seed(prior, key)("logistic", scales, lambda _: hint)
        )(jax.random.split(jax.random.key(seed), 6000))
        return np.asarray(curves[:, 0, 0] - curves[:, 1, 0])

    none, strong = Hint(np.zeros(2), np.zeros(2)), Hint(np.array([9.0, 0]), np.array([50.0, 1e6]))
    assert stats.ks_2samp(gaps(none, 0), gaps(strong, 1)).pvalue > 1e-4


def assert_same_bands(means, drawn, reference):
    """As `assert_alike`, but by the width of the 90% interval. An unseen arm's pooled level has
    such heavy tails that a few draws decide its standard deviation."""
    ours, theirs = (np.ptp(np.quantile(x, [0.05, 0.95], 0), 0) for x in (drawn, reference))
    sd = theirs / 3.29
    assert np.abs((drawn.mean(0) - reference.mean(0)) / sd).max() < 0.25
    assert np.abs((means.mean(0) - reference.mean(0)) / sd).max() < 0.25
    assert np.abs(ours / theirs - 1).max() < 0.2


def nuts(model, data, site):
    # Small steps and long chains, as a chain can stick in these priors' funnel.
    samples = run_chains(model, data, 0, Effort(0.99, 6), standard=True)
    assert samples.diagnostics.max_rhat < 1.05
    return np.concatenate(samples.sites[site])


def curve_tally(rising):
    rng = np.random.default_rng(0)
    truth = np.array([[0.9], [0.6], [0.7]]) * np.exp(-0.2 * np.arange(8))[:: -1 if rising else 1]
    count = np.array([[12.0], [3.0], [0.0]]) * np.ones(8)
    tally = Tally(
        jnp.asarray(count),
        jnp.asarray(count * truth + np.sqrt(count) * 0.8 * rng.normal(size=(3, 8))),
    )
    return Evidence(tally, 0.8, 1.0)


KNOWN = beliefs.CurveKnown(arms=3, rounds=100, noise=0.8)
FEATURES = np.array([[0.5], [-0.5], [1.0]])


def levels(features=None):
    """As the fit pools them."""
    spread = jnp.exp(priors.LEVELS[0] + priors.LEVELS[1] * numpyro.sample("spread", Normal()))
    level = numpyro.sample("typical", Normal()) + spread * numpyro.sample(
        "own", Normal(np.zeros(3))
    )
    return level if features is None else level + features[:, 0] * numpyro.sample("slope", Normal())


@pytest.mark.parametrize(
    ("prior", "features"),
    [(nudging.PRIOR, None), (recharging.PRIOR, None), (nudging.PRIOR, FEATURES)],
)
def test_the_learners_grid_against_weighted_draws_of_the_fits_prior(prior, features):
    rising, none = prior.curves.rising, Hint(np.zeros(3), np.zeros(3))
    share = np.tile(np.eye(8)[-1] if rising else np.full(8, 1 / 8), (3, 1))
    scales = priors.Scales(1.0, np.full(3, forms.RISE if rising else forms.FALL), 0, 0, share)
    at_level_one = handlers.substitute(prior.curves, {"typical_level": 1.0, "level": 0.0})

    def draw(shape):
        slack = jnp.asarray(beliefs.SLACKS)[numpyro.sample("slack", Categorical(np.full(5, 0.2)))]
        form = at_level_one(shape, scales, lambda _: none).clip(0)
        return numpyro.sample("curve", Normal(levels(features)[:, None] * form, slack))

    named = [*prior.shapes, *["flat"] * len(prior.shapes)]
    each = np.resize([list(shapes.SHAPES).index(name) for name in named], 300_000)
    keys, tally = jax.random.split(jax.random.key(0), len(each)), curve_tally(rising).tally
    tally = Tally(tally.count / 2, tally.total / 2)
    drawn = np.asarray(jax.jit(jax.vmap(lambda k, s: handlers.seed(draw, k)(s)))(keys, each))
    misfit = (np.asarray(tally.count) * (drawn - np.asarray(tally.mean)) ** 2).sum((1, 2))
    weights = special.softmax(-misfit / 2 / KNOWN.noise**2)
    assert 1 / (weights @ weights) > 500
    belief = beliefs.builtin_belief(KNOWN, prior, 8, features=features)
    reference = np.random.default_rng(0).choice(drawn, 20_000, p=weights)
    assert_same_bands(*chain_of(belief, Evidence(tally, 0.8, 1.0)), reference)


def exact_levels(seen, kernels, count=200_000):
    """Posterior draws of `levels`. They are Gaussian given the spread, which is put on a grid."""
    rng, normals = np.random.default_rng(0), np.linspace(-6, 6, 241)
    information = np.asarray((seen.tally.count * kernels**2).sum(1)) / seen.noise**2
    score = np.asarray((seen.tally.total * kernels).sum(1)) / seen.noise**2
    spreads = np.exp(priors.LEVELS[0] + priors.LEVELS[1] * normals)
    prior = 1 + spreads[:, None, None] ** 2 * np.eye(3)
    covariance = np.linalg.inv(np.linalg.inv(prior) + np.diag(information))
    mean = covariance @ score
    log_volume = np.linalg.slogdet(covariance)[1] - np.linalg.slogdet(prior)[1]
    chances = special.softmax((mean @ score + log_volume - normals**2) / 2)
    picked = rng.choice(len(spreads), count, p=chances)
    noise = np.linalg.cholesky(covariance)[picked] @ rng.standard_normal((count, 3, 1))
    return mean[picked] + noise[..., 0]


def test_known_decay_and_the_warm_started_chain_against_quadrature():
    tally, kernels = curve_tally(False), jnp.tile(jnp.exp(-0.2 * jnp.arange(8)), (3, 1))
    reference = exact_levels(tally, kernels)[..., None] * np.asarray(kernels)
    belief = beliefs.builtin_belief(KNOWN, nudging.PRIOR, 8, kernels)
    assert_alike(*chain_of(belief, tally), reference)
    model = beliefs.TallyModel(lambda: levels()[:, None] * kernels, KNOWN)
    assert_same_bands(*chain_of(mcmc_belief(model, "_curve", 10), tally, 20_000), reference)


def test_a_fitted_prior_against_nuts_and_its_temperature():
    rng, tally = np.random.default_rng(0), curve_tally(False)
    fitted = beliefs.FittedPrior(rng.random((3, 8)), 0.2 * rng.normal(size=(3, beliefs.RANK, 8)))

    def prior():
        z = numpyro.sample("z", numpyro.distributions.Normal().expand([3, beliefs.RANK]))
        return fitted.mean + jnp.einsum("ar,ars->as", z, fitted.basis)

    belief = beliefs.fitted_belief(KNOWN, fitted)
    assert_alike(*chain_of(belief, tally), nuts(beliefs.TallyModel(prior, KNOWN), tally, "_curve"))
    trust = belief.init(tally, None)
    cold, warm, exact = (
        tempered(t)(belief, lambda c: c, trust, tally, 0, draws.root(0))[1] for t in (0, 0.5, 1)
    )
    np.testing.assert_allclose(warm, (cold + exact) / 2)
    np.testing.assert_allclose(exact, belief.sample(trust, tally, 0, draws.root(0), 1)[2][0])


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
