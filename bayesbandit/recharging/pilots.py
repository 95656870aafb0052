"""Recharging pilots to size: items shown at random, or a fitted pilot that goes on."""

import functools
from typing import NamedTuple

import numpy as np

from bayesbandit.core import limits
from bayesbandit.core.errors import InputError, check_number, check_whole
from bayesbandit.curves.direction import as_rewards
from bayesbandit.curves.scoring import pilots
from bayesbandit.curves.scoring.pilots import Advised, FittedPilot
from bayesbandit.decisions.pilots import Batch, Conclusions, Extension, Outcome, Pilots, Scenario
from bayesbandit.models.curves import SLIGHT_OUTCOME
from bayesbandit.recharging.deploying import known_from_fit
from bayesbandit.recharging.planning.relaxation import relax_draws
from bayesbandit.recharging.problem import Known
from bayesbandit.results.fit import Fit, draws_of
from bayesbandit.results.intervals import number


class Trial(NamedTuple):
    """What is assumed. docs/size.md explains each."""

    effect: float
    half_life: float
    noise: float
    spread: float
    per_round: int
    arms: int
    gap: float

    @property
    def recovered(self) -> np.ndarray:
        """The share of the effect that is back at each delay, for four half-lives."""
        rest = np.arange(int(np.clip(np.ceil(4 * self.half_life), 2, 30)))
        return 1 - 0.5 ** (rest / self.half_life)

    @property
    def curves(self) -> np.ndarray:
        """A rested item pays twice the effect."""
        return self.effect * (1 + self.recovered) - self.gap * (np.arange(self.arms) > 0)[:, None]

    def plays(self, rounds: int) -> np.ndarray:
        """Give a person's expected plays of an item at each delay. A first play has none."""
        chance, delay = self.per_round / self.arms, np.arange(1, len(self.recovered) + 1)
        plays = (rounds - delay).clip(0) * chance**2 * (1 - chance) ** (delay - 1)
        repeats = rounds * chance - (1 - (1 - chance) ** rounds)
        if rounds > len(plays) + 1:  # the last delay stands for all longer ones
            plays[-1] = max(repeats - plays[:-1].sum(), 0)
        return plays


def _advise(budget: int, truths: np.ndarray, means: np.ndarray) -> Advised:
    """Plan the rates of play for each pilot's mean curves, and value them by its truth."""
    earned = (np.asarray(relax_draws(means, budget).rates) * truths).sum((1, 2))
    loss = np.asarray(relax_draws(truths, budget).value) - earned
    return Advised(truths[..., -1].argmax(1) == means[..., -1].argmax(1), loss.clip(0))


def _simulate(goal: str, trial: Trial, people: int, rounds: int, rng: np.random.Generator) -> Batch:
    """Estimate each payoff as the mean of its rows."""
    plays, recovered = trial.plays(rounds), trial.recovered
    truth = np.broadcast_to(trial.curves, (pilots.PILOTS, *trial.curves.shape))
    rows = rng.poisson(people * plays, truth.shape)

    # The fit gives each person a level, which takes their baseline and their average recovery.
    usual = np.average(recovered, weights=plays)
    varies = np.average((recovered - usual) ** 2, weights=plays)
    within = trial.noise**2 + varies * trial.spread**2
    between = (1 + usual**2) * trial.spread**2
    variance = pilots.row_variance(within, between, trial.arms * plays.sum())
    level, response = rng.normal(0, trial.spread / np.sqrt(people), (2, pilots.PILOTS, 1, 1))
    errors = rng.normal(0, np.sqrt(variance / rows.clip(1)))
    estimate = truth + level + response * recovered + errors
    # However many rows each person has, their mean recovery is that of only so many people.
    design_effect = 1 + trial.spread**2 * varies * trial.arms * plays.sum() / variance
    precision = rows / variance / design_effect

    known = Known(
        arms=trial.arms,
        rounds=1,
        noise=np.sqrt(variance),
        scale_given=False,
        max_delay=len(plays),
        budget=trial.per_round,
    )

    def judge(conclusions: Conclusions) -> Outcome:
        reached, loss = _advise(trial.per_round, truth, conclusions.mean)
        if goal == "decay":
            flat_sd = SLIGHT_OUTCOME * np.sqrt((within + between) * trial.arms)
            reached = pilots.detects_change(conclusions.contrast, flat_sd, rising=True)
        return Outcome(float(reached.mean()), float(loss.mean()))

    rewards = pilots.as_rewards(estimate, precision, known.noise)
    return Batch(known, rewards, pilots.SWEEPS, judge, pilots.last_less_first(precision))


def _scenario(
    goal: str,
    *,
    effect: float | None = None,
    half_life: float = 2.0,
    noise: float = 1.0,
    spread: float | None = None,
    rounds: int = 28,
    per_round: int = 1,
    arms: int = 4,
    gap: float | None = None,
) -> Scenario:
    noise = check_number("--noise", noise, 1e-100)
    arms = check_whole("--arms", arms, 2, 12)
    effect = check_number("--effect", 0.2 * noise if effect is None else effect, 1e-100)
    trial = Trial(
        effect,
        check_number("--half-life", half_life, 0.1, 100),
        noise,
        check_number("--spread", effect / 2 if spread is None else spread, 0),
        check_whole("--per-round", per_round, 1, arms - 1),
        arms,
        check_number("--gap", effect / 4 if gap is None else gap, 0),
    )
    if goal == "best" and not trial.gap:
        raise InputError("Under these assumptions no item is best. Give a --gap.")
    assumptions = [
        f"The best of {arms} items pays {number(effect)} a round after a play. With rest it gains "
        f"as much again, half of that in {trial.half_life:g} rounds. The others pay "
        f"{number(trial.gap)} less.",
        f"An outcome's noise has a standard deviation of {number(noise)}. People differ by "
        f"{number(trial.spread)} in their recovery, and as much in their baselines.",
        f"Each round shows each person {trial.per_round} of the items at random. Nobody drops out.",
    ]
    rounds = check_whole("--rounds", rounds, 3, limits.ROUNDS)
    simulate = functools.partial(_simulate, goal, trial)
    return Scenario(simulate, rounds, 1_000_000, trial._asdict(), assumptions)


def _extension(fit: Fit, goal: str) -> Extension:
    fit = as_rewards(fit)
    advise = functools.partial(_advise, fit.settings["budget"])
    pilot = FittedPilot(known_from_fit(fit, 1), True, draws_of(fit, "curve"), advise)
    return pilots.extension(fit, goal, pilot)


PILOTS = Pilots(
    {"decay": "finding recovery", "best": "finding the item that pays most when rested"},
    _scenario,
    _extension,
    unit="for each person and round",
)
