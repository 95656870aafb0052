"""Loading what was saved, and the next decision from a fit."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayesbandit.core.errors import InputError, announced, check_choice, check_number, check_seed
from bayesbandit.core.files import PathLike
from bayesbandit.evaluation import comparison
from bayesbandit.evaluation.registry import FAMILIES, check_keywords
from bayesbandit.inference import storage
from bayesbandit.inference.decisions import NextRound, Policy
from bayesbandit.inference.fit import Fit, as_fit, restore_fit
from bayesbandit.live.agent import Agent


def load(path: PathLike) -> Any:
    """A saved `Fit`, `Agent` or `Comparison`, or the folder of a study. Loading runs no code.

    An agent that uses your own learner or prior needs it again: use `Agent.load`.
    """
    if os.path.isdir(path):
        if not os.path.exists(os.path.join(path, comparison.FILE)):
            raise InputError(
                f"{path} holds no finished study. Run compare with --out {path} first."
            )
        path = os.path.join(path, comparison.FILE)
    saved = storage.read(path, "fit", "agent", "comparison")
    if saved.kind == "agent":
        return Agent.load(path)
    with storage.intact(path):
        return restore_fit(saved) if saved.kind == "fit" else comparison.restore_comparison(saved)


def next_round(
    fit: Fit | PathLike,
    current: Any = None,
    *,
    budget: int | None = None,
    cost: Any = None,
    policy: str = "thompson",
    temperature: float | None = None,
    seed: int | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> NextRound:
    """What to do now, with the propensity of each choice. These are the flags of `next`.

    `current` gives today's ages, delays or states: a table, its path, or a mapping from arms. The
    "thompson" policy acts on one posterior draw, exact unless `temperature` scales it; "mean" acts
    on the mean. Without a seed, each call makes a fresh draw.
    """
    fit = as_fit(fit)
    check_choice("policy", policy, ("thompson", "mean"))
    if policy == "mean" and temperature is not None:
        raise InputError(
            "--temperature scales a draw, and --policy mean makes none. Leave one out."
        )
    heat = (
        float(policy != "mean")
        if temperature is None
        else check_number("--temperature", temperature, 0)
    )
    rule = Policy(heat, np.random.default_rng(None if seed is None else check_seed(seed)))
    options = {
        name: value for name, value in (("budget", budget), ("cost", cost)) if value is not None
    }
    decide = FAMILIES[fit.family].next_round
    check_keywords(decide, options, "option", f" for a {fit.family} fit")
    reading = {"decimal": decimal, "encoding": encoding}
    return announced(decide(fit, _as_table(fit, current), rule, reading, **options))


def _as_table(fit: Fit, current: Any) -> Any:
    """A mapping from arms to states, as `Agent.decide` takes, becomes the table that it means."""
    single = isinstance(current, Mapping) and all(np.ndim(each) == 0 for each in current.values())
    if not (single or isinstance(current, pd.Series)):
        return current
    states = dict(current)
    return {"arm": list(states), FAMILIES[fit.family].state_name: list(states.values())}
