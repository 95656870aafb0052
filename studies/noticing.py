"""How often `fit nudging` says that the effect depends on recent sends, with and without cause."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayesbandit.nudging import fitting
from bayesbandit.nudging.recent_sends import dependence_on_recent_sends
from studies import untidy
from studies.evidence import kept, table
from studies.tiring import TIRELESS, WORLDS, Falling, World

Maker = Callable[[np.random.Generator], tuple[pd.DataFrame, dict[str, Any]]]


def named(world: World) -> Maker:
    return lambda rng: (world.log(rng), {"control": "none"})


def unweighted(world: World) -> Maker:
    return lambda rng: (world.log(rng).drop(columns="propensity"), {"control": "none"})


def unnamed(world: World) -> Maker:
    return lambda rng: (world.log(rng), {})


def sends_only(world: World) -> Maker:
    return lambda rng: (world.log(rng).query("arm != 'none'").drop(columns="propensity"), {})


def decaying(pilot: Callable[..., untidy.Pilot]) -> Maker:
    def make(rng: np.random.Generator) -> tuple[pd.DataFrame, dict[str, Any]]:
        log, flags, _ = pilot(rng, untidy.decaying)
        return (log if "time" in log else log.assign(time=log["age"])), flags

    return make


_WEARING = replace(TIRELESS, effect_left_by_day=Falling(0.1))
WITHOUT: dict[str, Maker] = {
    "a steady effect": named(TIRELESS),
    "150 people": named(replace(TIRELESS, people=150)),
    "12 people": named(replace(TIRELESS, people=12)),
    "rare outcomes": named(replace(TIRELESS, base=0.002, effects=(("tip", 0.004),))),
    "decay with age": decaying(untidy.strong_effect),
    "decay, and people who differ in it": decaying(untidy.people_differ),
    "decay, new texts, and segments with their own rates": decaying(untidy.segments),
    "decay, and the keen are sent more": unweighted(replace(_WEARING, targeted=True)),
    "decay, and fixed cadences": unweighted(replace(_WEARING, cadences=(1, 2, 4, 7))),
    "decay, and no sends at weekends": named(replace(_WEARING, sends_at_weekends=False)),
    "sends follow mood and outcomes": named(replace(TIRELESS, reactive=True, mood=0.8)),
    "the same, with no propensities": unweighted(replace(TIRELESS, reactive=True, mood=0.8)),
    "decay, and no --control": unnamed(replace(_WEARING, targeted=True)),
    "decay, and only the sends logged": sends_only(replace(_WEARING, targeted=True)),
}
WITH: dict[str, Maker] = {
    **{
        name: named(WORLDS[name])
        for name in (
            *("default", "window", "long memory", "cliff", "rare", "continuous", "small"),
            *("targeted", "reactive", "fixed cadences"),
        )
    },
    "no --control": unnamed(World()),
    "only the sends logged": sends_only(World()),
}


def finding(make: Maker, seed: int) -> str:
    """Say whether the check finds that recent sends do harm, that they help, or nothing."""
    log, flags = make(np.random.default_rng(seed))
    reading = fitting.read(log, fitting.DEFAULTS.with_keywords(flags))
    dependence = dependence_on_recent_sends(reading.log)
    return "nothing" if dependence is None else "harm" if dependence.harms else "help"


def notices(folder: Path, without: int = 40, with_fatigue: int = 10) -> str:
    """Count the findings in so many logs of each kind."""
    rows = []
    for fatigue, makers, logs in (("no", WITHOUT, without), ("yes", WITH, with_fatigue)):
        for name, make in makers.items():
            path = folder / f"noticing-{fatigue}-{name}-{logs}.npy"
            findings = kept(path, lambda m=make, n=logs: [finding(m, seed) for seed in range(n)])
            counts = [f"{(findings == each).sum()} of {logs}" for each in ("harm", "help")]
            rows.append([fatigue, name, *counts])
    return table(["fatigue", "log", "`unclear`, for fatigue", "a caution that sends help"], rows)
