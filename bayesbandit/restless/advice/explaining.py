"""Why this person? What the covariates do, and a sentence for each of the first on the list."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesbandit.results.fit import Fit
from bayesbandit.results.intervals import chance, interval, number
from bayesbandit.transitions.moves import MoveLog
from bayesbandit.transitions.posterior import TransitionPosterior

_DRAWS = 250
_ARMS, _CELLS = 40, 5_000  # the most newcomers who stand for all in each draw, and their chances


class _Comparison(NamedTuple):
    covariate: str
    words: str
    features: slice  # the covariate's columns
    value: Any  # of those, standardised
    reference: Any


def _comparisons(scaling: dict[str, Any]) -> Iterator[_Comparison]:
    """Compare a number across one standard deviation, and each level with the first."""
    start = 0
    for recipe in scaling["recipes"]:
        column, levels = recipe["column"], recipe["levels"]
        features = slice(start, start + (1 if levels is None else max(len(levels) - 1, 1)))
        start = features.stop
        centre, spread = (
            np.array(scaling["centre"][features]),
            np.array(scaling["spread"][features]),
        )
        if levels is None and np.isclose(spread[0] ** 2, centre[0] * (1 - centre[0])):  # 0 or 1
            yield _Comparison(
                column, "1 against 0", features, (1 - centre) / spread, -centre / spread
            )
            continue
        if levels is None:
            low, high = (number(centre[0] + half * spread[0]) for half in (-0.5, 0.5))
            yield _Comparison(column, f"{high} against {low}", features, 0.5, -0.5)
            continue
        for level, dummies in zip(levels[1:], np.eye(len(centre)), strict=False):
            value, reference = (dummies - centre) / spread, -centre / spread
            yield _Comparison(column, f"{level} against {levels[0]}", features, value, reference)


def covariate_table(posterior: TransitionPosterior, log: MoveLog, seed: int) -> pd.DataFrame:
    """Compare people who differ in one covariate and are otherwise alike: in their next reward at
    rest, and in what acting adds to it. States weigh as in the log."""
    count = int(np.clip(_CELLS // log.counts[0].size, 2, _ARMS))
    people = log.covariates[np.random.default_rng(seed).integers(len(log.arms), size=count)]
    draws = np.arange(0, posterior.stored, max(posterior.stored // _DRAWS, 1))
    visits = log.visits

    def next_reward(features: slice, value: Any) -> np.ndarray:
        """Draw it [draw, action] with the same random numbers, whatever the value."""
        covariates = people.copy()
        covariates[:, features] = value
        drawn = posterior.of_newcomers(covariates, draws, np.random.default_rng(seed))
        return visits @ (drawn @ log.rewards).mean(1) / visits.sum()

    rows = []
    for covariate, words, features, value, reference in _comparisons(log.scaling):
        rested, acted = (next_reward(features, value) - next_reward(features, reference)).T
        figures = interval(rested).named("baseline") | interval(acted - rested).named("response")
        rows.append({"covariate": covariate, "comparison": words, **figures})
    numbers = [x + end for x in ("baseline", "response") for end in ("", "_lower", "_upper")]
    types = {"covariate": "str", "comparison": "str", **dict.fromkeys(numbers, "float")}
    return pd.DataFrame(rows, columns=list(types)).astype(types)


def listed_in_order(fit: Fit) -> pd.DataFrame:
    """Give the summary's rows that are on the list, with the highest index first."""
    return fit.summary[fit.summary["listed"]].sort_values("index", ascending=False, kind="stable")


def first_on_the_list(fit: Fit, most: int) -> list[str]:
    """Explain each in a sentence. A fit of an older release lacks the figures."""
    if "if_acted" not in fit.summary:
        return []
    rewards, counts = fit.settings["state_reward"], fit.constant_data["count"]
    binary = sorted(rewards.values()) == [0, 1]
    outcome = f"chance of state {list(rewards)[-1]}" if binary else "expected reward"
    words = chance if binary else number
    lines = []
    for row in listed_in_order(fit).head(most).itertuples():
        rested, acted = counts.sel(arm=row.arm).sum(("state", "next_state")).values
        record = f", after {acted:,} of their own moves with it and {rested:,} without"
        lines.append(
            f"{row.arm} is in state {row.state}, and their {outcome} next time is "
            f"{words(row.if_rested)} at rest and {words(row.if_acted)} with the action"
            f"{record if rested or acted else ''}; the chance that acting harms them is "
            f"{chance(row.prob_harm)}, and that they belong on the list {chance(row.prob_top)}."
        )
    return lines
