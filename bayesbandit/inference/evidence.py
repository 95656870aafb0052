"""A model's marginal likelihood from its posterior draws, by bridge sampling.

The method is Meng and Wong's (1996, Statistica Sinica 6), between the posterior and a normal
distribution fitted to other chains.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, optimize, special

from bayesbandit.inference.density import Model, evaluate
from bayesbandit.inference.normal import Normal, fit_normal
from bayesbandit.inference.sampling import Path

_DENSE = 600  # the most coordinates whose correlations the normal follows


class Evidence(NamedTuple):
    log: float
    error: float  # roughly, the standard error of `log`


def _potential(normal: Normal, points: np.ndarray) -> np.ndarray:
    z, volume = (points - normal.mean) / normal.sd, np.log(np.sqrt(2 * np.pi) * normal.sd).sum()
    if normal.root is not None:
        z = linalg.solve_triangular(normal.root, z.T, lower=True).T
        volume += np.log(normal.root.diagonal()).sum()
    return (z**2).sum(1) / 2 + volume


def evidence(model: Model, data: Any, path: Path, seed: int) -> Evidence:
    rng, size = np.random.default_rng([seed, 1]), path.point.shape[-1]
    halves = path.point.reshape(2, -1, size)
    normals = [fit_normal(each, size <= _DENSE) for each in halves[::-1]]
    proposed = [each.mean + each.stretch(rng.standard_normal(halves[0].shape)) for each in normals]
    potentials = evaluate(model, data, np.reshape(proposed, path.point.shape))[0].ravel()
    # The log of the unnormalised posterior over the normal, at draws of each.
    ours = np.concatenate(list(map(_potential, normals, halves))) - path.potential.ravel()
    theirs = np.concatenate(list(map(_potential, normals, proposed)))
    theirs -= np.nan_to_num(potentials, nan=1e12).clip(max=1e12)

    def overlaps(guess: float) -> tuple[float, float]:
        one, other = special.log_expit(theirs - guess), special.log_expit(guess - ours)
        return special.logsumexp(one), special.logsumexp(other)

    low, high = min(np.median(theirs), ours.min()) - 10, max(theirs.max(), ours.max()) + 10
    found = optimize.brentq(lambda x: np.subtract(*overlaps(x)), low, high, maxiter=2000)
    shared = np.exp(max(overlaps(found)[0], -10))  # how many draws could be from either
    return Evidence(found, float(np.sqrt(max(2 / shared - 2 / len(ours), 0))))
