"""One round for many people: a learner's pool of draws, their decisions, and those as a table."""

from typing import Any

import jax
import numpy as np
import pandas as pd

from bayesbandit.core import draws
from bayesbandit.core.compiling import hasty
from bayesbandit.core.errors import InputError
from bayesbandit.core.threads import MODELS
from bayesbandit.curves.learning import crowd
from bayesbandit.curves.learning.estimators import Posterior
from bayesbandit.curves.learning.rewards import Rewards, no_scatter, weigh_by_arm
from bayesbandit.decisions.family import Everyone
from bayesbandit.decisions.forgetting import faded
from bayesbandit.decisions.registry import Contender, Recipe, fitted

_POOL, _NUMBERS = (128, 2_048), 2_000_000  # draws: the fewest, the most, and the numbers in all


def check_learner(contender: Contender) -> None:
    recipe = contender.recipe
    if recipe.own or recipe.name not in ("thompson", "current-plan"):
        raise InputError(
            f"{recipe.name!r} decides for one stream. For batches, use 'thompson' or "
            "'current-plan'."
        )
    if dict(recipe.fixed).get("planner", "index") != "index":
        raise InputError("Batches are planned by the index. Leave out the setting planner.")


def _draw(
    crowds: crowd.Crowds,
    recipe: Recipe,
    count: int,
    known: Any,
    state: Any,
    round: Any,
    seed: Any,
    kept: Any,
) -> tuple[Posterior, Any, Any]:
    settings = {"refresh": None} | dict(recipe.fixed)
    anchored, key = settings.get("decay") == "known", draws.root(seed)
    with MODELS:
        belief, tally = crowds.belief(known, settings)
        if state is None:
            rewards = Rewards(tally, no_scatter(known.arms))
            state = Posterior(rewards, belief.init(weigh_by_arm(known, rewards, anchored), key))
        state = state if kept is None else faded(state, kept)
        evidence = weigh_by_arm(known, state.rewards, anchored)
        updated, mean, drawn = belief.sample(state.belief, evidence, round, key, count)
    return Posterior(state.rewards, updated), mean, drawn


def draw_pool(
    crowds: crowd.Crowds,
    contender: Contender,
    known: Any,
    state: Any,
    rounds: tuple[int, int],
    seed: int,
    most: int = _POOL[1],
) -> tuple[Any, crowd.Pool]:
    """With the posterior's next state. Of `rounds`, the first is the last decision's."""
    recipe, numbers, _ = contender
    if recipe.name == "current-plan":
        mean = np.asarray(fitted(known).mean)
        return state, crowd.Pool(mean, mean[None], 0.0)
    steps = (known.fitted.mean if state is None else state.rewards.tally.count).size
    count, (last, now) = int(np.clip(_NUMBERS // steps, _POOL[0], most)), rounds
    kept = 0.5 ** ((now - last) / numbers["half_life"]) if "half_life" in numbers else None
    with recipe.answerable():
        state, *found = hasty(_draw, 3)(
            crowds, recipe, count, known, state, np.int64(now), seed, kept
        )
    mean, drawn = jax.device_get(found)
    temperature = numbers.get("temperature", 1.0 if known.fitted is None else crowds.temperature)
    return state, crowd.Pool(mean, mean + temperature * (drawn - mean), temperature)


def as_table(
    crowds: crowd.Crowds, today: Everyone, found: crowd.Chosen, rows: np.ndarray
) -> pd.DataFrame:
    """Of the options marked in `rows`. Names are categories, which millions of rows share."""
    at = np.flatnonzero(rows)
    person, option = np.divmod(at, rows.shape[1])
    table = {
        "unit": pd.Categorical.from_codes(
            person, pd.Index(today.crowd.people.names), validate=False
        ),
        "arm": pd.Categorical.from_codes(option % today.known.arms, pd.Index(today.arms)),
    }
    if actions := crowds.actions(today.known):
        table["action"] = pd.Categorical(actions)[option]
    for name, values in found.columns.items():
        table[name] = values = values.ravel()[at]
        if values.dtype.kind == "i":
            table[name] = (
                pd.arrays.IntegerArray(values, values < 0) if values.min(initial=0) < 0 else values
            )
    return pd.DataFrame(table | {"propensity": found.chances.ravel()[at]}, copy=False)


def as_decisions(crowds: crowd.Crowds, today: Everyone, found: crowd.Chosen) -> pd.DataFrame:
    table = as_table(crowds, today, found, found.chosen)
    for name in table.select_dtypes("category"):
        table[name] = table[name].cat.categories.take(table[name].cat.codes)
    return table


def remarks(found: crowd.Chosen, slots: int, floor: float) -> list[str]:
    notes, options = [], found.eligible.sum(1)
    if barred := int((options == 0).sum()):
        notes.append(f"{barred:,} people have nothing available, and get no row.")
    if fewer := int((found.chosen.sum(1) < np.minimum(slots, options)).sum()):
        notes.append(
            f"For {fewer:,} people some slots stay empty: any other item would pay nothing, or is "
            "worth more rested."
        )
    if found.short:
        notes.append(
            f"A floor of {floor:g} is too high for the options of {found.short:,} people, whose "
            "every choice is already at random."
        )
    return notes
