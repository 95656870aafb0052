"""The default restless fit on logs that its model did not generate, and recovery in shuffles."""

import os
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

import bayesbandit
from studies import programmes
from studies.evidence import Figure, kept, table

LOGS = 40


class Judged(NamedTuple):
    """One fit against its truth. What is `held` lies in its 90% interval."""

    indices_held: float  # as a share
    harmed_held: float  # the same, of the indices below −0.05
    effect_held: bool
    effect_claimed: bool
    stated_gain: float
    true_gain: float
    gain_held: bool
    acts: bool
    time_warned: bool  # that the effect changes with time, which here it never does


def judged(make: Callable, seed: int) -> Judged:
    log, truth, flags = make(np.random.default_rng(seed))
    fit = bayesbandit.restless.fit(log, budget=programmes.BUDGET, **flags)
    rows, rewards = fit.summary, fit.constant_data["reward"].values
    index = bayesbandit.restless.whittle_index(truth, rewards).indices.ravel()
    held = (rows["index_lower"] <= index) & (index <= rows["index_upper"])
    adds = ((truth[:, :, 1] - truth[:, :, 0]) @ rewards).ravel()
    visits = fit.constant_data["count"].sum(("action", "next_state")).values.ravel()
    effect = adds @ visits / visits.sum()
    gain = adds[rows["listed"]].sum() - programmes.BUDGET * adds[rows["current"]].mean()
    harmed = held[index < -0.05]
    return Judged(
        indices_held=held.mean(),
        harmed_held=harmed.mean(),
        effect_held=fit.effect["lower"] <= effect <= fit.effect["upper"],
        effect_claimed=fit.effect_detected,
        stated_gain=fit.gain["mean"],
        true_gain=round(gain, 9),
        gain_held=fit.gain["lower"] <= gain <= fit.gain["upper"],
        acts=fit.verdict == "act",
        time_warned="change with time" in " ".join(fit.warnings),
    )


def _runs(make: Callable, first: int) -> list[Judged]:
    return [judged(make, seed) for seed in range(first, first + LOGS)]


def call_lists(folder: Path) -> str:
    rows, found = [], {}
    for number, (name, make) in enumerate(programmes.PROGRAMMES.items()):
        logs = Judged(*kept(folder / f"{name}.npy", partial(_runs, make, 100 * number)).T)
        figures, found[name] = (logs.indices_held, logs.stated_gain, logs.true_gain), logs
        shares = logs.gain_held, logs.effect_held, logs.effect_claimed
        rows.append([name, *map(Figure, figures), *(f"{np.mean(each):.2f}" for each in shares)])
    header = ["log", "coverage of indices", "stated gain", "true gain", "coverage of the gain"]
    warned = np.concatenate([each.time_warned for each in found.values()])
    return (
        table([*header, "coverage of the effect", "effect claimed"], rows)
        + "\n\nIn *some harmed*, the coverage of the indices that are below −0.05 is "
        f"{Figure(found['some harmed'].harmed_held)}. The effect never changes with time, and "
        f"{warned.sum():.0f} of the {len(warned)} fits warn that it does."
    )


def false_recoveries(folder: Path, shuffles: int = 30) -> str:
    if "BAYESBANDIT_DATA" not in os.environ:
        return "not run: set `BAYESBANDIT_DATA`"
    log, rng = (
        pd.read_csv(Path(os.environ["BAYESBANDIT_DATA"]) / "orange-juice.csv"),
        np.random.default_rng(1),
    )

    def claims() -> bool:
        shuffled = log.assign(lift=log.groupby("brand")["lift"].transform(rng.permutation))
        return bayesbandit.recharging.fit(
            shuffled, arm="brand", time="week", reward="lift", max_delay=8, budget=2
        ).change_detected

    return f"{kept(folder / 'shuffles.npy', lambda: [claims() for _ in range(shuffles)]).sum()} of {shuffles}"
