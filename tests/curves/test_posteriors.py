"""Each fast posterior of curves against another method on the same model."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
from numpyro import handlers
from numpyro.distributions import Categorical, Normal
from scipy import special
from support import assert_alike, chain_of, nudging_log, within_error

from bayesbandit.core import draws
from bayesbandit.curves import shapes
from bayesbandit.curves.fitting.binding import bind
from bayesbandit.curves.learning import posteriors, unit_prior
from bayesbandit.curves.learning.from_the_prior import MISFITS, from_the_prior
from bayesbandit.curves.learning.knowledge import RANK, CurveKnown, FittedCurves
from bayesbandit.curves.learning.rewards import Evidence
from bayesbandit.decisions.exploration import tempered
from bayesbandit.decisions.nuts_chain import nuts_chain
from bayesbandit.decisions.posterior import Posterior
from bayesbandit.decisions.tally import Tally
from bayesbandit.inference.laplace import laplace_approximation
from bayesbandit.inference.sampling import Chains, run_chains, standard_guess
from bayesbandit.models import curves
from bayesbandit.nudging import shapes as nudging
from bayesbandit.recharging import shapes as recharging

pytestmark = [pytest.mark.thorough, pytest.mark.usefixtures("x64")]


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
    samples = run_chains(model, data, 0, standard_guess(model, data), 0.99, 6)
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


KNOWN = CurveKnown(arms=3, rounds=100, noise=0.8)
FEATURES = np.array([[0.5], [-0.5], [1.0]])


def levels(features=None):
    """As the fit pools them."""
    spread = jnp.exp(
        unit_prior.LEVELS[0] + unit_prior.LEVELS[1] * numpyro.sample("spread", Normal())
    )
    level = numpyro.sample("typical", Normal()) + spread * numpyro.sample(
        "own", Normal(np.zeros(3))
    )
    return level if features is None else level + features[:, 0] * numpyro.sample("slope", Normal())


def form_of_the_model(axis, name, pilot):
    """A curve of the model with no misfit, at a `size` and level of 1, and a usual `kept`."""
    candidate = axis.shapes[name]
    shape = curves.Shape(shapes.default_priors(candidate.kernel, 7), candidate.flat)
    fixed = {"size": 1.0, "start": jnp.ones(3), "misfit": jnp.full(3, 1e-9)}
    fixed |= {"kept": 1.0 if axis.rising else curves.KEPT}
    fixed |= {"lasting": jnp.ones(3)} if candidate.flat else {}
    with handlers.trace() as sites, handlers.substitute(data=fixed):
        axis.model(candidate.kernel, shape, pilot)
    curve = sites["curve"]["value"]
    return (1 + curve - curve[:, -1:] if axis.rising else curve).clip(0)


@pytest.mark.parametrize(
    ("family", "features"), [(nudging, None), (recharging, None), (nudging, FEATURES)]
)
def test_the_learners_grid_against_weighted_draws_of_the_fits_prior(family, features):
    axis, prior, rising = family.AXIS, family.PRIOR, family.AXIS.rising
    arm, age = np.indices((3, 8)).reshape(2, -1)
    pilot = bind(nudging_log({"arm": arm, "age": age, "reward": age, "se": 1})).pilot

    def draw(name):
        slack = jnp.asarray(MISFITS)[numpyro.sample("slack", Categorical(np.full(5, 0.2)))]
        form = form_of_the_model(axis, name, pilot)
        return numpyro.sample("drawn", Normal(levels(features)[:, None] * form, slack))

    def draws_of(name, key):
        count = 150_000 // (1 if name == "flat" else len(axis.defaults) - 1)
        one = jax.jit(jax.vmap(lambda each: handlers.seed(draw, each)(name)))
        return one(jax.random.split(key, count))

    keys, tally = jax.random.split(jax.random.key(0), 4), curve_tally(rising).tally
    tally = Tally(tally.count / 2, tally.total / 2)
    drawn = np.concatenate(list(map(draws_of, axis.defaults, keys)))
    misfit = (np.asarray(tally.count) * (drawn - np.asarray(tally.mean)) ** 2).sum((1, 2))
    weights = special.softmax(-misfit / 2 / KNOWN.noise**2)
    assert 1 / (weights @ weights) > 500
    belief = from_the_prior(KNOWN, prior, 8, features=features)
    reference = np.random.default_rng(0).choice(drawn, 20_000, p=weights)
    assert_same_bands(*chain_of(belief, Evidence(tally, 0.8, 1.0)), reference)


def exact_levels(seen, kernels, count=200_000):
    """Posterior draws of `levels`. They are Gaussian given the spread, which is put on a grid."""
    rng, normals = np.random.default_rng(0), np.linspace(-6, 6, 241)
    information = np.asarray((seen.tally.count * kernels**2).sum(1)) / seen.noise**2
    score = np.asarray((seen.tally.total * kernels).sum(1)) / seen.noise**2
    spreads = np.exp(unit_prior.LEVELS[0] + unit_prior.LEVELS[1] * normals)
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
    belief = from_the_prior(KNOWN, nudging.PRIOR, 8, kernels)
    assert_alike(*chain_of(belief, tally), reference)
    model = posteriors.TallyModel(lambda: levels()[:, None] * kernels, KNOWN)
    assert_same_bands(*chain_of(nuts_chain(model, "_curve", 10), tally, 20_000), reference)


def test_the_resumed_chain_moves_at_every_refresh():
    """With no data, its draws of three heights are standard normal."""
    empty = Evidence(Tally(*jnp.zeros((2, 3, 1))), 1.0, 1.0)
    model = posteriors.TallyModel(lambda: numpyro.sample("x", Normal().expand([3, 1])), KNOWN)
    chain = nuts_chain(model, "_curve", 1)

    def refreshes(key):
        def once(state, round):
            state, _, _ = chain.sample(state, empty, round, key, 1)
            return state, state.latest[..., 0]

        return jax.lax.scan(once, chain.init(empty, key), jnp.arange(10))[1]

    drawn = jax.jit(jax.vmap(refreshes))(draws.bits(draws.root(0), (20,)))
    assert (np.diff(drawn[..., 0]) != 0).mean(-1).min() > 0.25
    assert within_error((drawn**2).mean((1, 2)), 1, errors=5)


def test_a_fitted_prior_against_nuts_and_its_temperature():
    rng, tally = np.random.default_rng(0), curve_tally(False)
    fitted = FittedCurves(rng.random((3, 8)), 0.2 * rng.normal(size=(3, RANK, 8)))

    def prior():
        z = numpyro.sample("z", numpyro.distributions.Normal().expand([3, RANK]))
        return fitted.mean + jnp.einsum("ar,ars->as", z, fitted.basis)

    belief = posteriors.from_a_fit(KNOWN, fitted)
    assert_alike(
        *chain_of(belief, tally), nuts(posteriors.TallyModel(prior, KNOWN), tally, "_curve")
    )
    posterior = Posterior(belief, tally)
    state = posterior.init(None)
    cold, warm, exact = (
        tempered(t)(posterior, lambda c: c, state, 0, draws.root(0)).scores for t in (0, 0.5, 1)
    )
    np.testing.assert_allclose(warm, (cold + exact) / 2)
    np.testing.assert_allclose(exact, posterior.sample(state, 0, draws.root(0), 1).draws[0])


def skewed(shift):
    """Two correlated coordinates, one of them far from Gaussian."""
    x = numpyro.sample("x", numpyro.distributions.Normal().expand([2]))
    numpyro.factor("data", 5 * x[0] - jnp.exp(x[0] + shift) - 50 * (x[1] - x[0]) ** 2)


def undefined_beyond(edge):
    x = numpyro.sample("x", numpyro.distributions.Normal().expand([1]))
    numpyro.factor("data", 9 * x[0] + jnp.log(edge - x[0]))


def test_the_search_for_a_mode_backs_away_from_where_the_density_is_undefined():
    mode = np.roots([1, -9.5, 3.5]).min()  # of the slope, 9 − x − 1 / (0.5 − x)
    assert laplace_approximation(undefined_beyond, 0.5).mean == pytest.approx([mode], abs=1e-3)


def test_whitened_chains_against_quadrature():
    one, other = np.meshgrid(*[np.linspace(-4, 4, 801)] * 2)
    density = 5 * one - np.exp(one + 1) - 50 * (other - one) ** 2 - (one**2 + other**2) / 2
    grid = np.stack([one, other - one]).reshape(2, -1)
    weights = special.softmax(density).ravel()
    whitened = laplace_approximation(skewed, 1.0)
    at = np.unravel_index(density.argmax(), density.shape)
    np.testing.assert_allclose(whitened.mean, [one[at], other[at]], atol=0.02)
    chains = Chains(skewed, 1.0, 0, whitened, near_standard=True)
    chains.tune(0.8)  # which brings the chains to where the posterior is
    chains.tune(0.8)
    samples = chains.sample(thin=3)
    assert samples.diagnostics.min_ess > 800
    drawn = samples.sites["x"].reshape(-1, 2) @ np.array([[1, -1], [0, 1]])
    for power in (1, 2, 3):
        assert within_error(drawn**power, grid**power @ weights, errors=5)
