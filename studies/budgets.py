"""Whether the intervals of a restless fit's `by_budget` hold what each list truly adds."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

from bayesbandit import restless
from studies import programmes
from studies.evidence import Figure, kept, table

LOGS, FIRST_SEED = 2, 13_000
COLUMNS = "gain", "marginal_gain", "lasting_gain"


def held(make: Callable, seed: int) -> list[float]:
    """Give the share of the budgets above 0 at which each column's interval holds the truth."""
    log, truth, flags = make(np.random.default_rng(seed))
    fit = restless.fit(log, budget=programmes.BUDGET, **flags)
    rewards, people, rows = fit.constant_data["reward"].values, fit.summary, fit.by_budget[1:]
    callable_now = people["current"] & ~people["state"].isin(fit.settings["absorbing"])
    queue = people[callable_now].sort_values("index", ascending=False).index
    adds = np.append(((truth[:, :, 1] - truth[:, :, 0]) @ rewards).ravel()[queue], 0)
    indices = restless.whittle_index(truth, rewards).indices.ravel()[queue]
    calls = rows["calls"].to_numpy()
    truths = adds.cumsum()[calls - 1], adds[calls], indices.cumsum()[calls - 1]
    return [
        ((rows[f"{name}_lower"] <= true) & (true <= rows[f"{name}_upper"])).mean()
        for name, true in zip(COLUMNS, truths, strict=True)
    ]


def _runs(make: Callable, first_seed: int) -> list[list[float]]:
    return [held(make, first_seed + log) for log in range(LOGS)]


def coverage(folder: Path) -> str:
    runs = [
        kept(folder / f"budget-{name}.npy", partial(_runs, make, FIRST_SEED + LOGS * number))
        for number, (name, make) in enumerate(programmes.PROGRAMMES.items())
    ]
    shares = np.concatenate(runs)
    return table(["logs", *(f"`{x}`" for x in COLUMNS)], [[len(shares), *map(Figure, shares.T)]])
