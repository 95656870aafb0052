"""Nudging pilots to size: micro-randomised trials, or a fitted pilot that goes on."""

import functools
from typing import NamedTuple

import numpy as np
from scipy import special

from bayesbandit.core import limits
from bayesbandit.core.errors import InputError, check_number, check_whole
from bayesbandit.curves.direction import as_rewards
from bayesbandit.curves.learning.from_fit import known_of_fit
from bayesbandit.curves.scoring import pilots
from bayesbandit.curves.scoring.pilots import Advised, FittedPilot
from bayesbandit.decisions.pilots import Batch, Conclusions, Extension, Outcome, Pilots, Scenario
from bayesbandit.models.curves import SLIGHT
from bayesbandit.nudging.long_run import in_the_long_run, restored_share, shortest_cycle, worn
from bayesbandit.nudging.planning.cycles import allowed, cycle_values
from bayesbandit.nudging.problem import Known
from bayesbandit.results.fit import Fit, draws_of
from bayesbandit.results.intervals import Z95, counted, number


class Trial(NamedTuple):
    """What is assumed. docs/size.md explains each."""

    effect: float
    lasting: float
    half_life: float
    noise: float
    spread: float
    per_round: int
    probability: float
    arms: int
    gap: float
    cost: float

    def curves(self, rounds: int) -> np.ndarray:
        remaining = 0.5 ** (np.arange(rounds) / self.half_life)
        best = self.lasting + (self.effect - self.lasting) * remaining
        return best - self.gap * (np.arange(self.arms) > 0)[:, None]


def _advise(known: Known, may_rest: bool, truths: np.ndarray, means: np.ndarray) -> Advised:
    """Plan the best type and cycle for each pilot's mean curves, and value that by its truth."""
    true = allowed(cycle_values(truths, known.costs), known.shortest)
    expected = allowed(cycle_values(means, known.costs), known.shortest)
    pilot, arm = np.arange(len(true)), expected.max(2).argmax(1)
    earned, most = true[pilot, arm, expected[pilot, arm].argmax(1)], true.max((1, 2))
    best = true[pilot, arm].max(1) >= most
    if may_rest:
        earned, most = earned * (expected.max((1, 2)) > 0), most.clip(0)
    return Advised(best, most - earned)


def _direct_power(trial: Trial, people: int, sent: np.ndarray, unsent: np.ndarray) -> np.ndarray:
    """Give each pilot's chance that the best type's direct estimate is significant.

    That is a difference within rounds, of so many rows [pilot, round]. It leaves people's baselines
    in its error, and the mean response of so many people has an error of its own.
    """
    weight = sent * unsent / (sent + unsent).clip(1)
    total, share = weight.sum(1).clip(1e-9), trial.probability / trial.arms
    average = weight @ trial.curves(sent.shape[1])[0] / total
    variance = (trial.noise**2 + trial.spread**2) / total
    variance += trial.spread**2 * ((1 - share) / sent.sum(1).clip(1) + 1 / people)
    has_an_error = np.minimum(sent.sum(1), unsent.sum(1)) > 1
    return has_an_error * special.ndtr(np.abs(average) / np.sqrt(variance) - Z95)


def _simulate(goal: str, trial: Trial, people: int, rounds: int, rng: np.random.Generator) -> Batch:
    """Estimate each effect as the mean of its rows, less that of the control group's."""
    arms, chance = trial.arms, trial.probability
    chances = [1 - chance, *[chance / arms] * arms]
    by_age = rng.multinomial(people * trial.per_round, chances, (pilots.PILOTS, rounds))
    rows = 1.0 * by_age.swapaxes(1, 2)  # [pilot, the control group and then each arm, age]
    unsent, sent = rows[:, :1], rows[:, 1:]

    # The fit gives each person a level, which takes their baseline and their average response.
    within = trial.noise**2 + chance * (1 - chance) * trial.spread**2
    between = (1 + chance**2) * trial.spread**2
    variance = pilots.row_variance(within, between, rounds * trial.per_round)
    errors = rng.normal(0, np.sqrt(variance / rows.clip(1)))
    response = rng.normal(0, trial.spread / np.sqrt(people), (pilots.PILOTS, 1, 1))
    truth = np.broadcast_to(trial.curves(rounds), sent.shape)
    estimate = truth + response + errors[:, 1:] - errors[:, :1]
    # The arms share one control group, so each may count only on its share of it.
    precision = sent * unsent / (unsent + arms * sent).clip(1) / variance

    noise, costs = np.sqrt(variance), np.full(arms, trial.cost)
    known = Known(arms=arms, rounds=1, noise=noise, scale_given=False, max_life=rounds, costs=costs)

    def judge(conclusions: Conclusions) -> Outcome:
        reached, loss = _advise(known, True, truth, conclusions.mean)
        if goal == "effect":
            reached = _direct_power(trial, people, sent[:, 0], unsent[:, 0])
        elif goal == "decay":
            flat_sd = SLIGHT * np.linalg.norm(conclusions.mean[..., 0], axis=1, keepdims=True)
            reached = pilots.detects_change(conclusions.contrast, flat_sd, rising=False)
        return Outcome(float(reached.mean()), float(loss.mean()))

    rewards = pilots.as_rewards(estimate, precision, noise)
    return Batch(known, rewards, pilots.SWEEPS, judge, pilots.last_less_first(precision))


def _in_words(trial: Trial) -> list[str]:
    course = "stays so"
    if trial.lasting != trial.effect:
        course = (
            f"{'falls' if trial.lasting < trial.effect else 'rises'} toward "
            f"{number(trial.lasting)} with a half-life of {trial.half_life:g} rounds"
        )
    curves = f"A nudge adds {number(trial.effect)} at first, and {course}."
    if trial.arms > 1:
        curves += f" Of {trial.arms} types, the others add {number(trial.gap)} less."
    return [
        curves,
        f"An outcome's noise has a standard deviation of {number(trial.noise)}. People differ by "
        f"{number(trial.spread)} in their effects, and as much in their baselines.",
        f"With {counted(trial.per_round, 'decision')} a round, a person gets a nudge with chance "
        f"{trial.probability:g} each time. No nudge is replaced, and nobody drops out.",
        f"For the loss, a new nudge costs {number(trial.cost)}.",
    ]


def _scenario(
    goal: str,
    *,
    effect: float | None = None,
    lasting: float | None = None,
    half_life: float | None = None,
    noise: float = 1.0,
    spread: float | None = None,
    rounds: int = 28,
    per_round: int = 1,
    probability: float = 0.5,
    arms: int | None = None,
    gap: float | None = None,
    cost: float | None = None,
) -> Scenario:
    rounds = check_whole("--rounds", rounds, 2 if goal == "decay" else 1, limits.STEPS // 2)
    noise = check_number("--noise", noise, 1e-100)
    effect = check_number("--effect", 0.2 * noise if effect is None else effect)
    if lasting is None:
        lasting = 0.0 if goal == "decay" or half_life is not None else effect
    fewest_arms = 2 if goal == "best" else 1
    trial = Trial(
        effect,
        check_number("--lasting", lasting),
        check_number("--half-life", rounds / 4 if half_life is None else half_life, 0.01),
        noise,
        check_number("--spread", abs(effect) / 2 if spread is None else spread, 0),
        check_whole("--per-round", per_round, 1, 10_000),
        check_number("--probability", probability, 0.02, 0.98),
        check_whole("--arms", fewest_arms if arms is None else arms, fewest_arms, 8),
        check_number("--gap", abs(effect) / 4 if gap is None else gap, 0),
        check_number("--cost", abs(effect) if cost is None else cost, 0),
    )
    findable, fix = {
        "effect": (trial.curves(rounds)[0].any(), "an --effect"),
        "decay": (trial.lasting < trial.effect, "a --lasting below the --effect"),
        "best": (trial.gap > 0, "a --gap"),
    }[goal]
    if not findable:
        raise InputError(f"Under these assumptions there is nothing to find. Give {fix}.")
    simulate = functools.partial(_simulate, goal, trial)
    return Scenario(simulate, rounds, 1_000_000, trial._asdict(), _in_words(trial))


def _extension(fit: Fit, goal: str) -> Extension:
    fit = as_rewards(fit)
    settings, share = fit.settings, restored_share(fit)
    if goal == "effect" and not settings["anchored"]:
        raise InputError(
            "This pilot has no control group, so it cannot find an effect. Give another --goal."
        )
    known = Known(
        **vars(known_of_fit(fit, 1)),
        max_life=fit.posterior.sizes["step"],
        shortest=shortest_cycle(settings),
        costs=np.array([(settings["cost"] or {}).get(arm, 0.0) for arm in fit.arms]),
    )

    def advise(truths: np.ndarray, means: np.ndarray) -> Advised:
        means = worn(means, 1.0 if share is None else share.mean())[..., : settings["max_life"]]
        return _advise(known, settings["control"] is not None, truths, means)

    pilot = FittedPilot(known, False, draws_of(in_the_long_run(fit), "curve"), advise)
    return pilots.extension(fit, goal, pilot)


PILOTS = Pilots(
    {"effect": "finding the effect", "decay": "finding decay", "best": "choosing the best type"},
    _scenario,
    _extension,
    unit="for each person and round",
)
