"""Nudging pilots to size: micro-randomised trials, or a fitted pilot that goes on."""

import functools
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesbandit.core import limits
from bayesbandit.core.errors import InputError, check_number, check_whole
from bayesbandit.curves.scoring import quick
from bayesbandit.curves.scoring.further import further
from bayesbandit.decisions.pilots import Further, Pilots, World
from bayesbandit.nudging.long_run import planned, shortest_cycle
from bayesbandit.nudging.planning.cycles import allowed, cycle_values
from bayesbandit.nudging.problem import AXIS
from bayesbandit.results.fit import Fit, draws_of
from bayesbandit.results.intervals import CLAIM, number
from bayesbandit.summaries import direct
from bayesbandit.summaries.contrasts import difference
from bayesbandit.summaries.log import CONTROL, CurveLog, from_rows

_ROWS, _FEWEST, _AGES = 2_500, 40, 40  # of a simulated pilot. A larger one gets less noise instead.


class Trial(NamedTuple):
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
        first = self.lasting + (self.effect - self.lasting) * 0.5 ** (
            np.arange(rounds) / self.half_life
        )
        return first - self.gap * (np.arange(self.arms) > 0)[:, None]

    def rows(
        self, people: int, rounds: int, rng: np.random.Generator, whole: bool = True
    ) -> pd.DataFrame:
        """Unless `whole`, a smaller pilot that tells as much."""
        count, ages, each = people, np.arange(rounds), self.per_round
        if not whole:
            ages = ages[(stride := -(-rounds // _AGES)) // 2 :: stride]
            count = min(people, max(_FEWEST, _ROWS // (len(ages) * each)))
            each = min(each, max(_ROWS // (count * len(ages)), 1))
        unit, age, _ = np.indices((count, len(ages), each)).reshape(3, -1)
        sent, age = rng.random(len(unit)) < self.probability, ages[age]
        arm = np.where(sent, rng.integers(self.arms, size=len(unit)), CONTROL)
        level, response = (
            self.spread * (count / people) ** 0.5 * rng.standard_normal((2, count))[:, unit]
        )
        noise = self.noise * (len(unit) / (people * rounds * self.per_round)) ** 0.5
        reward = (
            level
            + sent * (self.curves(rounds)[arm, age] + response)
            + rng.normal(0, noise, len(unit))
        )
        return pd.DataFrame({"unit": unit, "age": age, "arm": arm, "reward": reward})


def judge(
    costs: np.ndarray, shortest: int, life: int, rests: bool, truths: np.ndarray, means: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Whether the type that the means advise is the best, and what their plan loses a round."""
    true, expected = (
        allowed(cycle_values(each[..., :life], costs), shortest) for each in (truths, means)
    )
    every, plan = np.arange(len(true)), expected.reshape(len(true), -1).argmax(1)
    earned, best = true.reshape(len(true), -1)[every, plan], true.max((1, 2))
    right = true.max(2)[every, plan // life] >= best
    if rests:
        earned, best = earned * (expected.max((1, 2)) > 0), best.clip(0)
    return right, best - earned


def _log(trial: Trial, people: int, rounds: int, rng: np.random.Generator) -> CurveLog | None:
    """None if some group got no row."""
    rows = trial.rows(people, rounds, rng, whole=False)
    columns = (rows[name].to_numpy() for name in ("arm", "age", "reward", "unit", "age"))
    return from_rows(trial.arms, rounds, *columns) if rows["arm"].nunique() > trial.arms else None


def _shows(log: CurveLog | None, sign: float) -> bool:
    if log is None or (rows := direct.contrasts(log)[0]) is None:
        return False
    estimate, se = difference(rows).term(0)
    return bool(estimate * sign > CLAIM * se)


def _run(
    goal: str, trial: Trial, people: int, rounds: int, rng: np.random.Generator
) -> tuple[float, float]:
    log, truth = _log(trial, people, rounds, rng), trial.curves(rounds)
    found = quick.Quick(0 * truth, False) if log is None else quick.analyse(log, AXIS)
    best, loss = judge(
        np.full(trial.arms, trial.cost), 1, rounds, True, truth[None], found.mean[None]
    )
    if goal != "effect":
        return float(found.changes if goal == "decay" else best[0]), float(loss[0])
    # The direct estimate is quick, so further pilots steady the power.
    logs = [log, *(_log(trial, people, rounds, rng) for _ in range(3))]
    return float(np.mean([_shows(each, np.sign(truth[0].mean())) for each in logs])), float(loss[0])


def trial_of(goal: str, rounds: int, given: dict[str, Any]) -> Trial:
    noise = check_number("--noise", given["noise"], 1e-100)
    effect = check_number("--effect", 0.2 * noise if given["effect"] is None else given["effect"])
    wears = goal == "decay" or given["half_life"] is not None
    defaults = {
        "lasting": 0.0 if wears else effect,
        "half_life": rounds / 4,
        "spread": abs(effect) / 2,
        "arms": 1 + (goal == "best"),
        "gap": abs(effect) / 4,
        "cost": abs(effect),
    }
    values = given | {name: each for name, each in defaults.items() if given[name] is None}
    return Trial(
        effect,
        check_number("--lasting", values["lasting"]),
        check_number("--half-life", values["half_life"], 0.01),
        noise,
        check_number("--spread", values["spread"], 0),
        check_whole("--per-round", values["per_round"], 1, 10_000),
        check_number("--probability", values["probability"], 0.02, 0.98),
        check_whole("--arms", values["arms"], 1 + (goal == "best"), 8),
        check_number("--gap", values["gap"], 0),
        check_number("--cost", values["cost"], 0),
    )


def _world(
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
) -> World:
    given = dict(locals())
    rounds = check_whole("--rounds", rounds, 1 + (goal == "decay"), limits.STEPS // 2)
    trial = trial_of(goal, rounds, given)
    curve = trial.curves(rounds)[0]
    lacking = {
        "effect": not curve.any(),
        "decay": trial.lasting >= trial.effect,
        "best": not trial.gap,
    }
    if lacking[goal]:
        fix = {
            "effect": "an --effect",
            "decay": "a --lasting below the --effect",
            "best": "a --gap",
        }
        raise InputError(f"Under these assumptions there is nothing to find. Give {fix[goal]}.")
    course = f"falls toward {number(trial.lasting)} with a half-life of {trial.half_life:g} rounds"
    course = (
        "stays so"
        if trial.lasting == trial.effect
        else course.replace("falls", "falls" if trial.lasting < trial.effect else "rises")
    )
    assumptions = [
        f"A nudge adds {number(trial.effect)} at first, and {course}."
        + f" Of {trial.arms} types, the others add {number(trial.gap)} less." * (trial.arms > 1),
        f"An outcome's noise has a standard deviation of {number(trial.noise)}. People differ by "
        f"{number(trial.spread)} in their effects, and as much in their baselines.",
        f"At each of {trial.per_round:,} decisions a round, a person gets a nudge with chance "
        f"{trial.probability:g}, or else none. No nudge is replaced, and nobody drops out.",
        f"For the loss, a new nudge costs {number(trial.cost)}.",
    ]
    return World(
        functools.partial(_run, goal, trial), rounds, 1_000_000, trial._asdict(), assumptions
    )


def _further(fit: Fit, goal: str) -> Further:
    settings = fit.settings
    if goal == "effect" and not settings["anchored"]:
        raise InputError(
            "This pilot has no control group, so it cannot find an effect. Give another --goal."
        )
    costs = np.array([(settings["cost"] or {}).get(arm, 0.0) for arm in fit.arms])
    rules = costs, shortest_cycle(settings), settings["max_life"], settings["control"] is not None
    return further(
        fit, draws_of(planned(fit), "curve"), goal, functools.partial(judge, *rules), False
    )


PILOTS = Pilots(
    {"effect": "finding the effect", "decay": "finding decay", "best": "choosing the best type"},
    _world,
    _further,
    unit="a person and round",
)
