"""The model is the definition: the fit against stock NumPyro, and against the model's own prior."""

import dataclasses
import inspect
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpyro import handlers, optim
from numpyro.infer import MCMC, NUTS, SVI, Predictive, Trace_ELBO, autoguide, log_likelihood
from numpyro.infer.util import log_density
from scipy import special, stats
from support import ROOT, read

import bayesbandit
from bayesbandit import InputError, nudging, recharging
from bayesbandit.curves import shapes
from bayesbandit.curves.fitting import moderation
from bayesbandit.curves.fitting.parameters import settable
from bayesbandit.curves.fitting.setup import Setup
from bayesbandit.curves.fitting.weighing import fit_shapes
from bayesbandit.inference.centring import unwrapped
from bayesbandit.inference.density import Density, latent_sites
from bayesbandit.models import curves, fatigue, kernels, transitions
from bayesbandit.models import moderation as moderation_model
from bayesbandit.models import restoration as restoration_model
from bayesbandit.nudging import restoration

AGES = np.arange(12)


def effects(se=0.1, seed=0):
    truth = np.array([0.1 + 0.6 * 0.5 ** (AGES / 3), 0.3 * 0.5 ** (AGES / 6)])
    arm, age = np.indices(truth.shape).reshape(2, -1)
    estimates = np.random.default_rng(seed).normal(truth.ravel(), se)
    return pd.DataFrame({"arm": arm, "age": age, "reward": estimates, "se": se})


def clicks():
    """One item's rate starts so near 0 that the bound matters."""
    rng, (arm, delay) = np.random.default_rng(0), np.indices((2, 12, 5))[:2].reshape(2, -1)
    rate = 0.002 + 0.05 * arm + 0.1 * (1 - 0.5 ** (delay / 2))
    return pd.DataFrame({"arm": arm, "delay": delay + 1, "reward": rng.binomial(40, rate)}).assign(
        trials=40
    )


def set_up(family, log, **flags):
    reading = read(family, log, **flags)
    return Setup.of(getattr(bayesbandit, family).shapes.AXIS, reading.log, reading.priors)


def assert_same_posterior(ours, theirs):
    """With 400 effective draws of each, a quantile's rank differs by 0.035 at the most."""
    for level in (0.1, 0.5, 0.9):
        below = (ours <= np.quantile(theirs, level, axis=0)).mean(0)
        tied = (theirs <= np.quantile(theirs, level, axis=0)).mean(0)
        assert np.abs(below - tied).max() < 0.1


@pytest.mark.parametrize(
    "name", ["exponential", "logistic", "power_law", "linear", "weibull", "step"]
)
@pytest.mark.usefixtures("x64")
def test_a_kernel_falls_from_one_and_halves_at_its_half_life(name):
    kernel = getattr(kernels, name)
    parameters = {"half_life": 6.0, "steepness": 3.0, "power": 2.0}
    values = np.asarray(shapes.remaining(kernel, np.r_[0:40, shapes.FOREVER], 11, parameters))
    assert values[[0, 6, -1]] == pytest.approx([1, 0.5, 0], abs=1e-3)
    assert (np.diff(values) <= 0).all()


@pytest.mark.parametrize(
    ("family", "log", "flags"),
    [
        ("nudging", effects, {"shape": "logistic"}),
        ("recharging", clicks, {"shape": "flat"}),
        ("nudging", effects, {"shape": "monotone", "prior": {"lasting": (0, 0.2)}}),
    ],
)
@pytest.mark.thorough(after=1)
@pytest.mark.usefixtures("x64")
def test_the_samplers_coordinates_change_no_density(family, log, flags):
    """The density that is sampled is the plain model's, times the Jacobian of the change."""
    setup = set_up(family, log(), **flags)
    model, inputs, _ = setup.target(flags["shape"])
    density, kernel = Density(model, inputs), setup.spec.shapes[flags["shape"]].kernel

    def plain():
        with bayesbandit.models.priors.WithPriors(inputs.given):
            setup.axis.model(
                lambda age, **own: shapes.remaining(kernel, age, age[-1], own),
                inputs.shape,
                inputs.pilot,
            )

    def parameters(point):
        sites = density.sites(point)
        return {name: sites[name] for name in (x.rpartition("_")[0] for x in density.shapes)}

    @jax.jit
    def both(point):
        jacobian = jax.jacfwd(lambda x: jax.flatten_util.ravel_pytree(parameters(x))[0])(point)
        stated = log_density(plain, (), {}, parameters(point))[0]
        return stated + jnp.linalg.slogdet(jacobian)[1], -density.potential(point)

    for point in np.random.default_rng(0).normal(size=(3, density.size)):
        np.testing.assert_allclose(*both(point), rtol=1e-7)


@pytest.mark.parametrize(
    ("family", "log", "flags"),
    [
        (nudging, effects, {"shape": "exponential"}),
        (recharging, clicks, {"shape": "s-shaped", "prior": {"half_life": (1, 4)}}),
    ],
)
@pytest.mark.thorough
def test_stock_nuts_gives_the_fits_posterior(family, log, flags):
    """In single precision, as NumPyro runs by default."""
    fit = family.fit(log(), **flags)
    kernel = NUTS(family.model(log(), **flags), target_accept_prob=0.9)
    mcmc = MCMC(kernel, num_warmup=500, num_samples=4000, progress_bar=False)
    mcmc.run(jax.random.key(0))
    for name in ("curve", "start", "lasting", "half_life", "misfit", "size"):
        assert_same_posterior(np.concatenate(fit.posterior[name].values), mcmc.get_samples()[name])


@pytest.mark.thorough
@pytest.mark.usefixtures("x64")
def test_the_default_fit_is_the_mixture_of_the_shapes_posteriors():
    """The reference needs no sampler: draws from each shape's prior, weighted by the likelihood."""
    log, drawn, weights = effects(se=0.45).query("arm == 0"), [], {}
    fit = nudging.fit(log)
    for name in fit.shape_weights:
        model = nudging.model(log, shape=name)
        prior = Predictive(model, num_samples=60_000, parallel=True)(jax.random.key(0))
        sampled = {site: each for site, each in prior.items() if site.endswith("standardised")}
        likelihood = np.exp(log_likelihood(model, sampled, parallel=True)["summary"])
        weights[name] = likelihood * (3 if name == "flat" else 1)
        drawn.append(prior["curve"])
    chances = np.concatenate(list(weights.values()))
    for name, weight in fit.shape_weights.items():
        assert weight == pytest.approx(weights[name].sum() / chances.sum(), abs=0.08)
        share = (fit.sample_stats["shape"] == list(weights).index(name)).mean()
        assert share == pytest.approx(weight, abs=0.003)
    rng = np.random.default_rng(0)
    reference = rng.choice(np.concatenate(drawn), 20_000, p=chances / chances.sum())
    assert_same_posterior(np.concatenate(fit.posterior["curve"].values), reference)


@pytest.mark.parametrize(("family", "log"), [("nudging", effects), ("recharging", clicks)])
@pytest.mark.thorough
@pytest.mark.usefixtures("x64")
def test_calibration_on_the_models_own_prior(family, log):
    """A truth's rank among the draws is uniform (Talts et al. 2018), for the mixture too."""
    name, rng = "logistic" if family == "nudging" else "saturating", np.random.default_rng(0)
    setup, ranks = set_up(family, log(), shape=["flat", name]), []
    bound, truths = setup.prepared, {}
    for shape in setup.asked:
        model = handlers.uncondition(getattr(bayesbandit, family).model(log(), shape=shape))
        truths[shape] = jax.device_get(Predictive(model, num_samples=24)(jax.random.key(0)))
    for at in range(24):
        truth = {site: each[at] for site, each in truths[rng.choice(setup.asked)].items()}
        origin = bound.units.origin * bound.standard.observed.by_age.sum(-1)
        estimates = (truth["summary"] - origin) / bound.units.unit
        pilot = bound.standard._replace(
            observed=bound.standard.observed._replace(estimates=estimates)
        )
        draws = fit_shapes(dataclasses.replace(setup, prepared=bound._replace(standard=pilot)), at)
        sites = "start", "lasting", "half_life", "misfit"
        ranks.append([(draws.posterior.site(x)[..., :2] < truth[x]).mean((0, 1)) for x in sites])
    ranks = np.reshape(ranks, (24, -1))
    assert min(stats.kstest(each, "uniform").pvalue for each in ranks.T) > 1e-4
    assert 0.78 < (np.abs(ranks - 0.5) < 0.45).mean() < 0.99  # its standard error is about 0.03


@pytest.mark.thorough
def test_svi_runs_on_the_model_and_comes_close():
    model, fit = nudging.model(effects()), nudging.fit(effects(), shape="exponential")
    guide = autoguide.AutoNormal(model)
    found = SVI(model, guide, optim.Adam(0.02), Trace_ELBO()).run(
        jax.random.key(0), 1500, progress_bar=False
    )
    drawn = Predictive(model, guide=guide, params=found.params, num_samples=500)(jax.random.key(1))
    width = (fit.curves["upper"] - fit.curves["lower"]).to_numpy()
    assert (
        np.abs(drawn["curve"].mean(0).ravel() - fit.curves["mean"].to_numpy()) < width / 3
    ).all()


def test_a_model_has_one_shape_and_the_keywords_of_a_fit():
    with pytest.raises(InputError, match="Give one shape="):
        nudging.model(effects(), shape=["flat", "logistic"])
    with pytest.raises(InputError, match="Did you mean 'shape'"):
        recharging.model(clicks(), shapes="flat")


@pytest.mark.parametrize(("family", "log"), [("nudging", effects), ("recharging", clicks)])
def test_the_parameters_that_can_be_set_are_the_models_own(family, log):
    setup = set_up(family, log())
    _, inputs, _ = setup.target("flat")
    shape = curves.Shape(shapes.default_priors(kernels.exponential, 11))
    with handlers.trace() as trace, handlers.seed(rng_seed=0):
        setup.axis.model(kernels.exponential, shape, inputs.pilot)
    sites = {name: unwrapped(site["fn"]).support for name, site in latent_sites(trace).items()}
    for name in ("typical_half_life", "typical_misfit", "wave_heights"):  # which follow from others
        del sites[name]
    listed = settable(setup.axis, {"flat": shapes.FLAT})
    assert {name: each.support for name, each in listed.items()} == sites


def test_the_default_priors_know_no_estimate():
    """Turning a decay into a rise changes neither the outcome's mean nor its spread."""
    log = effects()
    one, other = (
        nudging.fit(each, prior_only=True).posterior["curve"]
        for each in (log, log.assign(age=11 - log["age"]))
    )
    np.testing.assert_allclose(one, other, atol=1e-9)


@pytest.mark.parametrize(
    ("page", "model"),
    [
        ("priors", curves.decay),
        ("priors", curves.recovery),
        ("fatigue", fatigue.fatigue),
        ("fatigue", fatigue.leaving),
        ("transitions", transitions.transitions),
        ("transitions", transitions.population),
    ],
)
def test_the_manual_shows_the_models_own_source(page, model):
    assert inspect.getsource(model) in (ROOT / "docs" / f"{page}.md").read_text()


@pytest.mark.parametrize("controlled", [True, False])
@pytest.mark.usefixtures("x64")
def test_the_restorations_posterior_is_its_models(controlled):
    rng = np.random.default_rng(0)
    fresh, worn, era, date = rng.normal(size=(4, 6, 2))
    parts = fresh @ fresh.T, worn @ worn.T, fresh @ worn.T + worn @ fresh.T, era @ era.T
    eras = restoration_model.Eras(
        0.5 * (fresh + worn).sum(1), 0.05 * np.eye(6), *parts, date @ date.T, 1.0, controlled
    )
    counts = len(restoration_model.SHARES), len(restoration_model.SIZES), 4, 2

    def density(state):
        sites = dict(zip(("share", "size", "nuisance", "changes"), state, strict=True))
        return log_density(restoration_model.restoration, (eras,), {}, sites)[0]

    joint = jax.jit(jax.vmap(density))(np.array(list(itertools.product(*map(range, counts)))))
    stated = special.softmax(np.asarray(joint)).reshape(counts[0], -1).sum(1)
    np.testing.assert_allclose(restoration.posterior(eras).chances, stated, atol=1e-6)


@pytest.mark.parametrize("anchored", [True, False])
@pytest.mark.thorough(after=1)
@pytest.mark.usefixtures("x64")
def test_the_moderators_posterior_is_its_models(anchored):
    data = moderation_model.Moderators(
        estimates=np.array([0.9, 0.1, -0.2, 0.3]),
        errors=0.15 * (np.eye(4) + 0.2),
        seen=np.array([0, 1, 2, 4]),
        owner=np.arange(2),
        moments=np.array([[1.0, 0.5], [0.4, 0.1]]),
        sizes=np.array([0, 0.2, 0.6]),
        anchored=anchored,
    )
    model = moderation_model.moderation
    prior = Predictive(model, num_samples=400_000, parallel=True)(jax.random.key(0), data)
    expected = np.asarray(prior["slopes"])[:, data.seen]
    weights = special.softmax(
        stats.multivariate_normal(data.estimates, data.errors).logpdf(expected)
    )
    assert 1 / (weights @ weights) > 300
    draws, chances = moderation.posterior(data, np.random.default_rng(0))
    assert chances == pytest.approx(weights @ (np.asarray(prior["size"]) > 0), abs=0.1)
    reference = np.random.default_rng(0).choice(expected, 20_000, p=weights)
    assert (np.abs(draws[:, data.seen].mean(0) - reference.mean(0)) < reference.std(0) / 3).all()
    assert draws[:, data.seen].std(0) == pytest.approx(reference.std(0), rel=0.25)
