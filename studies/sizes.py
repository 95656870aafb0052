"""Whole pilots of the size that `size` recommends, row by row, run through the real fit."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import bayesbandit
from bayesbandit.fatigue import pilots as fatigue
from bayesbandit.fatigue.problem import SEND_CHANCES, random_sends
from bayesbandit.models.dose import at_dose
from bayesbandit.nudging import pilots as nudging
from bayesbandit.recharging import pilots as recharging
from bayesbandit.restless import pilots as restless
from bayesbandit.restless.random_calls import call_at_random
from studies.evidence import Figure, kept, table
from studies.yardstick import tally

PILOTS = 50
CASES: list[tuple[str, str, dict[str, Any]]] = [
    ("nudging", "effect", {"effect": 0.2, "half_life": 10}),
    ("nudging", "decay", {"effect": 0.4, "half_life": 7}),
    ("nudging", "decay", {"effect": 0.05}),
    ("nudging", "decay", {"effect": 0.2, "lasting": 0.1}),
    ("nudging", "decay", {"effect": 0.2, "lasting": 0.15}),
    ("nudging", "best", {"effect": 0.2, "arms": 3}),
    ("recharging", "decay", {}),
    ("recharging", "decay", {"effect": 0.05}),
    ("recharging", "best", {}),
    ("restless", "effect", {}),
    ("restless", "best", {"spread": 0.07}),
]
FATIGUE_CASES = [("fatigue", goal, {"effect": 0.5}) for goal in ("best", "decay")]
FATIGUE_PILOTS = range(100, 120)  # fewer, as its fits are slower
Rng = np.random.Generator


def nudging_log(trial: nudging.Trial, people: int, rounds: int, rng: Rng) -> pd.DataFrame:
    """The control group is the arm -1."""
    unit, age, _ = np.indices((people, rounds, trial.per_round)).reshape(3, -1)
    sent = rng.random(len(unit)) < trial.probability
    arm = np.where(sent, rng.integers(trial.arms, size=len(unit)), -1)
    level, response = rng.normal(0, trial.spread, (2, people))[:, unit]
    reward = rng.normal(level + sent * (trial.curves(rounds)[arm, age] + response), trial.noise)
    return pd.DataFrame({"unit": unit, "time": age, "age": age, "arm": arm, "reward": reward})


def recharging_log(trial: recharging.Trial, people: int, rounds: int, rng: Rng) -> pd.DataFrame:
    """First plays are left out, as they have no delay."""
    shown = rng.random((people, rounds, trial.arms)).argsort(-1) < trial.per_round
    unit, arm, time = np.nonzero(shown.swapaxes(1, 2))
    again = np.flatnonzero((np.diff(unit) == 0) & (np.diff(arm) == 0)) + 1
    delay = (time[again] - time[again - 1]).clip(max=len(trial.recovered))
    unit, arm, time = unit[again], arm[again], time[again]
    level, response = rng.normal(0, trial.spread, (2, people))[:, unit]
    mean = trial.curves[arm, delay - 1] + level + response * trial.recovered[delay - 1]
    reward = rng.normal(mean, trial.noise)
    return pd.DataFrame({"unit": unit, "time": time, "arm": arm, "delay": delay, "reward": reward})


def _nudging_reaches(goal: str, trial: nudging.Trial, people: int, rounds: int, rng: Rng) -> bool:
    log = nudging_log(trial, people, rounds, rng)
    fit = bayesbandit.nudging.fit(log, control="-1", cost=trial.cost)
    if goal == "effect":
        average = fit.direct.set_index(["arm", "term"]).loc[("0", "average")]
        return average["estimate"] > 1.96 * average["se"]
    if goal == "decay":
        return fit.change_detected and "decay" in " ".join(fit.details)
    return fit.plan["arm"] == "0"


def _recharging_reaches(
    goal: str, trial: recharging.Trial, people: int, rounds: int, rng: Rng
) -> bool:
    fit = bayesbandit.recharging.fit(recharging_log(trial, people, rounds, rng))
    if goal == "decay":
        return fit.change_detected
    return fit.curves.groupby("arm")["mean"].last().idxmax() == "0"


def _restless_reaches(goal: str, trial: restless.Trial, people: int, rounds: int, rng: Rng) -> bool:
    truth, start = trial.transitions(people, rng), rng.integers(2, size=people)
    states, actions = call_at_random(truth, start, rounds, trial.calls(people), rng)
    time, arm = np.indices(actions.shape)
    log = {"time": time, "arm": arm, "state": states[:-1], "action": actions}
    log["next_state"] = states[1:]
    fit = bayesbandit.restless.fit({name: column.ravel() for name, column in log.items()})
    if goal == "effect":
        return fit.effect_detected
    gains = truth[:, 0, 1, 1] - truth[:, 0, 0, 1]  # the same in both states
    listed = fit.summary["arm"][fit.summary["listed"]].astype(int)
    return gains[listed].mean() > gains.mean()


def _fatigue_reaches(goal: str, trial: fatigue.Trial, people: int, rounds: int, rng: Rng) -> bool:
    """There is one type of message, which costs nothing, and nobody leaves."""
    chance, effect = rng.choice(SEND_CHANCES, (people, 1)), trial.curves[0, 0] - trial.baseline
    option, dose = random_sends(chance, rounds, 1, trial.half_life, rng)
    level, response = rng.normal(0, trial.spread, (2, people, 1))
    added = (option == 0) * at_dose(effect, dose) * (1 + response / trial.effect)
    unit, time = np.indices(dose.shape)
    log = {"unit": unit, "time": time, "arm": np.array(["send", "none"])[option]}
    log["reward"] = rng.normal(trial.baseline + level + added, trial.noise)
    log["propensity"] = np.where(option == 0, chance, 1 - chance)
    fit = bayesbandit.fatigue.fit({name: x.ravel() for name, x in log.items()}, control="none")
    if goal == "decay":
        return fit.change_detected

    def gain(every: int) -> float:
        kept = 0.5 ** (every / trial.half_life)
        before = kept * (0.5 ** (-1 / trial.half_life) - 1) / (1 - kept)  # a send's dose, at length
        return at_dose(effect, before * (1 - kept ** np.arange(-(-rounds // every)))).sum()

    best = max(map(gain, range(1, rounds + 1)))
    return fit.plan["every"] is not None and gain(fit.plan["every"]) >= 0.9 * best


_FAMILIES: dict[str, Any] = {
    "nudging": (nudging.Trial, _nudging_reaches),
    "recharging": (recharging.Trial, _recharging_reaches),
    "restless": (restless.Trial, _restless_reaches),
    "fatigue": (fatigue.Trial, _fatigue_reaches),
}


def _runs(family: str, goal: str, given: dict[str, Any], pilots: range) -> list[list[float]]:
    sizing = bayesbandit.size(family, goal=goal, **given)
    people, rounds, power, _ = sizing.recommended.values()
    record, reaches = _FAMILIES[family]
    trial = record(*map(sizing.settings.get, record._fields))
    return [
        [people, power, reaches(goal, trial, people, rounds, np.random.default_rng([4000, pilot]))]
        for pilot in pilots
    ]


def recommended(folder: Path, cases: list = CASES, pilots: range = range(PILOTS)) -> str:
    rows, gaps = [], []
    for family, goal, given in cases:
        flags = " ".join(f"--{name.replace('_', '-')} {value}" for name, value in given.items())
        path = folder / f"size {family} {goal} {flags}.npy"
        people, power, reached = kept(path, partial(_runs, family, goal, given, pilots)).T
        stated = [f"{people[0]:,.0f}", f"{power[0]:.2f}"]
        rows.append([family, goal, f"`{flags}`" if flags else "", *stated, Figure(reached)])
        gaps.append(Figure((reached - power) * np.copysign(1, (reached - power).mean())))
    header = ["family", "goal", "flags", "people", "stated power", "reached"]
    return f"{table(header, rows)}\n\n{tally(gaps, '≤', 0.1, 'the gap between the two')}"
