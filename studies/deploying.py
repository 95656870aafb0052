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
    nudge, the fit's chance for its best type, and whether it advises never to replace."""
    log, truth = bayesbandit.nudging.simulate(
        generator=generator, rounds=length, seed=seed, **GENERATORS[generator]
    )
    curves = truth.pivot(index="arm", columns="step", values="mean")
    costs = truth.groupby("arm")["cost"].first()
    fit = bayesbandit.nudging.fit(log, cost=costs.to_dict())
    ages, played = pd.Series(np.nan, curves.index), []
    for now in range(ROUNDS):
        [row] = bayesbandit.next_round(fit, ages, seed=1000 * seed + now).decisions.itertuples()
        played.append((row.arm, row.age))
        ages[row.arm] = row.age
        ages += 1
    arm, cycle = fit.plan["arm"], fit.plan["cycle"] if fit.plan["replace"] else ROUNDS
    plays = played, [(arm, now % cycle) for now in range(ROUNDS)]

    def earned(arm: str, age: int) -> float:
        return curves.loc[arm, min(age, curves.columns[-1])] - (age == 0) * costs[arm]

    return [
        *(np.mean([earned(*play) for play in each]) for each in plays),
        *(ROUNDS / sum(age == 0 for _, age in each) for each in plays),
        fit.summary.set_index("arm").loc[arm, "prob_best"],
        not fit.plan["replace"],
    ]


def _pilots(length: int) -> list[list[float]]:
    return [
        _after_a_pilot(generator, length, PILOTS * number + seed)
        for number, generator in enumerate(GENERATORS)
        for seed in range(PILOTS)
    ]


def against_the_advice(folder: Path) -> str:
    rows = []
    for length in (150, 600):
        found = kept(folder / f"next-{length}.npy", partial(_pilots, length)).T
        share = Figure(found[0]).over(Figure(found[1]))
        cycles, shares = np.median(found[2:4], 1), found[4:].mean(1)
        rows.append([length, share, *(f"{x:.3g}" for x in cycles), *(f"{x:.2f}" for x in shares)])
    header = ["pilot's rounds", "`next`'s share of the advice's reward", "its median cycle"]
    return table([*header, "the advice's", "chance of the best type", "never replace"], rows)


def floors(r: Results) -> str:
    rows, chances = [], (0.005, 0.02, 0.05)
    for family in ("nudging", "recharging", "restless"):
        study = f"floor-{family}"
        free, random = r.one(study, "thompson", "reward", floor=0), r.one(study, "random", "reward")
        lead = free.less(random)
        lost = [free.values - r.one(study, "thompson", "reward", floor=p).values for p in chances]
        rows.append([family, *(Figure(each).over(lead) for each in lost)])
    return table(["share of the lead lost", *(f"floor {p}" for p in chances)], rows)
