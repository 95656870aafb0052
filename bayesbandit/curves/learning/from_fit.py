"""A fit of curves as the starting point of learners, agents and comparisons."""

import dataclasses
from typing import TypeVar

import numpy as np

from bayesbandit.core import limits
from bayesbandit.core.errors import InputError, check_number, check_whole
from bayesbandit.curves.learning.differences import Differences
from bayesbandit.curves.learning.knowledge import (
    LARGEST_SD,
    RANK,
    CurveKnown,
    FittedCurves,
    Person,
    check_outcome,
)
from bayesbandit.curves.learning.personal import RewardNotes
from bayesbandit.decisions.family import ArmFields
from bayesbandit.decisions.tally import Tally
from bayesbandit.results.fit import Fit, draws_of

Known = TypeVar("Known", bound=CurveKnown)
_DRAWS = 1_000  # that a learner keeps


def principal_components(curves: np.ndarray) -> tuple[FittedCurves, np.ndarray]:
    """Compress draws [draw, arm, step], and give their coordinates [arm, draw, RANK] as well."""
    count, mean = len(curves), curves.mean(0)
    centred = (curves - mean).swapaxes(0, 1) / np.sqrt(count)
    scores, sizes, directions = np.linalg.svd(centred, full_matrices=False)
    basis = (sizes[..., None] * directions)[:, :RANK]
    coordinates = scores[:, :: -(-count // _DRAWS), :RANK] * np.sqrt(count)
    lacking = (0, RANK - basis.shape[1])  # if a curve has fewer steps than that
    basis = np.pad(basis, ((0, 0), lacking, (0, 0)))
    coordinates = np.pad(coordinates, ((0, 0), (0, 0), lacking))
    return FittedCurves._make([mean, basis]), coordinates.astype(np.float32)


def known_of_fit(fit: Fit, rounds: int) -> CurveKnown:
    """The pilot's rewards are adjusted for baselines and trends.

    A play stands for a typical row of the log: with counts, for the rate over its trials.
    """
    data = fit.constant_data
    trials = float(data["trials"])
    count = data["count"].values / trials
    fitted, coordinates = principal_components(draws_of(fit, "curve"))
    return CurveKnown(
        arms=len(fit.arms),
        rounds=rounds,
        noise=float(data["noise"]) / trials**0.5,
        scale=float(data["scale"]),
        pilot=Tally._make([count, count * data["estimate"].values]),
        fitted=fitted,
        fitted_draws=coordinates,
    )


def known_of_agent(
    fit: Fit | None, arms: int, rounds: int, noise: float | None, scale: float | None, outcome: str
) -> CurveKnown:
    """Start from a fit or from nothing. A noise or a scale that is given takes precedence."""
    check_outcome(outcome, noise is not None)
    if fit is not None and outcome == "bernoulli":
        raise InputError(
            "An agent that starts from a fit takes the kind of outcome, and its noise, from that "
            "fit. Leave `outcome` out."
        )
    if fit is not None:
        known = known_of_fit(fit, rounds)
    elif outcome == "bernoulli":
        known = CurveKnown(arms=arms, rounds=rounds, outcome=outcome, noise=LARGEST_SD)
    else:
        known = CurveKnown(
            arms=arms,
            rounds=rounds,
            noise=1.0,
            scale=noise or 1.0,
            noise_given=noise is not None,
            scale_given=scale is not None,
        )
    if noise is not None:
        known = dataclasses.replace(known, noise=check_number("noise", noise, 1e-100))
    if scale is not None:
        known = dataclasses.replace(known, scale=check_number("scale", scale, 1e-100))
    return known


def draw_truth(fit: Fit, known: Known, rng: np.random.Generator) -> tuple[Known, np.ndarray]:
    """Draw the true curves of one replicate. With moderators, draw a person of the log."""
    curves = rng.choice(draws_of(fit, "curve"))
    if "moderation" not in fit.posterior or "unit_traits" not in fit.constant_data:
        return known, curves
    traits = rng.choice(fit.constant_data["unit_traits"].values, 1)
    [(_, moderated)] = Differences.of(fit).profiles(traits)
    assert moderated is not None
    [shift] = moderated.shift(rng.integers(len(moderated.level), size=1))
    return dataclasses.replace(known, person=Person(1.0, moderated)), curves + np.asarray(shift)


def reward_notes(fit: Fit | None, outcome: str, baseline: float | None = None) -> RewardNotes:
    """Note how an agent reads rewards: what it subtracts from them, and whether they are rates."""
    if fit is None:
        return {
            "baseline": check_number("baseline", 0.0 if baseline is None else baseline),
            "rates": outcome == "bernoulli",
        }
    if baseline is None:
        baseline = float(fit.constant_data["baseline"])
    return {
        "baseline": check_number("baseline", baseline),
        "rates": fit.settings["outcome"] == "binomial",
        "minimise": bool(fit.settings.get("minimise")),
    }


def spare_arm(fit: Fit | None) -> ArmFields:
    """Give a new arm's fields of `known`: no pilot data, and the population for its prior."""
    if fit is None:
        return {}
    nothing = np.zeros((1, fit.posterior.sizes["step"]))
    fitted, coordinates = principal_components(draws_of(fit, "new_curve")[:, None])
    pilot = Tally._make([nothing, nothing])
    return {"pilot": pilot, "fitted": fitted, "fitted_draws": np.nan * coordinates}


def steps_of(fit: Fit | None, name: str, given: int | None, default: int) -> int:
    """Give the length of an agent's curves, which a fit fixes."""
    if fit is None:
        return check_whole(name, default if given is None else given, 1, limits.STEPS)
    steps = fit.posterior.sizes["step"]
    if given not in (None, steps):
        raise InputError(f"The fit has {name} = {steps}. To change it, fit again.")
    return steps
