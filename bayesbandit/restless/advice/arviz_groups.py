"""The further groups that ArviZ reads. Their points are a random sample of the log's moves."""

import numpy as np
import xarray as xr

from bayesbandit.inference.sampling import DRAWS
from bayesbandit.models.splits import FEW_STATES
from bayesbandit.restless.advice import checks
from bayesbandit.restless.inference.posterior import ArmPosterior
from bayesbandit.restless.inference.sampled import MOVE, Sampled, coordinates
from bayesbandit.restless.planning.indices import increments
from bayesbandit.restless.reading.log import RestlessLog
from bayesbandit.results.fit import posterior_dataset

_POINTS, _CELLS = 300, 6_000  # at most; and of their chances
_AVERAGED = 2_000  # cells of the arms that stand for all in the prior of the population


def arviz_groups(
    log: RestlessLog, found: Sampled, seed: int, prior_only: bool
) -> dict[str, xr.Dataset]:
    most = min(_CELLS // len(log.states), _POINTS)
    at = np.sort(np.random.default_rng(0).permutation(len(log.moves.arm))[:most])  # at any seed
    reached, rng, coords = log.moves.reached[at], np.random.default_rng(seed), coordinates(log)

    def chances(draws: ArmPosterior) -> np.ndarray:
        predicted = checks.predicted(draws, log, at, np.arange(draws.stored), rng)
        return predicted.reshape(-1, DRAWS, *predicted.shape[1:])

    def by_move(values: np.ndarray) -> xr.Dataset:
        return posterior_dataset(
            {"next_reward": (("move",), values.astype(np.float32))}, {"move": at}
        )

    prior = ArmPosterior(*found.prior)
    groups = {
        "prior": found.prior.posterior.drop_vars("transitions", errors="ignore"),
        "prior_predictive": by_move(checks.replicated(chances(prior), log.rewards, rng)),
        "observed_data": xr.Dataset({"next_reward": ("move", log.rewards[reached])}, {"move": at}),
    }
    arms = rng.permutation(prior.arms)[: max(_AVERAGED // log.counts[0].size, 1)]
    if len(log.states) <= FEW_STATES or not prior.pooled:
        mean = prior.transitions(np.arange(DRAWS), arms, rng, coming=False).mean(1)[None]
        effect = increments(mean, log.rewards) @ log.counts.sum((0, 2, 3)) / log.counts.sum()
        averages: dict[str, tuple] = {}
        averages |= {"population": (MOVE, mean)} if len(log.states) <= FEW_STATES else {}
        averages |= {} if prior.pooled else {"effect": ((), effect)}
        groups["prior"] = groups["prior"].assign(posterior_dataset(averages, coords))
    if prior_only:
        return groups
    predicted = chances(ArmPosterior(*found.draws))
    groups["posterior_predictive"] = by_move(checks.replicated(predicted, log.rewards, rng))
    groups["log_likelihood"] = by_move(
        np.log(predicted[:, :, np.arange(len(at)), reached] + 1e-300)
    )
    return groups | ({} if found.log_prior is None else {"log_prior": found.log_prior})
