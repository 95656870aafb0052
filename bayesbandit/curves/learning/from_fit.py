"""A fit of curves as the starting point of learners and of the next decision."""

from typing import Any

import numpy as np

from bayesbandit.core import limits
from bayesbandit.core.errors import InputError, check_number, check_whole
from bayesbandit.curves.learning.posteriors import RANK, FittedPrior
from bayesbandit.decisions.tally import Tally
from bayesbandit.results.fit import Fit, draws_of

_DRAWS = 1_000  # that a learner keeps


def compress(curves: np.ndarray) -> tuple[FittedPrior, np.ndarray]:
    """The mean and the leading principal components of draws [draw, arm, step], and the draws'
    coordinates [arm, draw, RANK] along those."""
    mean, spare = curves.mean(0), max(RANK - curves.shape[2], 0)
    centred = (curves - mean).swapaxes(0, 1) / np.sqrt(len(curves))
    along, sizes, directions = np.linalg.svd(centred, full_matrices=False)
    basis = np.pad((sizes[..., None] * directions)[:, :RANK], ((0, 0), (0, spare), (0, 0)))
    along = np.pad(along[:, :: -(-len(curves) // _DRAWS), :RANK], ((0, 0), (0, 0), (0, spare)))
    return FittedPrior._make([mean, basis]), (along * np.sqrt(len(curves))).astype(np.float32)


def pilot_knowledge(fit: Fit, rounds: int) -> dict[str, Any]:
    """The fields of a `CurveKnown`. The pilot's rewards are adjusted for baselines and trends.

    A play stands for a typical row of the log: with counts, for the rate over its trials.
    """
    data = fit.constant_data
    trials = float(data["trials"])
    count, (fitted, coordinates) = data["count"].values / trials, compress(draws_of(fit, "curve"))
    return {
        "arms": len(fit.arms),
        "rounds": rounds,
        "noise": float(data["noise"]) / trials**0.5,
        "scale": float(data["scale"]),
        "pilot": Tally._make([count, count * data["estimate"].values]),
        "fitted": fitted,
        "fitted_draws": coordinates,
    }


def logged_steps(fit: Fit) -> np.ndarray:
    """[arm]: the age or delay after the log's end. The number of steps stands for expired, or
    for fully rested, and is also given where the log does not tell."""
    current, steps = fit.constant_data["current"].values, fit.posterior.sizes["step"]
    return np.where(current < 0, steps, np.minimum(current, steps))


def draw_truth(fit: Fit, rng: np.random.Generator) -> np.ndarray:
    return rng.choice(draws_of(fit, "curve"))


def agent_knowledge(
    fit: Fit | None, arms: int, rounds: int, noise: float | None, scale: float | None
) -> dict[str, Any]:
    """The fields of an agent's `CurveKnown`, from a fit or from its settings."""
    fields: dict[str, Any] = {"arms": arms, "rounds": rounds, "noise": 1.0, "scale": noise or 1.0}
    fields |= {"noise_given": noise is not None, "scale_given": scale is not None}
    if fit is not None:
        fields = pilot_knowledge(fit, rounds)
    given = {"noise": noise, "scale": scale}
    return fields | {k: check_number(k, v, 1e-100) for k, v in given.items() if v is not None}


def reward_notes(fit: Fit | None, baseline: float | None = None) -> dict[str, Any]:
    """How an agent reads rewards: what it subtracts from them, and whether they are rates."""
    if baseline is None:
        baseline = float(fit.constant_data["baseline"]) if fit else 0.0
    rates = fit is not None and fit.settings["outcome"] == "binomial"
    return {"baseline": check_number("baseline", baseline), "rates": rates}


def spare_arm(fit: Fit | None) -> dict[str, Any]:
    """A newcomer has no pilot data, and the population for its prior."""
    if fit is None:
        return {}
    nothing = np.zeros((1, fit.posterior.sizes["step"]))
    fitted, coordinates = compress(draws_of(fit, "new_curve")[:, None])
    pilot = Tally._make([nothing, nothing])
    return {"pilot": pilot, "fitted": fitted, "fitted_draws": np.nan * coordinates}


def steps_of(fit: Fit | None, name: str, given: int | None, default: int) -> int:
    """The length of an agent's curves, which a fit fixes."""
    if fit is None:
        return check_whole(name, default if given is None else given, 1, limits.STEPS)
    steps = fit.posterior.sizes["step"]
    if given not in (None, steps):
        raise InputError(f"The fit has {name} = {steps}. To change it, fit again.")
    return steps
