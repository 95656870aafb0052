"""Who responds: the moderators' slopes, shrunk toward no difference, and the curves by person."""

import dataclasses
import itertools
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg, special

from bayesbandit.inference.sampling import CHAINS, DRAWS
from bayesbandit.models.moderation import LARGEST, SMALLEST, Moderators
from bayesbandit.results.display import Shown, shown
from bayesbandit.results.fit import Fit, draws_of, extended
from bayesbandit.results.intervals import Interval, chance, interval
from bayesbandit.summaries.log import CurveLog
from bayesbandit.summaries.slopes import Slopes, estimate_slopes
from bayesbandit.tables.covariates import Recipe, features_of

_FOUND, _ABSENT = 0.95, 0.5  # posterior chances of any moderation
_RANGE = 40  # the most by which the sizes on the grid may differ


class Moderation(NamedTuple):
    """A fit's, in the features' own units."""

    recipes: list[Recipe]
    slopes: np.ndarray  # [draw, arm, feature, level or tilt]
    centre: np.ndarray  # [arm, feature]
    profile: np.ndarray  # [arm, step]
    bounds: np.ndarray  # [lowest, mean or highest, feature], in the log
    baseline: np.ndarray  # [feature]

    def within(self, traits: np.ndarray) -> np.ndarray:
        """Never beyond the log's, and the average where they are not known."""
        low, mean, high = self.bounds
        return np.where(np.isnan(traits), mean, traits).clip(low, high)

    def shift(self, traits: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """[..., arm, step]: what one person's traits add to the curves, by some `slopes`."""
        both = (slopes * (traits - self.centre)[..., None]).sum(-2)
        return both[..., :1] + both[..., 1:] * self.profile


def moderation_of(fit: Fit) -> Moderation | None:
    if "moderation" not in fit.posterior:
        return None
    arrays = (fit.constant_data[f"moderator_{name}"].values for name in Moderation._fields[2:])
    return Moderation(fit.settings["moderators"], draws_of(fit, "moderation"), *arrays)


def stated(found: Slopes, owner: np.ndarray, size: float, sd: float, anchored: bool) -> Moderators:
    """The model's data. `size` is that of the curves, and `sd` the outcome's."""
    seen, count = np.flatnonzero(np.isfinite(found.covariance.diagonal())), owner.max() + 1
    largest = LARGEST * max(size, sd)
    smallest = max(SMALLEST * size, largest / _RANGE)
    sizes = np.append(
        0, np.geomspace(smallest, largest, 5 if count <= 2 else 3 if count <= 4 else 2)
    )
    estimates, errors = found.estimate.ravel()[seen], found.covariance[np.ix_(seen, seen)]
    return Moderators(estimates, errors, seen, owner, found.moments, sizes, anchored)


def posterior(data: Moderators, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Exact draws [draw, slope] from the model, and each moderator's chance of mattering."""

    def score(state: np.ndarray) -> float:
        loadings = data.loadings(data.sizes[state])[data.seen]
        root = np.linalg.cholesky(data.errors + loadings @ loadings.T)
        misfit = linalg.solve_triangular(root, data.estimates, lower=True)
        beforehand = np.log(data.chances[state]).sum()
        return float(beforehand - misfit @ misfit / 2 - np.log(root.diagonal()).sum())

    states = np.array(list(itertools.product(range(len(data.sizes)), repeat=data.owner.max() + 1)))
    chances, draws = special.softmax(list(map(score, states))), []
    for state, count in zip(states, rng.multinomial(CHAINS * DRAWS, chances), strict=True):
        if count:  # a prior draw, moved by its own misfit to the estimates (Matheron's rule)
            loadings = data.loadings(data.sizes[state])
            drawn = rng.standard_normal((count, loadings.shape[1])) @ loadings.T
            noise = rng.standard_normal((count, len(data.seen))) @ np.linalg.cholesky(data.errors).T
            before = loadings[data.seen] @ loadings.T
            gain = np.linalg.solve(data.errors + before[:, data.seen], before)
            draws.append(drawn + (data.estimates - drawn[:, data.seen] - noise) @ gain)
    return rng.permutation(np.vstack(draws)), chances @ (states > 0)


def _in_words(column: str, chance_of_any: float, rows: pd.DataFrame, subject: str) -> str:
    if chance_of_any < _ABSENT:
        return (
            f"The log shows no moderation by {column}: the chance of any is "
            f"{chance(chance_of_any)}. One that is too small for this log to show is not ruled out."
        )
    if chance_of_any < _FOUND:
        return (
            f"The log shows no clear moderation by {column}: the chance of any is "
            f"{chance(chance_of_any)}. Decisions lean on it only that far."
        )
    top = rows.loc[(rows["slope"].abs() / (rows["slope_upper"] - rows["slope_lower"])).idxmax()]
    slope = Interval(top["slope"], top["slope_lower"], top["slope_upper"])
    if slope.lower <= 0 <= slope.upper:
        return f"{subject} probably depends on {column}, but it is not clear how."
    return (
        f"{subject} depends on {column}. With {top['arm']} it differs by {slope} {top['change']}."
    )


def _changes(recipes: list[Recipe]) -> list[str]:
    """What each feature's slope compares."""
    words = []
    for recipe in recipes:
        levels = recipe["levels"]
        if levels is None:
            words.append(f"for 1 more of {recipe['column']}")
        else:
            words += [f"for {level} against {levels[0]}" for level in levels[1:] or levels]
    return words


def _with_usual(recipe: Recipe, values: np.ndarray) -> Recipe:
    """With a low and a high value."""
    usual = np.quantile(values, [0.1, 0.9], method="nearest")
    return recipe | {"usual": (usual if np.ptp(usual) else np.quantile(values, [0, 1])).tolist()}


def moderated(fit: Fit, log: CurveLog, anchored: bool, subject: str) -> Fit:
    """The fit with the moderators' posterior, table and advice. `subject` is what a curve is."""
    if not log.moderators:
        return fit
    curves, recipes = draws_of(fit, "curve"), log.moderators
    found = estimate_slopes(log, curves.mean(0))
    owner = np.array([at for at, _ in features_of(recipes)])
    # Of the effect, or of the differences between arms and steps, with the doubt about them.
    size = float(np.sqrt(((curves - (0 if anchored else curves.mean())) ** 2).mean()))
    data = stated(found, owner, size, float(log.value.std()), anchored)
    draws, chances = posterior(data, np.random.default_rng([fit.settings["seed"], 3]))
    draws, arms = draws.reshape(-1, *found.estimate.shape) / found.spread[:, None], len(fit.arms)
    columns = [recipe["column"] for recipe in recipes]
    recipes = [_with_usual(each, log.traits[:, owner == at]) for at, each in enumerate(recipes)]
    table = pd.DataFrame(
        {
            "arm": np.repeat(fit.arms, len(owner)),
            "moderator": np.tile(np.array(columns)[owner], arms),
            "change": np.tile(_changes(recipes), arms),
            **interval(draws[..., 0]).columns("slope"),
            "prob_any": np.tile(chances[owner], arms),
        }
    )
    advice = [
        _in_words(column, each, table[table["moderator"] == column], subject)
        for column, each in zip(columns, chances, strict=True)
    ]
    steady = [
        columns[at] for at in np.unique(owner) if not np.ptp(log.traits[:, owner == at], 0).any()
    ]
    warnings = [
        f"The moderator {name!r} never varies, so the log says nothing of it." for name in steady
    ]
    traits, dims = log.traits, ("chain", "draw", "arm", "feature", "term")
    constants = {
        "moderator_centre": (("arm", "feature"), found.centre),
        "moderator_profile": (("arm", "step"), found.profile),
        "moderator_bounds": (("bound", "feature"), [traits.min(0), traits.mean(0), traits.max(0)]),
        "moderator_baseline": ("feature", found.baseline / found.spread),
    }
    fit = dataclasses.replace(
        fit,
        posterior=fit.posterior.assign(
            moderation=(dims, draws.reshape(CHAINS, DRAWS, *draws.shape[1:]))
        ),
        constant_data=fit.constant_data.assign(constants),
    )
    return extended(
        fit,
        advice=advice,
        warnings=warnings,
        assumptions=[
            "A moderator is assumed to be measured before the choice, and a number to act in a "
            "straight line within the log's range."
        ],
        settings={"moderators": recipes},
        tables={"moderation": table},
        findings={"moderation_detected": bool(chances.max() >= _FOUND)},
    )


def typical_people(fit: Fit) -> list[tuple[str, np.ndarray]]:
    """For the advice: who they are and their mean curves. Each differs from the average in one
    moderator that the log shows to matter."""
    found, people = moderation_of(fit), []
    if found is None:
        return []
    owner = np.array([at for at, _ in features_of(found.recipes)])
    mean, slopes = draws_of(fit, "curve").mean(0), found.slopes.mean(0)
    chances = fit.moderation.groupby("moderator")["prob_any"].first()
    for at, recipe in enumerate(found.recipes):
        if chances[recipe["column"]] < _FOUND:
            continue
        if recipe["levels"] is None:
            low, high = recipe["usual"]
            values = {f"{value:.3g}": value for value in (low, high)}
        else:
            values = dict(zip(recipe["levels"], np.eye(len(recipe["levels"]))[:, 1:], strict=True))
        for label, value in values.items():
            traits = found.bounds[1].copy()
            traits[owner == at] = value
            people.append((f"{recipe['column']} = {label}", mean + found.shift(traits, slopes)))
    return people


def moderation_tables(fit: Fit, most: int) -> list[Shown]:
    tables = []
    if "moderation" in fit.tables:
        note = (
            "Slopes are shrunk toward 0. prob_any is the chance that the moderator matters at all."
        )
        if not fit.settings.get("anchored"):
            note += " With no control group, a slope that all share is no moderation."
        tables.append(shown("Who responds", fit.moderation.drop(columns="moderator"), most, note))
    if "by_person" in fit.tables:
        tables.append(shown("The plan by person", fit.by_person, most))
    return tables
