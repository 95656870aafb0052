"""From posterior draws to this round's decision, with the propensity of each choice."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesbandit.core import limits
from bayesbandit.core.errors import InputError, check_whole
from bayesbandit.inference.fit import Fit
from bayesbandit.tables.writing import plain


@dataclasses.dataclass(frozen=True, eq=False)
class NextRound:
    """What to do now. A propensity is the chance that the policy makes that choice."""

    decisions: pd.DataFrame  # the chosen rows of `candidates`
    candidates: pd.DataFrame  # everything that could have been chosen
    warnings: list[str]

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
        return plain({"decisions": self.decisions, "warnings": self.warnings})


def conclude(candidates: pd.DataFrame, order: str, warnings: list[str]) -> NextRound:
    chosen = candidates[candidates["chosen"]].drop(columns="chosen")
    chosen = chosen.sort_values(order, ascending=False, kind="stable", ignore_index=True)
    return NextRound(chosen, candidates.reset_index(drop=True), warnings)


class Policy(NamedTuple):
    temperature: float  # 0 is the posterior mean
    rng: np.random.Generator  # picks the draw to act on

    def temper(self, draws: np.ndarray, mean: np.ndarray) -> np.ndarray:
        return mean + self.temperature * (draws - mean)

    def outlooks(self, draws: np.ndarray) -> np.ndarray:
        """The draws that it may act on: all of them, tempered, or the mean alone."""
        return self.temper(draws, draws.mean(0))[: len(draws) if self.temperature else 1]

    def choose(self, scores: np.ndarray, budget: int) -> dict[str, np.ndarray]:
        """From scores [draw, option], the columns `propensity` and `chosen`."""
        chosen = top_mask(scores, budget, np.random.default_rng(0))
        return {"propensity": chosen.mean(0), "chosen": self.rng.choice(chosen)}


def top_mask(scores: np.ndarray, budget: int, rng: np.random.Generator) -> np.ndarray:
    """The `budget` highest scores of each row, ties at random. Minus infinity is never chosen."""
    arms = scores.shape[1]
    allowed = scores > -np.inf
    if budget >= arms:
        return allowed
    cut = np.partition(scores, arms - budget, axis=1)[:, [arms - budget]]
    chosen = (scores >= cut) & allowed
    for row in np.flatnonzero(chosen.sum(1) > budget):
        tied = np.flatnonzero(scores[row] == cut[row])
        chosen[row, rng.choice(tied, chosen[row].sum() - budget, replace=False)] = False
    return chosen


def check_budget(budget: Any) -> int:
    return check_whole("--budget", budget, 1, limits.ARMS)


def default_budget(given: int | None, usual: float | None) -> tuple[int, list[str]]:
    """The budget, and a line of advice if it had to be assumed."""
    if given is not None:
        return check_budget(given), []
    budget = max(1, round(usual or 1))
    source = "as in the log's average round" if usual else "for want of another"
    return budget, [f"The budget is taken to be {budget:,}, {source}. Set it with --budget."]


def budget_of(fit: Fit | None, given: int | None) -> int:
    if given is None and fit is None:
        raise InputError("Say how many arms may be chosen in a round, with budget=.")
    return check_budget(fit.settings["budget"] if fit and given is None else given)
