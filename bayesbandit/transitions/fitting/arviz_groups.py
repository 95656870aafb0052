"""The other groups that ArviZ reads. Their points are a random sample of the log's moves."""

import numpy as np
import xarray as xr

from bayesbandit.inference.sampling import DRAWS
from bayesbandit.models.splits import FEW_STATES
from bayesbandit.results.fit import posterior_dataset
from bayesbandit.transitions.fitting import checks
from bayesbandit.transitions.fitting.prior import MOVE, Inference, coordinates
from bayesbandit.transitions.matrices import increments
from bayesbandit.transitions.moves import MoveLog
from bayesbandit.transitions.posterior import Datasets, stored_posterior

_POINTS, _CELLS = 300, 6_000  # the most moves, and the most chances of theirs
_AVERAGED = 2_000  # chances of the arms that stand for all in the prior of the population


def _prior_group(log: MoveLog, prior: Datasets, rng: np.random.Generator) -> xr.Dataset:
    """Give the prior's parameters, with the `population` and the `effect` that they imply."""
    group = prior.posterior.drop_vars("transitions", errors="ignore")
    few_states = len(log.states) <= FEW_STATES
    arms = rng.permutation(len(log.arms))[: max(_AVERAGED // log.counts[0].size, 1)]
    if "effect" in group and not few_states:
        return group
    drawn = stored_posterior(*prior).transitions(np.arange(DRAWS), arms, rng, coming=False)
    population = drawn.mean(1)[None]
    implied: dict[str, tuple] = {}
    if few_states:
        implied["population"] = MOVE, population
    if "effect" not in group:
        implied["effect"] = (), increments(population, log.rewards) @ log.visits / log.counts.sum()
    return group.assign(posterior_dataset(implied, coordinates(log)))


def arviz_groups(
    log: MoveLog, inference: Inference, seed: int, prior_only: bool
) -> dict[str, xr.Dataset]:
    rng = np.random.default_rng(seed)
    most = min(_CELLS // len(log.states), _POINTS)
    at = np.sort(np.random.default_rng(0).permutation(len(log.moves.arm))[:most])  # at any seed
    reached = log.moves.reached[at]

    def chances_under(datasets: Datasets) -> np.ndarray:
        posterior = stored_posterior(*datasets)
        predicted = checks.predicted(posterior, log, at, np.arange(posterior.stored), rng)
        return predicted.reshape(-1, DRAWS, *predicted.shape[1:])

    def by_move(values: np.ndarray) -> xr.Dataset:
        variables = {"next_reward": (("move",), values.astype(np.float32))}
        return posterior_dataset(variables, {"move": at})

    prior_predictive = checks.replicated(chances_under(inference.prior_draws), log.rewards, rng)
    groups = {
        "prior": _prior_group(log, inference.prior_draws, rng),
        "prior_predictive": by_move(prior_predictive),
        "observed_data": xr.Dataset({"next_reward": ("move", log.rewards[reached])}, {"move": at}),
    }
    if prior_only:
        return groups
    chances = chances_under(inference.draws)
    groups["posterior_predictive"] = by_move(checks.replicated(chances, log.rewards, rng))
    groups["log_likelihood"] = by_move(np.log(chances[:, :, np.arange(len(at)), reached] + 1e-300))
    if inference.log_prior is not None:
        groups["log_prior"] = inference.log_prior
    return groups
