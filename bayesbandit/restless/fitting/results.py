"""The sampled population as a `Fit`, with its indices, tables and checks."""

import logging
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesbandit.inference import arviz_bridge
from bayesbandit.inference.fit import Fit, posterior_dataset, user_sites
from bayesbandit.inference.sampling import CHAINS, DRAWS, Diagnostics, Samples
from bayesbandit.inference.summaries import interval
from bayesbandit.restless.fitting import summary
from bayesbandit.restless.fitting.log import RestlessLog
from bayesbandit.restless.fitting.posterior import CHUNK_CELLS, ArmPosterior
from bayesbandit.restless.planning.indices import increments
from bayesbandit.tables.table import Table

_MOVE = ("state", "action", "next_state")

logger = logging.getLogger("bayesbandit")


def _population(posterior: ArmPosterior, pooled: bool, seed: int) -> np.ndarray:
    """[draw, state, action, next_state]: the mean over the population that the arms come from or,
    where the prior has none, over the arms themselves. At most 2,000 arms stand for all."""
    rng = np.random.default_rng(seed)
    arms = np.sort(rng.permutation(posterior.arms)[:2_000])
    pieces = 1 + posterior.stored * posterior.counts[arms].size // CHUNK_CELLS
    means = []
    for draws in np.array_split(np.arange(posterior.stored), min(pieces, posterior.stored)):
        rows = (
            posterior.expected(draws, arms)[0]
            if pooled
            else posterior.transitions(draws, arms, rng)
        )
        means.append(rows.mean(1))
    return np.concatenate(means)


def datasets(
    log: RestlessLog, sites: dict[str, np.ndarray], traits: int, discount: float
) -> tuple[xr.Dataset, xr.Dataset]:
    """A fit's `posterior` and `constant_data`."""
    labels = {"arm": log.arms, "state": log.states, "action": log.actions, "next_state": log.states}
    coords = {name: np.array(each, object) for name, each in labels.items()}
    if "_transitions" in sites:
        variables = {"transitions": (("arm", *_MOVE), sites["_transitions"]), **user_sites(sites)}
    else:
        variables = {
            "weights": (("state", "action", "feature", "next_state"), np.array(sites["weights"])),
            "concentration": (("state", "action"), np.array(sites["concentration"])),
            "tilt": (("next_state",), np.array(sites["tilt"])),
        }
    data = {
        "count": (("arm", *_MOVE), log.counts),
        "covariates": (("arm", "covariate"), log.covariates),
        "current": ("arm", log.current),
        "reward": ("state", log.rewards),
        "discount": discount,
        "traits": traits,
    }
    return posterior_dataset(variables, coords), xr.Dataset(data, coords)


def summarise(
    table: Table, log: RestlessLog, samples: Samples, traits: int, settings: dict[str, Any]
) -> Fit:
    """A `Fit` that lacks only its advice."""
    seed, budget, (arms, states) = settings["seed"], settings["budget"], log.counts.shape[:2]
    draws, data = datasets(log, samples.sites, traits, settings["discount"])
    posterior = ArmPosterior(draws, data)
    population = _population(posterior, settings["prior"] == "hierarchical", seed)
    chains = population.reshape(CHAINS, DRAWS, *population.shape[1:])
    diagnostics = samples.diagnostics
    if settings["prior"] == "independent":  # exact draws, with no sampler to fail
        diagnostics = Diagnostics(*arviz_bridge.convergence({"population": chains}), 0)
    logger.info("Computing the indices of %s draws", f"{len(posterior.draws):,}")
    by_arm = summary.arm_indices(posterior, np.arange(arms), seed)
    listed = summary.call_list(by_arm.indices.mean, log.current, budget, seed)
    competition = summary.compete(posterior, log.current, listed, budget, seed)
    current = log.current[:, None] == np.arange(states)
    rows = {
        "arm": np.repeat(log.arms, states),
        "state": np.tile(log.states, arms),
        **by_arm.indices.columns("index"),
        "prob_top": competition.prob_top.ravel(),
        "prob_indexable": by_arm.indexable.repeat(states),
        "borrowed": by_arm.borrowed.ravel(),
        "current": current.ravel(),
        "listed": (current & listed[:, None]).ravel(),
    }
    # What acting adds to the next round's reward, over the states in which arms were seen.
    visits = log.counts.sum((0, 2, 3))
    effect = interval(increments(population, log.rewards) @ visits / visits.sum())
    unconverged = [] if settings["prior"] == "independent" else diagnostics.warning()
    return Fit(
        family="restless",
        rows=log.rows,
        advice=[],
        warnings=[*table.notes, *unconverged],
        assumptions=[],
        diagnostics=diagnostics._asdict(),
        findings={
            "effect": effect.named(),
            "effect_detected": bool(effect.lower > 0 or effect.upper < 0),
            "gain": competition.gain.named(),
            "lasting_gain": competition.lasting_gain.named(),
        },
        settings=settings,
        tables={
            "summary": pd.DataFrame(rows),
            "population": summary.population_table(log, population),
            "checks": summary.checks_table(log, posterior, seed),
        },
        posterior=draws.assign(population=(("chain", "draw", *_MOVE), chains)),
        sample_stats=posterior_dataset({"diverging": ((), samples.diverging)}, {}),
        constant_data=data,
        _source=table.path,
    )
