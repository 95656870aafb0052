"""What several test files use."""

import contextlib
import io
import os
import subprocess
import sys
from pathlib import Path
from unittest import mock

import jax.monitoring
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS

from bayesbandit import families
from bayesbandit.cli import main
from bayesbandit.core import draws
from bayesbandit.nudging.log import read_log as read_nudges
from bayesbandit.recharging.log import read_log as read_plays
from bayesbandit.tables.table import Table

ROOT = Path(__file__).parent.parent
FIXTURES = ROOT / "tests" / "fixtures" / "v1"
FAMILIES = ("nudging", "recharging", "restless")
COMMAND = [sys.executable, "-m", "bayesbandit"]


def run(*arguments, stdin=""):
    """The command line, in this process, which spares each test the imports and compilations."""
    out, err = io.StringIO(), io.StringIO()
    streams = {"stdin": io.TextIOWrapper(io.BytesIO(stdin.encode())), "stdout": out, "stderr": err}
    argv = ["bayesbandit", *map(str, arguments)]
    with (
        mock.patch.multiple(sys, argv=argv, **streams),
        mock.patch.dict(os.environ),
        pytest.raises(SystemExit) as end,
    ):
        main()
    return subprocess.CompletedProcess(argv, end.value.code, out.getvalue(), err.getvalue())


@contextlib.contextmanager
def compilations():
    """A list that gains an entry for each function that is lowered for XLA."""
    seen = []

    def listen(event, duration, **details):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            seen.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def within_error(samples, expected, errors=4.0):
    """Whether the mean over the first axis is within some standard errors of `expected`."""
    samples = np.asarray(samples, float)
    reach = errors * samples.std(0, ddof=1) / np.sqrt(len(samples))
    return bool((np.abs(samples.mean(0) - expected) <= reach + 1e-12).all())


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


def assert_alike(means, drawn, reference, shift=0.25, spread=0.2):
    """In posterior standard deviations, of which Monte Carlo error is about 0.03."""
    sd = reference.std(0)
    assert (np.abs(drawn.mean(0) - reference.mean(0)) < shift * sd).all()
    assert (np.abs(means.mean(0) - reference.mean(0)) < shift * sd).all()
    assert (np.abs(drawn.std(0) / sd - 1) < spread).all()


def stock_nuts(model, site, draws):
    mcmc = MCMC(NUTS(model), num_warmup=400, num_samples=draws, progress_bar=False)
    mcmc.run(jax.random.key(0))
    drawn = np.asarray(mcmc.get_samples()[site])
    if np.median(effective_sample_size(drawn[None])) < draws / 10:
        pytest.fail("The reference did not converge.")  # which no expected failure excuses
    return drawn


def final(comparison, figure="regret"):
    """[run, replicate]"""
    return comparison.to_xarray()[figure].values[..., -1]


def read(family, data, **flags):
    """A log as `fit` reads it, without the sampling."""
    found = families.FAMILIES[family]
    return found.backtests.read(data, found.backtests.defaults.with_keywords(flags))


def noted(reading):
    return " ".join(reading.table.notes)


def table_of(frame, *roles, covariates=None, **named):
    shared = ["arm", "reward", "time", "unit", "trials", "se", "available", "propensity"]
    return Table(frame, dict.fromkeys([*shared, *roles]) | named, covariates=covariates)


def nudging_log(frame, control=None, notes=None, **named):
    """As `fit` reads it. The reader's notes are added to the list `notes`."""
    table = table_of(frame, "age", "variant", **named)
    log = read_nudges(table, control, None)
    (notes if notes is not None else []).extend(table.notes)
    return log


def recharging_log(frame, max_delay):
    return read_plays(table_of(frame, "delay"), max_delay)
