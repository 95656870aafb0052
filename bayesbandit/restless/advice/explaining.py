"""Why this person? What the covariates do, and a sentence for each of the first on the list."""

from typing import Any

import numpy as np
import pandas as pd

from bayesbandit.restless.inference.posterior import ArmPosterior
from bayesbandit.results.fit import Fit
from bayesbandit.results.intervals import chance, interval, number

_DRAWS, _ARMS, _CELLS = 250, 40, 5_000  # the newcomers who stand for all in each draw, at most


def _comparisons(scaling: dict[str, Any]) -> list[tuple[str, str, slice, Any, Any]]:
    """List each comparison: its covariate, its words, its features, and their two sets of values,
    standardised."""
    found, at = [], 0
    for recipe in scaling["recipes"]:
        column, levels = recipe["column"], recipe["levels"]
        own = slice(at, at := at + (1 if levels is None else max(len(levels) - 1, 1)))
        centre, spread = (np.array(scaling[name][own]) for name in ("centre", "spread"))
        if levels is None:
            low, high = (number(centre[0] + half * spread[0]) for half in (-0.5, 0.5))
            found.append((column, f"{high} against {low}", own, 0.5, -0.5))
        for level, marks in zip((levels or ())[1:], np.eye(len(centre)), strict=False):
            pair = (marks - centre) / spread, -centre / spread
            found.append((column, f"{level} against {levels[0]}", own, *pair))
    return found


def covariate_table(
    posterior: ArmPosterior, scaling: dict[str, Any], visits: np.ndarray, seed: int
) -> pd.DataFrame:
    """Compare people who differ in one covariate and are otherwise alike: in their next reward at
    rest, and in what acting adds to it. `visits` weighs the states."""
    rows, count = [], int(np.clip(_CELLS // posterior.counts[0].size, 2, _ARMS))
    people = posterior.design[
        np.random.default_rng(seed).integers(posterior.fitted, size=count), 1:
    ]
    draws = np.arange(0, posterior.stored, max(posterior.stored // _DRAWS, 1))
    for column, words, features, *values in _comparisons(scaling):
        rewards = []
        for value in values:
            people_with = people.copy()
            people_with[:, features] = value
            # The same random numbers serve both, so that only the covariate differs.
            drawn = posterior.of_newcomers(people_with, draws, np.random.default_rng(seed))
            rewards.append(visits @ (drawn @ posterior.rewards).mean(1) / visits.sum())
        rested, acted = (rewards[0] - rewards[1]).T
        figures = interval(rested).named("baseline") | interval(acted - rested).named("response")
        rows.append({"covariate": column, "comparison": words, **figures})
    numbers = [x + end for x in ("baseline", "response") for end in ("", "_lower", "_upper")]
    types = {"covariate": "str", "comparison": "str", **dict.fromkeys(numbers, "float")}
    return pd.DataFrame(rows, columns=list(types)).astype(types)


def first_on_the_list(fit: Fit, most: int) -> list[str]:
    """Explain each in a sentence. A fit of an older release lacks the figures."""
    if "if_acted" not in fit.summary:
        return []
    listed = fit.summary.query("listed").sort_values("index", ascending=False, kind="stable")
    worth, counts, lines = fit.settings["state_reward"], fit.constant_data["count"], []
    plain = sorted(worth.values()) == [0, 1]
    outcome = f"chance of state {list(worth)[-1]}" if plain else "expected reward"
    words = chance if plain else number
    for row in listed.head(most).itertuples():
        rested, acted = counts.sel(arm=row.arm).sum(("state", "next_state")).values
        record = f", after {acted:,} of their own moves with it and {rested:,} without"
        lines.append(
            f"{row.arm} is in state {row.state}, and their {outcome} next time is "
            f"{words(row.if_rested)} at rest and {words(row.if_acted)} with the action"
            f"{record * bool(rested + acted)}; the chance that acting harms them is "
            f"{chance(row.prob_harm)}, and that they belong on the list {chance(row.prob_top)}."
        )
    return lines
