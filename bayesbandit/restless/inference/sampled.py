"""Each kind of prior, sampled, as a fit's `posterior` and `constant_data`."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from bayesbandit.core.fingerprint import Code
from bayesbandit.inference.sampling import CHAINS, DRAWS, Samples
from bayesbandit.inference.user_priors import COLUMNS
from bayesbandit.models.panel import Parts
from bayesbandit.restless.inference.own_prior import Counts, draw_own, own_table, sample_own
from bayesbandit.restless.reading.log import RestlessLog
from bayesbandit.results.fit import posterior_dataset, user_sites
from bayesbandit.transitions.log_odds import independent_prior

MOVE = ("state", "action", "next_state")


class Draws(NamedTuple):
    """What `ArmPosterior` needs."""

    posterior: xr.Dataset
    data: xr.Dataset


class Sampled(NamedTuple):
    draws: Draws
    prior: Draws  # the same before the data count, as one chain
    priors: pd.DataFrame
    samples: Samples | None = None  # None where the draws are exact
    log_prior: xr.Dataset | None = None
    warnings: Sequence[str] = ()


def coordinates(log: RestlessLog) -> dict[str, np.ndarray]:
    labels = {"arm": log.arms, "state": log.states, "action": log.actions, "next_state": log.states}
    return {name: np.array(each, object) for name, each in labels.items()}


def constant_data(log: RestlessLog, discount: float) -> xr.Dataset:
    data = {
        "count": (("arm", *MOVE), log.counts),
        "covariates": (("arm", "covariate"), log.covariates),
        "current": ("arm", log.current),
        "reward": ("state", log.rewards),
        "absorbing": ("state", log.absorbing),
        "discount": discount,
    }
    return log.rules.stored_in(xr.Dataset(data, coordinates(log)))


def without_moves(data: xr.Dataset) -> xr.Dataset:
    return data.assign(count=0 * data["count"])


def stored_parts(parts: Parts) -> dict[str, Any]:
    return {f"part_{name}": (("part", "arm"), np.array(x)) for name, x in parts._asdict().items()}


def _no_draws(chains: int) -> xr.Dataset:
    return xr.Dataset(coords={"chain": np.arange(chains), "draw": np.arange(DRAWS)})


def independent(log: RestlessLog, discount: float, helps: bool, prior_only: bool) -> Sampled:
    alpha = independent_prior(log.rewards, helps)
    data = constant_data(log, discount).assign(alpha=(MOVE[1:], alpha))
    rows = [
        (
            f"chance of {log.states[-1]}, with action {action}",
            f"Beta({each[-1]:.3g}, {each[:-1].sum():.3g})",
            *special.betaincinv(each[-1], each[:-1].sum(), [0.05, 0.95]),
            "default",
        )
        for action, each in zip(log.actions, alpha, strict=True)
    ]
    return Sampled(
        Draws(_no_draws(CHAINS), without_moves(data) if prior_only else data),
        Draws(_no_draws(1), without_moves(data)),
        pd.DataFrame(rows, columns=COLUMNS),
    )


def counts_of(log: RestlessLog) -> Counts:
    counts = log.moves.counts(len(log.arms), len(log.states), log.moves.weight)
    return Counts(counts, log.rewards, log.covariates)


def own(log: RestlessLog, discount: float, code: Code, seed: int, prior_only: bool) -> Sampled:
    def dataset(sites: dict[str, np.ndarray]) -> xr.Dataset:
        variables = {"transitions": (("arm", *MOVE), sites["_transitions"])}
        return posterior_dataset(variables | user_sites(sites), coordinates(log))

    counts, data = counts_of(log), constant_data(log, discount)
    drawn = draw_own(code, counts, seed, CHAINS if prior_only else 1)
    prior, table = Draws(dataset(drawn), without_moves(data)), own_table(drawn)
    if prior_only:
        return Sampled(prior, prior._replace(posterior=prior.posterior.isel(chain=[0])), table)
    samples = sample_own(code, counts, seed)
    return Sampled(Draws(dataset(samples.sites), data), prior, table, samples)
