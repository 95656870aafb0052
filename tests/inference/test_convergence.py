"""R-hat and the effective sample size, against ArviZ."""

import tracemalloc

import numpy as np
import pytest
import xarray as xr
from scipy import signal
from support import ROOT

from bayesbandit import nudging, recharging, restless
from bayesbandit.inference.convergence import convergence
from bayesbandit.inference.sampling import CHAINS, DRAWS, Diagnostics
from bayesbandit.restless.posterior import IndexPosterior
from bayesbandit.results import arviz_bridge

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning:arviz")


def by_arviz(*sites):
    values = np.concatenate([each.reshape(*each.shape[:2], -1) for each in sites], -1)
    values = values[..., np.ptp(values, axis=(0, 1)) > 0]
    coords = {"chain": range(values.shape[0]), "draw": range(values.shape[1])}
    data, arviz = (
        xr.Dataset({"x": (("chain", "draw", "entry"), values)}, coords),
        arviz_bridge.load(),
    )
    sizes = arviz.ess(data), arviz.ess(data, method="tail", prob=(0.05, 0.95))
    return float(arviz.rhat(data)["x"].max()), min(float(each["x"].min()) for each in sizes)


def autoregressive(noise, correlation):
    return signal.lfilter([1], [1, -correlation], noise, axis=1)


CHAIN = np.arange(CHAINS)[:, None]
KINDS = {
    "independent": lambda noise: noise,
    "slow": lambda noise: autoregressive(noise, 0.9),
    "random walk": lambda noise: noise.cumsum(1),
    "antithetic": lambda noise: autoregressive(noise, -0.7),
    "one chain apart": lambda noise: noise + 3 * (CHAIN == 0),
    "one chain wider": lambda noise: noise * (1 + 4 * (CHAIN == 0)),
    "trend": lambda noise: noise + np.linspace(0, 2, DRAWS),
    "heavy tails": lambda noise: np.exp(5 * autoregressive(noise, 0.5)),
    "held at a bound": lambda noise: autoregressive(noise, 0.5).clip(None, 0),
    "few values": lambda noise: autoregressive(noise, 0.5).round(),
}


@pytest.mark.parametrize("kind", KINDS)
def test_one_entry_agrees_with_arviz(kind):
    for noise in np.random.default_rng(0).normal(size=(10, CHAINS, DRAWS)):
        draws = KINDS[kind](noise)
        assert convergence({"x": draws}) == pytest.approx(by_arviz(draws), rel=1e-6)


@pytest.mark.parametrize("name", ["_curve", "own"])
@pytest.mark.parametrize("where", [(0, 0), (0, 1), (1, 3), (1, 4), (2, 59)])
def test_a_single_entry_that_has_not_mixed_is_found(name, where):
    draws = np.random.default_rng(0).normal(size=(CHAINS, DRAWS, 3, 60))
    assert Diagnostics(*convergence({name: draws}), 0).passed
    draws[0, :, *where] += 5
    found = convergence({"first": draws[..., 2, 0], name: draws})
    assert found == pytest.approx(by_arviz(draws[:, :, *where]))
    assert found[0] > 1.4


def test_constant_stuck_and_broken_entries():
    draws = np.random.default_rng(0).normal(size=(CHAINS, DRAWS))
    constant, stuck = np.ones_like(draws), 0 * draws + CHAIN
    assert convergence({"x": draws, "fixed": constant}) == convergence({"x": draws})
    for sites in ({"y": constant}, {"x": draws, "y": stuck}, {"x": draws, "y": draws * np.nan}):
        rhat, ess = convergence(sites)
        assert 2 < rhat < np.inf
        assert 0 <= ess < 10


def test_a_large_site_needs_little_more_memory():
    draws = np.random.default_rng(0).normal(size=(CHAINS, DRAWS, 50, 100))
    tracemalloc.start()
    convergence({"x": draws})
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < draws.nbytes / 4


def assert_covers(fit, *sites):
    rhat, ess = by_arviz(*sites)
    assert fit.diagnostics["max_rhat"] >= rhat * (1 - 1e-6)
    assert fit.diagnostics["min_ess"] <= ess * (1 + 1e-6)


@pytest.mark.thorough(after=1)
@pytest.mark.parametrize(
    ("family", "options"),
    [(nudging, {}), (recharging, {}), (nudging, {"model": ROOT / "models" / "novelty.py"})],
)
def test_a_fit_of_curves_covers_every_arm_and_step(family, options):
    fit = family.fit(family.simulate(arms=3, rounds=300).log, **options)
    assert_covers(fit, *(each.values for name, each in fit.posterior.items() if name != "noise"))


@pytest.mark.thorough
def test_a_restless_fit_covers_its_population():
    fit = restless.fit(restless.simulate(arms=30, rounds=10).log)
    drawn = fit.posterior.drop_vars("responders")  # these are exact draws
    assert_covers(fit, *(each.values for each in drawn.values()))


def test_a_restless_fit_with_a_users_prior_covers_transitions_and_indices():
    log = restless.simulate(arms=8, rounds=10).log
    fit = restless.fit(log, model=ROOT / "models" / "engagement.py")
    transitions = np.concatenate(fit.posterior["transitions"].values)
    indices = IndexPosterior(fit.posterior, fit.constant_data).indices(transitions, np.arange(8))
    sites = [each.values for each in fit.posterior.values()]
    assert_covers(fit, *sites, indices.reshape(CHAINS, DRAWS, -1))
