"""Simulated pilots of curves. Each is an estimate at each arm and step, with an error.

The errors are drawn as they would arise, with all that rows of one person or one control group
share. The `Posterior` takes estimates to be independent, so it is told precisions that are
lowered by the design effect (Kish 1965) of the contrast that the goal is about.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bayesbandit.curves.fitting.change import is_detected
from bayesbandit.curves.learning.knowledge import CurveKnown
from bayesbandit.curves.learning.rewards import Rewards
from bayesbandit.decisions.pilots import FROM_THE_POSTERIOR, Batch, Conclusions, Extension, Outcome
from bayesbandit.decisions.tally import Tally
from bayesbandit.results.fit import Fit, draws_of
from bayesbandit.results.intervals import Z95

PILOTS = 50  # in a batch from assumptions
SWEEPS = 16  # of the Gibbs sampler
_TRUTHS = 1_000  # in a batch from a fit


class Advised(NamedTuple):
    """How the plans of some pilots fare under the truth. Each is [pilot]."""

    best: np.ndarray  # whether the arm that it names is the best
    loss: np.ndarray


def as_rewards(estimate: np.ndarray, precision: np.ndarray, noise: float) -> Rewards:
    """Give the statistics of as many independent rewards as would be that precise."""
    count = np.broadcast_to(precision * noise**2, estimate.shape)
    return Rewards(Tally._make([count, count * estimate]), None)


def row_variance(within: float, between: float, rows: float) -> float:
    """Give what a row adds to the variance of a contrast, if each person has a random level and so
    many rows. It runs from `within + between` for one row down to `within` for many."""
    return within / (1 - between / (within + max(rows, 1) * between))


def last_less_first(precision: np.ndarray) -> np.ndarray:
    """Give the weights [pilot, arm, step] of the arms' total change over the steps seen."""
    seen = precision.any(1, keepdims=True)
    first = seen & (seen.cumsum(-1) == 1)
    last = seen & (seen.cumsum(-1) == seen.sum(-1, keepdims=True))
    return np.broadcast_to(1.0 * last - first, precision.shape)


def detects_change(change: np.ndarray, flat_sd: np.ndarray | float, rising: bool) -> np.ndarray:
    """Apply the fit's rule for a change to each pilot's draws [pilot, draw] of it.

    A `Posterior` does not say which draws are flat. So a draw counts as flat if it is within the
    95% range of a flat curve's change, and the direction must be clear in all the draws.
    """
    not_flat = (np.abs(change) > Z95 * flat_sd).mean(1)
    as_expected = (change > 0 if rising else change < 0).mean(1)
    pairs = zip(not_flat, as_expected, strict=True)
    return np.array([is_detected(changing, sure, sure, rising) for changing, sure in pairs])


class Errors(NamedTuple):
    """The errors of a fitted pilot's own estimates, at the cells where it has any."""

    arm: np.ndarray  # [estimate]
    step: np.ndarray
    draws: np.ndarray  # [draw, estimate]


def _errors_of(fit: Fit) -> Errors:
    """Take each replicated summary, less the curve that it estimates."""
    curves = draws_of(fit, "curve")
    if "posterior_predictive" not in fit._more_groups:  # format 1 took rows to be independent
        count = fit.constant_data["count"].values
        arm, step = np.nonzero(count)
        se = float(fit.constant_data["noise"]) / np.sqrt(count[arm, step])
        return Errors(arm, step, np.random.default_rng(0).normal(0, se, (len(curves), len(se))))
    summaries = fit._more_groups["posterior_predictive"]["summary"]
    points = [point.rpartition(" at ") for point in summaries["point"].values]
    arm = fit.posterior.indexes["arm"].get_indexer([name for name, _, _ in points])
    step = fit.posterior.indexes["step"].get_indexer([int(step) for _, _, step in points])
    errors = summaries.values.reshape(len(curves), -1) - curves[:, arm, step]
    return Errors(arm, step, errors - errors.mean(0))


def _contrast(goal: str, weight: np.ndarray) -> np.ndarray:
    """Give each arm's weights [arm, step]: those of its trend for "decay", or else its average."""
    share = weight / weight.sum(1, keepdims=True).clip(1e-100)
    root = np.sqrt(np.arange(weight.shape[1]))  # since curves change fastest early on
    return share * (root - (share @ root)[:, None]) if goal == "decay" else share


def _precision(goal: str, errors: Errors, shape: tuple[int, ...]) -> np.ndarray:
    """Give each cell's precision [arm, step], over its arm's design effect."""
    arms, variance, precision = shape[0], errors.draws.var(0), np.zeros(shape)
    precision[errors.arm, errors.step] = 1 / variance
    # [arm, estimate]. For "best", what counts is how far an arm lies from the arms' average.
    weights = np.eye(arms)[:, errors.arm] - (goal == "best" and arms > 1) / arms
    weights *= _contrast(goal, precision)[errors.arm, errors.step]
    design_effect = ((errors.draws @ weights.T).var(0) + 1e-300) / (weights**2 @ variance + 1e-300)
    return precision / design_effect[:, None]


class FittedPilot(NamedTuple):
    """What a family says of a fit that goes on."""

    known: CurveKnown
    rising: bool
    planned: np.ndarray  # the draws [draw, arm, step] of the curves to plan on
    advise: Callable[[np.ndarray, np.ndarray], Advised]  # from some of those, and posterior means


def _claims(goal: str, rising: bool, true: np.ndarray, estimate: np.ndarray) -> np.ndarray:
    """Mark the pilots that rightly claim an effect or a change, from contrasts [pilot, arm]."""
    if goal == "decay":
        true, estimate = true.mean(1, keepdims=True), estimate.mean(1, keepdims=True)
        direction = 1 if rising else -1
        right_sign = direction * (direction * true > 1e-12 * np.abs(true).max())
    else:
        right_sign = np.sign(true)
    # The truths are draws, so this is the posterior standard deviation of an average pilot.
    sd = (true - estimate).std(0)
    return (right_sign * estimate > Z95 * sd).any(1)


def extension(fit: Fit, goal: str, pilot: FittedPilot) -> Extension:
    """Let a fitted pilot go on. Further estimates err as its own did, scaled to their rounds."""
    so_far = fit.settings.get("rounds") or fit.rows
    curves, errors = draws_of(fit, "curve"), _errors_of(fit)
    precision_a_round = _precision(goal, errors, curves.shape[1:]) / so_far
    weights = _contrast(goal, fit.constant_data["count"].values)

    def simulate(people: int, more: int, rng: np.random.Generator) -> Batch:
        drawn = np.resize(rng.permutation(len(curves)), _TRUTHS)
        truth, estimate = curves[drawn], curves[drawn].astype(float)
        if more:
            error = rng.choice(errors.draws, _TRUTHS) * np.sqrt(so_far / more)
            estimate[:, errors.arm, errors.step] += error

        def judge(conclusions: Conclusions) -> Outcome:
            reached, loss = pilot.advise(pilot.planned[drawn], conclusions.mean)
            if goal != "best":
                contrasts = ((each * weights).sum(-1) for each in (truth, conclusions.mean))
                reached = _claims(goal, pilot.rising, *contrasts)
            return Outcome(float(reached.mean()), float(loss.mean()))

        rewards = as_rewards(estimate, more * precision_a_round, pilot.known.noise)
        return Batch(pilot.known, rewards, 1, judge)

    assumptions = [
        FROM_THE_POSTERIOR,
        "Each further round is taken to tell as much as an average one so far, at the same ages or "
        "delays. That holds with new people. More rounds of the same people tell less if they "
        "differ.",
    ]
    if goal == "effect":
        assumptions.append(
            "The effect to find is an arm's average over all the pilot's rows, at every age. A "
            "nudge that helps at first and then harms may have none."
        )
    if not fit.settings.get("rounds"):
        assumptions.append("The fit does not know its log's rounds, so each row counts as one.")
    return Extension(simulate, fit.settings.get("people", 1), so_far, assumptions)
