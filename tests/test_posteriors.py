"""Each reduced likelihood against SciPy, and each fast posterior against NUTS on the same model."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
from numpyro import handlers
from scipy import special, stats
from support import within_error

from bayesbandit.core import draws
from bayesbandit.core.tally import Tally
from bayesbandit.curves import beliefs, priors, shapes
from bayesbandit.inference.laplace import whitening
from bayesbandit.inference.online import mcmc_belief, tempered
from bayesbandit.inference.sampling import Effort, run_chains
from bayesbandit.restless.fitting import likelihoods as restless_likelihoods
from bayesbandit.restless.fitting import model as restless_model
from bayesbandit.restless.learners import beliefs as restless_beliefs

pytestmark = pytest.mark.usefixtures("x64")


def factor(function, values, name):
    return float(
        handlers.trace(handlers.substitute(function, values)).get_trace()[name]["fn"].log_factor
    )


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


def chain_of(belief, statistics, length=10_000):
    """Means and draws over a long run on fixed statistics, after a burn-in."""

    def step(state, round):
        state, mean, drawn = belief.sample(
            state, statistics, round, draws.fold(draws.root(0), round), 1
        )
        return state, (mean, drawn[0])

    run = jax.jit(
        lambda: jax.lax.scan(step, belief.init(statistics, draws.root(1)), jnp.arange(length))[1]
    )
    return [np.asarray(each)[length // 10 :] for each in run()]


def nuts(model, data, site):
    # Small steps and long chains for the curve priors, in whose funnel a chain can stick.
    effort = Effort(0.99, 6) if site else Effort(0.9, 1)
    samples = run_chains(model, data, 0, effort, standard=True)
    assert samples.diagnostics.max_rhat < 1.05
    return (
        {name: each.reshape(-1, *each.shape[2:]) for name, each in samples.sites.items()}[site]
        if site
        else samples.sites
    )


def assert_alike(means, drawn, reference, shift=0.25, spread=0.2):
    """In posterior standard deviations, of which Monte Carlo error is about 0.03."""
    sd = reference.std(0)
    assert (np.abs(drawn.mean(0) - reference.mean(0)) < shift * sd).all()
    assert (np.abs(means.mean(0) - reference.mean(0)) < shift * sd).all()
    assert (np.abs(drawn.std(0) / sd - 1) < spread).all()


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


def test_log_rising_equals_gammaln():
    alpha, count = np.geomspace(1e-4, 1e5, 40)[:, None], np.array([0, 1, 2, 7, 300, 1e5])
    expected = special.gammaln(alpha + count) - special.gammaln(alpha)
    np.testing.assert_allclose(
        restless_likelihoods.log_rising(alpha, count), expected, atol=1e-8, rtol=1e-12
    )


def restless_case(states, covariates, arms=40):
    rng, rewards = np.random.default_rng(0), jnp.linspace(0, 1, states)
    prior = restless_model.builtin_prior(arms, states, 1 + covariates, pooled=True, helps=True)
    x = rng.normal(size=(arms, covariates))
    truth = np.asarray(handlers.seed(prior, 3)(rewards, x))
    counts = rng.multinomial(rng.integers(0, 12, (arms, states, 2)), truth)
    design = restless_model.with_intercept(x)
    return prior, rewards, design, counts, restless_likelihoods.reduce(counts, design, rewards)


def trait_log_likelihood(alpha, counts):
    """[arm, trait], without the multinomial coefficients."""
    moved = counts[:, None]
    by_row = (special.gammaln(alpha + moved) - special.gammaln(alpha)).sum(-1)
    return (by_row + special.gammaln(alpha.sum(-1)) - special.gammaln((alpha + moved).sum(-1))).sum(
        (-1, -2)
    )


@pytest.mark.parametrize(("states", "covariates"), [(2, 0), (3, 2)])
def test_the_collapsed_model_is_a_mixture_of_dirichlet_multinomials(states, covariates):
    prior, rewards, design, counts, reduced = restless_case(states, covariates)
    point = handlers.seed(prior.coordinates, 0)()
    alpha = np.asarray(restless_model.alpha_by_trait(prior.population(point, rewards), design, 7))
    expected = special.logsumexp(
        trait_log_likelihood(alpha, counts), 1, restless_model.trait_levels(7)[1]
    ).sum()
    model = restless_likelihoods.CollapsedModel(prior)
    assert factor(
        lambda: model(jax.device_put(reduced)), point._asdict(), "moves"
    ) == pytest.approx(expected)


@pytest.mark.parametrize(("states", "covariates"), [(3, 0), (2, 1)])
def test_laplace_and_conjugate_steps_against_nuts(states, covariates):
    prior, rewards, design, counts, reduced = restless_case(states, covariates, arms=24)
    sites, rng, reference = (
        nuts(restless_likelihoods.CollapsedModel(prior), reduced, None),
        np.random.default_rng(0),
        [],
    )
    population = restless_model.Population(
        *(np.concatenate(sites[k]) for k in restless_model.Population._fields)
    )
    for alpha in np.asarray(
        jax.vmap(lambda each: restless_model.alpha_by_trait(each, design, 7))(population)
    ):
        fit = trait_log_likelihood(alpha, counts) + np.log(restless_model.trait_levels(7)[1])
        # Several draws of the arms for each population, as rare moves have heavy tails.
        traits = (fit + rng.gumbel(size=(10, *fit.shape))).argmax(-1)
        gamma = rng.gamma(alpha[range(24), traits] + counts)
        reference.extend(gamma / gamma.sum(-1, keepdims=True))
    shared = design if covariates else design[:1]
    belief = restless_beliefs.builtin_belief(prior, rewards, jnp.asarray(shared), pilot=True)
    assert_alike(
        *chain_of(belief, jnp.asarray(counts, float)), np.array(reference), shift=0.3, spread=0.25
    )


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
    np.testing.assert_allclose(whitened.mode, [one[at], other[at]], atol=0.02)
    samples = run_chains(skewed, 1.0, 0, Effort(0.8, 2), True, whitened)
    assert samples.diagnostics.min_ess > 800
    drawn = samples.sites["x"].reshape(-1, 2) @ np.array([[1, -1], [0, 1]])
    for power in (1, 2, 3):
        assert within_error(drawn**power, grid**power @ weights, errors=5)


def test_the_independent_prior_is_conjugate():
    _, rewards, design, counts, _ = restless_case(2, 0, arms=3)
    prior = restless_model.builtin_prior(3, 2, 1, pooled=False, helps=False)
    means, drawn = chain_of(
        restless_beliefs.builtin_belief(prior, rewards, design[:1], False),
        jnp.asarray(counts, float),
    )
    expected = (1 + counts) / (2 + counts.sum(-1, keepdims=True))
    np.testing.assert_allclose(means[0], expected)
    assert within_error(drawn, expected, errors=5)  # for twelve chances at once
