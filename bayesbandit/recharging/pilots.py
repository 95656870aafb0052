"""Recharging pilots to size: items shown at random, or a fitted pilot that goes on."""

import functools
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesbandit.core import limits
from bayesbandit.core.errors import InputError, check_number, check_whole
from bayesbandit.curves.scoring import quick
from bayesbandit.curves.scoring.further import further
from bayesbandit.decisions.pilots import Further, Pilots, World
from bayesbandit.recharging.planning.relaxation import relax_draws
from bayesbandit.recharging.problem import AXIS
from bayesbandit.results.fit import Fit, draws_of
from bayesbandit.results.intervals import number
from bayesbandit.summaries.log import from_rows

_ROWS, _FEWEST, _ROUNDS = (
    2_000,
    40,
    60,
)  # of a simulated pilot. A larger one gets less noise instead.


class Trial(NamedTuple):
    effect: float
    half_life: float
    noise: float
    spread: float
    per_round: int
    arms: int
    gap: float

    @property
    def curves(self) -> np.ndarray:
        """A rested item pays twice the effect."""
        rest = np.arange(int(np.clip(np.ceil(4 * self.half_life), 2, 30)))
        first = self.effect * (2 - 0.5 ** (rest / self.half_life))
        return first - self.gap * (np.arange(self.arms) > 0)[:, None]

    def rows(
        self, people: int, rounds: int, rng: np.random.Generator, whole: bool = True
    ) -> pd.DataFrame:
        """Without first plays. Unless `whole`, a smaller pilot that tells as much."""
        length = rounds if whole else min(rounds, _ROUNDS)
        count = people if whole else min(people, max(_FEWEST, _ROWS // (length * self.per_round)))
        shown = rng.random((count, length, self.arms)).argsort(-1) < self.per_round
        unit, arm, time = np.nonzero(shown.swapaxes(1, 2))
        again = np.flatnonzero((np.diff(unit) == 0) & (np.diff(arm) == 0)) + 1
        delay = (time[again] - time[again - 1]).clip(max=self.curves.shape[1])
        unit, arm, time = unit[again], arm[again], time[again]
        level, response = (
            self.spread * (count / people) ** 0.5 * rng.standard_normal((2, count))[:, unit]
        )
        rested = 1 - 0.5 ** ((delay - 1) / self.half_life)
        first = self.arms / self.per_round  # rounds that first plays take up
        share = 1 if length == rounds else (length - first) / (rounds - first)
        noise = rng.normal(0, self.noise * (share * count / people) ** 0.5, len(unit))
        reward = self.curves[arm, delay - 1] + level + response * rested + noise
        return pd.DataFrame(
            {"unit": unit, "time": time, "arm": arm, "delay": delay, "reward": reward}
        )


def judge(budget: int, truths: np.ndarray, means: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Whether the means know which item pays most when rested, and what their rates lose."""
    best, planned = (relax_draws(each, budget) for each in (truths, means))
    earned = (np.asarray(planned.rates) * truths).sum((1, 2))
    return truths[..., -1].argmax(1) == means[..., -1].argmax(1), (
        np.asarray(best.value) - earned
    ).clip(0)


def _run(
    goal: str, trial: Trial, people: int, rounds: int, rng: np.random.Generator
) -> tuple[bool, float]:
    rows, truth = trial.rows(people, rounds, rng, whole=False), trial.curves
    found = quick.Quick(rng.random(truth.shape), False)
    if len(rows) >= 5:
        rows["delay"] -= 1
        columns = (rows[name].to_numpy() for name in ("arm", "delay", "reward", "unit", "time"))
        found = quick.analyse(from_rows(*truth.shape, *columns), AXIS)
    best, loss = judge(trial.per_round, truth[None], found.mean[None])
    return bool(found.changes if goal == "decay" else best[0]), float(loss[0])


def _world(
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
) -> World:
    noise, arms = check_number("--noise", noise, 1e-100), check_whole("--arms", arms, 2, 12)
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
    return World(
        functools.partial(_run, goal, trial), rounds, 1_000_000, trial._asdict(), assumptions
    )


def _further(fit: Fit, goal: str) -> Further:
    judged = functools.partial(judge, fit.settings["budget"])
    return further(fit, draws_of(fit, "curve"), goal, judged, True)


PILOTS = Pilots(
    {"decay": "finding recovery", "best": "finding the item that pays most when rested"},
    _world,
    _further,
    unit="a person and round",
)
