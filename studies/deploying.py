"""What `next` earns beside the advice, and what a floor costs."""

from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import bayesbandit
from studies.evidence import Figure, Results, kept, table

PILOTS, ROUNDS = 12, 150  # for each generator, and after each pilot
GENERATORS = {"exponential": {}, "logit": {}, "features": {"arms": 5}, "edtech": {"noise": 0.3}}


def _after_a_pilot(generator: str, length: int, seed: int) -> list[float]:
    """The true reward a round of `next` and of the advice, the rounds for which each keeps a
    nudge, and the fit's chance for its best type."""
    log, truth = bayesbandit.nudging.simulate(
        generator=generator, rounds=length, seed=seed, **GENERATORS[generator]
    )
    curves = truth.pivot(index="arm", columns="step", values="mean")
    costs = truth.groupby("arm")["cost"].first()
    fit = bayesbandit.nudging.fit(log, cost=costs.to_dict())
    ages, earned, nudges = pd.Series(curves.shape[1], curves.index), [], 0
    while True:  # until a cycle ends, so that the last cost is spread like the others
        [row] = bayesbandit.next_round(
            fit, ages, seed=1000 * seed + len(earned)
        ).decisions.itertuples()
        new = row.action == "replace"
        if new and len(earned) >= ROUNDS:
            break
        earned.append(curves.loc[row.arm, row.age] - new * costs[row.arm])
        ages[row.arm], nudges = row.age, nudges + new
        ages += 1
    best = fit.summary.loc[fit.summary["index"].idxmax()]
    advised = (curves.loc[best["arm"]].iloc[: best["cycle"]].sum() - costs[best["arm"]]) / best[
        "cycle"
    ]
    return [np.mean(earned), advised, len(earned) / nudges, best["cycle"], best["prob_best"]]


def _pilots(length: int) -> list[list[float]]:
    return [
        _after_a_pilot(generator, length, PILOTS * number + seed)
        for number, generator in enumerate(GENERATORS)
        for seed in range(PILOTS)
    ]


def against_the_advice(folder: Path) -> str:
    rows = []
    for length in (150, 600):
        earned, advised, *rest = kept(folder / f"next-{length}.npy", partial(_pilots, length)).T
        share = Figure(earned).over(Figure(advised))
        rows.append([length, share, *(f"{each.mean():.2g}" for each in rest)])
    header = ["pilot's rounds", "`next`'s share of the advice's reward", "its cycle"]
    return table([*header, "the advice's cycle", "chance of the best type"], rows)


def floors(r: Results) -> str:
    rows, chances = [], (0.005, 0.02, 0.05)
    for family in ("nudging", "recharging", "restless"):
        study = f"floor-{family}"
        free, random = r.one(study, "thompson", "reward", floor=0), r.one(study, "random", "reward")
        lead = free.less(random)
        lost = [free.values - r.one(study, "thompson", "reward", floor=p).values for p in chances]
        rows.append([family, *(Figure(each).over(lead) for each in lost)])
    return table(["share of the lead lost", *(f"floor {p}" for p in chances)], rows)
