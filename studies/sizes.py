"""Pilots of the size that `size` recommends, run through the real fit."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import bayesbandit
from bayesbandit.nudging import pilots as nudging
from bayesbandit.recharging import pilots as recharging
from bayesbandit.restless import pilots as restless
from studies.evidence import Figure, kept, table
from studies.yardstick import tally

PILOTS = 50
CASES: list[tuple[str, str, dict[str, Any]]] = [
    ("nudging", "effect", {"effect": 0.2, "half_life": 10}),
    ("nudging", "decay", {"effect": 0.4, "half_life": 7}),
    ("nudging", "best", {"effect": 0.2, "arms": 3}),
    ("recharging", "decay", {}),
    ("restless", "effect", {}),
    ("restless", "best", {"spread": 0.07}),
]


def _nudged(goal: str, settings: dict[str, Any], design: tuple[int, int], rng: Any) -> bool:
    trial = nudging.Trial(*map(settings.get, nudging.Trial._fields))
    log = trial.rows(*design, rng).eval("time = age")
    fit = bayesbandit.nudging.fit(log, control="-1", cost=trial.cost)
    average = fit.direct.set_index(["arm", "term"]).loc[("0", "average")]
    falls = fit.change_detected and "decay" in " ".join(fit.advice)
    return {
        "effect": average["estimate"] > 1.96 * average["se"],
        "decay": falls,
        "best": fit.plan["arm"] == "0",
    }[goal]


def _rested(goal: str, settings: dict[str, Any], design: tuple[int, int], rng: Any) -> bool:
    trial = recharging.Trial(*map(settings.get, recharging.Trial._fields))
    return bayesbandit.recharging.fit(trial.rows(*design, rng)).change_detected


def _called(goal: str, settings: dict[str, Any], design: tuple[int, int], rng: Any) -> bool:
    trial, (people, rounds) = restless.Trial(*map(settings.get, restless.Trial._fields)), design
    truth = trial.transitions(people, rng)
    moves = restless.visit(truth, rng.integers(2, size=people), rounds, trial.probability, rng)
    columns = *np.indices((rounds, people)), *moves
    log = pd.DataFrame(
        dict(
            zip(
                ("time", "arm", "state", "action", "next_state"),
                map(np.ravel, columns),
                strict=True,
            )
        )
    )
    fit, gains = bayesbandit.restless.fit(log), truth[:, 0, 1, 1] - truth[:, 0, 0, 1]
    listed = fit.summary["arm"][fit.summary["listed"]].astype(int)
    return fit.effect_detected if goal == "effect" else gains[listed].mean() > gains.mean()


def _runs(family: str, goal: str, given: dict[str, Any]) -> list[list[float]]:
    found, rng = bayesbandit.size(family, goal=goal, **given), np.random.default_rng(4000)
    people, rounds, power, _ = found.recommended.values()
    run = {"nudging": _nudged, "recharging": _rested, "restless": _called}[family]
    return [
        [people, power, run(goal, found.settings, (people, rounds), rng)] for _ in range(PILOTS)
    ]


def recommended(folder: Path) -> str:
    rows, gaps = [], []
    for family, goal, given in CASES:
        people, power, reached = kept(
            folder / f"size-{family}-{goal}.npy", partial(_runs, family, goal, given)
        ).T
        rows.append([family, goal, f"{people[0]:,.0f}", f"{power[0]:.2f}", Figure(reached)])
        gaps.append(Figure((reached - power) * np.copysign(1, (reached - power).mean())))
    header = ["family", "goal", "people", "stated power", "reached"]
    return f"{table(header, rows)}\n\n{tally(gaps, '≤', 0.1, 'the gap between the two')}"
