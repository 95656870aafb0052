"""A model's marginal likelihood from its posterior draws, by bridge sampling.

The method is Meng and Wong's (1996, Statistica Sinica 6), between the posterior and a normal
distribution fitted to other chains.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, special

from bayesbandit.inference.density import Density, Model, evaluate
from bayesbandit.inference.normal import fit_normal
from bayesbandit.inference.sampling import Path

SUBSTANTIAL = 3  # a Bayes factor, on Jeffreys's scale
_PROPOSAL_DRAWS = 12  # for each coordinate whose correlations the proposal estimates
_AUTOCORRELATION = 2  # about how many of a chain's draws are worth an independent one
_IMPOSSIBLE = 1e12  # the potential of a point at which the model is not finite


class Evidence(NamedTuple):
    log: float
    error: float  # roughly, the standard error of `log`


def evidence(model: Model, data: Any, path: Path, seed: int, standard: bool = False) -> Evidence:
    """`standard` says that most coordinates are close to independent standard normals."""
    rng, size = np.random.default_rng([seed, 1]), path.point.shape[-1]
    halves = path.point.reshape(2, -1, size)
    correlated = Density(model, data).most_shared(halves.shape[1] // _PROPOSAL_DRAWS)
    # Each half of the chains is bridged to a normal that was fitted to the other half.
    normals = [fit_normal(other, correlated, standard) for other in halves[::-1]]
    proposed = np.array([x.mean + x.stretch(rng.standard_normal(halves[0].shape)) for x in normals])
    potentials = np.nan_to_num(evaluate(model, data, proposed)[0], nan=_IMPOSSIBLE)

    def log_ratios(points: np.ndarray, potentials: np.ndarray) -> np.ndarray:
        """Give the log of the unnormalised posterior over the normal."""
        densities = [normal.log_density(own) for normal, own in zip(normals, points, strict=True)]
        return -potentials.ravel().clip(max=_IMPOSSIBLE) - np.concatenate(densities)

    at_draws = log_ratios(halves, path.potential)
    at_proposals = log_ratios(proposed, potentials)

    def log_overlaps(log_evidence: float) -> tuple[float, float]:
        """Count how many of each sample could be from the other. At the right value they agree."""
        return (
            special.logsumexp(special.log_expit(at_proposals - log_evidence)),
            special.logsumexp(special.log_expit(log_evidence - at_draws)),
        )

    low = min(np.median(at_proposals), at_draws.min()) - 10
    high = max(at_proposals.max(), at_draws.max()) + 10
    estimate = optimize.brentq(lambda x: np.subtract(*log_overlaps(x)), low, high, maxiter=2000)
    overlap = np.exp(log_overlaps(estimate)[0])
    if overlap < 1:  # then all that is known is that the answer lies between the two samples
        return Evidence(estimate, float(at_draws.mean() - np.median(at_proposals)) / 4)
    variance = max(1 / overlap - 2 / len(at_draws), 0)  # for independent draws
    return Evidence(estimate, float(np.sqrt(_AUTOCORRELATION * variance)))
