"""Whether the intervals of `trial` hold, with drift, leavers and people who differ."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import bayesbandit
from studies.evidence import Figure, kept, table
from studies.yardstick import tally

TRIALS, FIRST_SEED = 200, 12_000
_LEAVING = 0.005  # the control's chance of leaving after a round


@dataclass(frozen=True)
class Design:
    """People's rates are log-normal with mean 1. They drift down, and dip every seventh round."""

    people: int = 1000
    rounds: int = 28
    share: float = 0.5  # of people who get the new policy
    lift: float = 0.1  # the share by which it raises the outcome of those whom it serves
    leaving: float = 0.0  # what it adds to their chance of leaving
    serves: float = 1.0  # the share of its group that it serves, by priority
    joining: int = 1  # the rounds over which people join
    base: float = 0.3
    spread: float = 0.7
    revenue: bool = False

    def _mean(self, round: np.ndarray) -> np.ndarray:
        return self.base * (1 - 0.4 * round / self.rounds) * np.where(round % 7 == 6, 0.5, 1)

    def log(self, rng: np.random.Generator) -> pd.DataFrame:
        rate = rng.lognormal(-(self.spread**2) / 2, self.spread, self.people)
        new, priority = rng.random(self.people) < self.share, rng.random(self.people)
        served = new & (priority >= np.quantile(priority[new], 1 - self.serves))
        joined = rng.integers(self.joining, size=self.people)
        last = joined + rng.geometric(_LEAVING + served * self.leaving) - 1
        rounds = np.arange(self.rounds)
        unit, time = np.nonzero((rounds >= joined[:, None]) & (rounds <= last[:, None]))
        reward = rng.poisson((rate * (1 + self.lift * served))[unit] * self._mean(time))
        by_person = {
            "policy": np.where(new, "new", "usual"),
            "priority": priority,
            "served": served,
        }
        by_person["before"] = rng.poisson(rate * self.base * self.rounds)
        return pd.DataFrame(
            {"unit": unit, "time": time, "left": time == last[unit]}
            | {name: values[unit] for name, values in by_person.items()}
            | {"reward": reward * (rng.lognormal(-0.5, 1, len(unit)) if self.revenue else 1)}
        )

    @property
    def gain(self) -> float:
        """The new policy's true gain a person."""
        round = np.arange(self.rounds)
        tenure = round - np.arange(self.joining)[:, None]

        def total(lift: float, leaving: float) -> float:
            there = (tenure >= 0) * (1 - leaving) ** tenure.clip(0)
            return (1 + lift) * there.mean(0) @ self._mean(round)

        return self.serves * (total(self.lift, _LEAVING + self.leaving) - total(0, _LEAVING))


_SHORT_LIST = Design(people=2000, serves=0.1, lift=0.5)
KINDS: dict[str, tuple[Design, dict[str, Any]]] = {
    "a gain": (Design(), {}),
    "the same, with a covariate": (Design(), {"covariate": "before"}),
    "no change": (Design(lift=0), {}),
    "more a round, but people leave": (Design(lift=0.15, leaving=0.025), {}),
    "a holdout of a tenth, people joining": (Design(share=0.9, joining=20), {}),
    "the same, with skewed revenue": (Design(share=0.9, joining=20, revenue=True, spread=1), {}),
    "60 people": (Design(people=60), {}),
    "rare outcomes": (Design(base=0.003), {}),
    "a short list": (_SHORT_LIST, {}),
    "the same, with `--priority`": (_SHORT_LIST, {"priority": "priority", "served": "served"}),
}


def _runs(design: Design, flags: dict[str, Any]) -> list[list[float]]:
    runs = []
    for seed in range(FIRST_SEED, FIRST_SEED + TRIALS):
        result = bayesbandit.trial(
            design.log(np.random.default_rng(seed)), control="usual", **flags
        )
        lower, upper = result.policies.loc[0, ["gain_lower", "gain_upper"]]
        verdicts = [result.verdict == each for each in ("act", "hold")]
        runs.append([lower <= design.gain <= upper, upper - lower, *verdicts])
    return runs


def coverage(folder: Path) -> str:
    rows, figures = [], []
    for name, (design, flags) in KINDS.items():
        held, width, act, hold = kept(folder / f"trial-{name}.npy", partial(_runs, design, flags)).T
        figures.append(Figure(held))
        shares = (f"{each.mean():.2f}" for each in (width, act, hold))
        rows.append([name, f"{design.gain + 0.0:.2f}", figures[-1], *shares])
    header = ["trial", "true gain", "interval holds", "its width", "`act`", "`hold`"]
    return f"{table(header, rows)}\n\n{tally(figures, '≥', 0.85)}"
