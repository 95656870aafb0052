"""Simulation-based calibration: draw a truth from the prior, simulate, fit, and rank the truth."""

import os
from functools import partial
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd
from numpyro import handlers
from scipy import stats

import bayesbandit
from bayesbandit.core.precision import float64
from bayesbandit.restless import whittle_index
from bayesbandit.restless.fitting.model import builtin_prior
from bayesbandit.restless.fitting.posterior import ArmPosterior
from studies.evidence import Figure, kept, table

SIMULATIONS = 20


@float64
def index_ranks(pooled: bool, covariates: int, arms: int, seed: int) -> np.ndarray:
    rng, rewards = np.random.default_rng(seed), jnp.array([0.0, 1.0])
    x = stats.zscore(rng.standard_normal((arms, covariates))) if covariates else np.zeros((arms, 0))
    truth = np.asarray(
        handlers.seed(builtin_prior(arms, 2, 1 + covariates, pooled, False), seed)(rewards, x)
    )
    names, state, weeks = [f"x{i}" for i in range(covariates)], rng.integers(2, size=arms), []
    for time in range(20):
        action = (rng.random(arms) < 0.3).astype(int)
        weeks.append(
            pd.DataFrame(x, columns=names).assign(
                arm=range(arms), time=time, state=state, action=action
            )
        )
        state = (rng.random(arms) < truth[range(arms), state, action, 1]).astype(int)
    fit = bayesbandit.restless.fit(
        pd.concat(weeks), covariate=names, prior=None if pooled else "independent", seed=seed
    )
    posterior = ArmPosterior(fit.posterior, fit.constant_data)
    drawn = posterior.indices(posterior.transitions(posterior.draws, np.arange(arms), rng))[0]
    return (drawn < whittle_index(truth, rewards).indices).mean(0).ravel()


MODELS = {
    "restless index, independent": partial(index_ranks, False, 0, 60),
    "restless index, hierarchical": partial(index_ranks, True, 0, 60),
    "restless index, covariates": partial(index_ranks, True, 1, 60),
    "restless index, hierarchical, 500 arms": partial(index_ranks, True, 0, 500),
}


def calibration(folder: Path) -> str:
    rows = []
    for number, (name, ranks_of) in enumerate(MODELS.items(), 14):
        seeds = range(1000 * number, 1000 * number + SIMULATIONS)
        ranks = kept(
            folder / f"{name}.npy", lambda f=ranks_of, seeds=seeds: [f(seed) for seed in seeds]
        )
        held = Figure(((ranks >= 0.05) & (ranks <= 0.95)).mean(1))
        one_each = ranks[np.arange(len(ranks)), np.arange(len(ranks)) % ranks.shape[1]]
        rows.append([name, held, f"{stats.kstest(one_each, 'uniform').pvalue:.2f}"])
    return table(["model", "90% intervals that hold the truth", "p-value of uniform ranks"], rows)


def false_recoveries(folder: Path, shuffles: int = 30) -> str:
    if "BAYESBANDIT_DATA" not in os.environ:
        return "not run: set `BAYESBANDIT_DATA`"
    log, rng = (
        pd.read_csv(Path(os.environ["BAYESBANDIT_DATA"]) / "orange-juice.csv"),
        np.random.default_rng(1),
    )

    def claims() -> bool:
        shuffled = log.assign(lift=log.groupby("brand")["lift"].transform(rng.permutation))
        return bayesbandit.recharging.fit(
            shuffled, arm="brand", time="week", reward="lift", max_delay=8, budget=2
        ).change_detected

    return f"{kept(folder / 'shuffles.npy', lambda: [claims() for _ in range(shuffles)]).sum()} of {shuffles}"
