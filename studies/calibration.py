"""The default restless fit on logs that its model did not generate, and recovery in shuffles."""

import os
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import bayesbandit
from studies import programmes
from studies.evidence import Figure, kept, table

LOGS = 100


def judged(make: Callable, seed: int) -> list[float]:
    """Coverage, the stated and the true gain, whether the interval holds that, and any effect."""
    log, truth, flags = make(np.random.default_rng(seed))
    fit = bayesbandit.restless.fit(log, budget=programmes.BUDGET, **flags)
    rows, rewards = fit.summary, fit.constant_data["reward"].values
    index = bayesbandit.restless.whittle_index(truth, rewards).indices.ravel()
    adds = ((truth[:, :, 1] - truth[:, :, 0]) @ rewards).ravel()
    gain = adds[rows["listed"]].sum() - programmes.BUDGET * adds[rows["current"]].mean()
    return [
        ((rows["index_lower"] <= index) & (index <= rows["index_upper"])).mean(),
        fit.gain["mean"],
        gain,
        fit.gain["lower"] <= gain <= fit.gain["upper"],
        fit.effect_detected,
    ]


def _runs(make: Callable, first: int) -> list[list[float]]:
    return [judged(make, seed) for seed in range(first, first + LOGS)]


def call_lists(folder: Path) -> str:
    rows = []
    for number, (name, make) in enumerate(programmes.PROGRAMMES.items()):
        held, stated, true, gain_held, claimed = kept(
            folder / f"{name}.npy", partial(_runs, make, LOGS * number)
        ).T
        gains = (Figure(each.round(9)) for each in (stated, true))
        rows.append([name, Figure(held), *gains, Figure(gain_held), f"{claimed.mean():.2f}"])
    header = ["log", "coverage of indices", "stated gain", "true gain", "coverage of the gain"]
    return table([*header, "effect claimed"], rows)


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
