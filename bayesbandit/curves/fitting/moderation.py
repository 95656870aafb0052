"""Who responds: the moderators' slopes, shrunk toward no difference, and the curves by person."""

import dataclasses
import itertools
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from bayesbandit.inference.normal import log_likelihood
from bayesbandit.inference.sampling import CHAINS, DRAWS
from bayesbandit.models.moderation import LARGEST, SMALLEST, Moderators
from bayesbandit.results.display import TextTable, text_table
from bayesbandit.results.doubts import noted
from bayesbandit.results.fit import Fit, draws_of, extended
from bayesbandit.results.intervals import Interval, chance, interval
from bayesbandit.summaries.log import CurveLog
from bayesbandit.summaries.slopes import Slopes, estimate_slopes
from bayesbandit.tables.covariates import Recipe, features_of

_CLEAR, _ABSENT = 0.95, 0.5  # posterior chances of any moderation
_RANGE = 40  # the most by which the sizes on the grid may differ


class Moderation(NamedTuple):
    """A fit's moderation is stated in the features' own units."""

    recipes: list[Recipe]
    slopes: np.ndarray  # [draw, arm, feature, level or tilt]
    centre: np.ndarray  # [arm, feature]
    profile: np.ndarray  # [arm, step]
    bounds: np.ndarray  # [lowest, mean or highest, feature], in the log
    baseline: np.ndarray  # [feature]

    def within(self, traits: np.ndarray) -> np.ndarray:
        """Keep traits within the log's range, and take the average where they are not known."""
        low, mean, high = self.bounds
        return np.where(np.isnan(traits), mean, traits).clip(low, high)

    def shift(self, traits: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """Give what one person's traits add to the curves [..., arm, step], by some `slopes`."""
        terms = (slopes * (traits - self.centre)[..., None]).sum(-2)
        return terms[..., :1] + terms[..., 1:] * self.profile


def moderation_of(fit: Fit) -> Moderation | None:
    if "moderation" not in fit.posterior:
        return None
    arrays = (fit.constant_data[f"moderator_{name}"].values for name in Moderation._fields[2:])
    return Moderation(fit.settings["moderators"], draws_of(fit, "moderation"), *arrays)


def _owners(recipes: list[Recipe]) -> np.ndarray:
    """Give each feature's moderator."""
    return np.array([at for at, _ in features_of(recipes)])


def _model_data(log: CurveLog, slopes: Slopes, curves: np.ndarray, anchored: bool) -> Moderators:
    """`curves` are the posterior draws, and are `anchored` if they are effects."""
    # The size is that of the effect, or of the differences between arms and steps.
    size = float(np.sqrt(((curves - (0 if anchored else curves.mean())) ** 2).mean()))
    largest = LARGEST * max(size, float(log.value.std()))
    smallest = max(SMALLEST * size, largest / _RANGE)
    count = len(log.moderators)
    grid = 5 if count <= 2 else 3 if count <= 4 else 2  # since every combination is scored
    seen = np.flatnonzero(np.isfinite(slopes.covariance.diagonal()))
    return Moderators(
        estimates=slopes.estimate.ravel()[seen],
        errors=slopes.covariance[np.ix_(seen, seen)],
        seen=seen,
        owner=_owners(log.moderators),
        moments=slopes.moments,
        sizes=np.append(0, np.geomspace(smallest, largest, grid)),
        anchored=anchored,
    )


def posterior(data: Moderators, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Give exact draws [draw, slope] from the model, and each moderator's chance of mattering."""

    def log_joint(state: np.ndarray) -> float:
        loadings = data.loadings(data.sizes[state])[data.seen]
        log_prior = np.log(data.chances[state]).sum()
        return log_prior + log_likelihood(data.estimates, data.errors + loadings @ loadings.T)

    # A state gives each moderator one of the sizes.
    states = np.array(list(itertools.product(range(len(data.sizes)), repeat=data.owner.max() + 1)))
    chances = special.softmax(list(map(log_joint, states)))
    draws = []
    for state, count in zip(states, rng.multinomial(CHAINS * DRAWS, chances), strict=True):
        if count:  # a prior draw, moved by its own misfit to the estimates (Matheron's rule)
            loadings = data.loadings(data.sizes[state])
            prior = rng.standard_normal((count, loadings.shape[1])) @ loadings.T
            noise = rng.standard_normal((count, len(data.seen))) @ np.linalg.cholesky(data.errors).T
            covariance = loadings[data.seen] @ loadings.T
            gain = np.linalg.solve(data.errors + covariance[:, data.seen], covariance)
            draws.append(prior + (data.estimates - prior[:, data.seen] - noise) @ gain)
    return rng.permutation(np.vstack(draws)), chances @ (states > 0)


def _in_words(column: str, chance_of_any: float, rows: pd.DataFrame, subject: str) -> str:
    if chance_of_any < _ABSENT:
        return (
            f"The log shows no moderation by {column}: the chance of any is "
            f"{chance(chance_of_any)}. One that is too small for this log to show is not ruled out."
        )
    if chance_of_any < _CLEAR:
        return (
            f"The log shows no clear moderation by {column}: the chance of any is "
            f"{chance(chance_of_any)}. Decisions lean on it only that far."
        )
    top = rows.loc[(rows["slope"].abs() / (rows["slope_upper"] - rows["slope_lower"])).idxmax()]
    slope = Interval(top["slope"], top["slope_lower"], top["slope_upper"])
    if slope.lower <= 0 <= slope.upper:
        return f"{subject} probably depends on {column}, but it is not clear how."
    return (
        f"{subject} depends on {column}. With {top['arm']!r} it differs by {slope} {top['change']}."
    )


def _changes(recipes: list[Recipe]) -> list[str]:
    """Say what each feature's slope compares."""
    words = []
    for recipe in recipes:
        levels = recipe["levels"]
        if levels is None:
            words.append(f"for 1 more of {recipe['column']}")
        else:
            words += [f"for {level} against {levels[0]}" for level in levels[1:] or levels]
    return words


def _with_usual(recipe: Recipe, values: np.ndarray) -> Recipe:
    """Add a low and a high value to a recipe."""
    usual = np.quantile(values, [0.1, 0.9], method="nearest")
    return recipe | {"usual": (usual if np.ptp(usual) else np.quantile(values, [0, 1])).tolist()}


def moderated(fit: Fit, log: CurveLog, anchored: bool, subject: str) -> Fit:
    """Add the moderators' posterior, table and findings to a fit. `subject` is what a curve is."""
    if not log.moderators:
        return fit
    curves, traits, arms = draws_of(fit, "curve"), log.traits, len(fit.arms)
    slopes = estimate_slopes(log, curves.mean(0))
    rng = np.random.default_rng([fit.settings["seed"], 3])
    draws, chances = posterior(_model_data(log, slopes, curves, anchored), rng)
    draws = draws.reshape(-1, *slopes.estimate.shape) / slopes.spread[:, None]

    owner = _owners(log.moderators)
    columns = [recipe["column"] for recipe in log.moderators]
    recipes = [_with_usual(each, traits[:, owner == at]) for at, each in enumerate(log.moderators)]
    table = pd.DataFrame(
        {
            "arm": np.repeat(fit.arms, len(owner)),
            "moderator": np.tile(np.array(columns)[owner], arms),
            "change": np.tile(_changes(recipes), arms),
            **interval(draws[..., 0]).columns("slope"),
            "prob_any": np.tile(chances[owner], arms),
        }
    )
    details = [
        _in_words(column, each, table[table["moderator"] == column], subject)
        for column, each in zip(columns, chances, strict=True)
    ]
    unvaried = [
        f"The moderator {column!r} never varies, so the log says nothing of it. Leave it out."
        for at, column in enumerate(columns)
        if not np.ptp(traits[:, owner == at], 0).any()
    ]
    dims = "chain", "draw", "arm", "feature", "term"
    constants = {
        "moderator_centre": (("arm", "feature"), slopes.centre),
        "moderator_profile": (("arm", "step"), slopes.profile),
        "moderator_bounds": (("bound", "feature"), [traits.min(0), traits.mean(0), traits.max(0)]),
        "moderator_baseline": ("feature", slopes.baseline / slopes.spread),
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
        details=details,
        _doubts=noted(*unvaried),
        assumptions=[
            "A moderator is assumed to be measured before the choice, and a number to act in a "
            "straight line within the log's range."
        ],
        settings={"moderators": recipes},
        tables={"moderation": table},
        findings={"moderation_detected": bool(chances.max() >= _CLEAR)},
    )


def typical_people(fit: Fit) -> list[tuple[str, np.ndarray]]:
    """Describe some people, with their mean curves. Each differs from the average person in one
    moderator that the log shows to matter."""
    if (moderation := moderation_of(fit)) is None:
        return []
    owner, people = _owners(moderation.recipes), []
    mean, slopes = draws_of(fit, "curve").mean(0), moderation.slopes.mean(0)
    chances = fit.moderation.groupby("moderator")["prob_any"].first()
    for at, recipe in enumerate(moderation.recipes):
        if chances[recipe["column"]] < _CLEAR:
            continue
        if recipe["levels"] is None:
            values = {f"{value:.3g}": value for value in recipe["usual"]}
        else:
            values = dict(zip(recipe["levels"], np.eye(len(recipe["levels"]))[:, 1:], strict=True))
        for label, value in values.items():
            traits = moderation.bounds[1].copy()
            traits[owner == at] = value
            curves = mean + moderation.shift(traits, slopes)
            people.append((f"{recipe['column']} = {label}", curves))
    return people


def moderation_tables(fit: Fit, most: int) -> list[TextTable]:
    tables = []
    if "moderation" in fit.tables:
        note = (
            "Slopes are shrunk toward 0. prob_any is the chance that the moderator matters at all."
        )
        if not fit.settings.get("anchored"):
            note += " With no control group, a slope that all share is no moderation."
        tables.append(
            text_table("Who responds", fit.moderation.drop(columns="moderator"), most, note)
        )
    if "by_person" in fit.tables:
        tables.append(text_table("The plan by person", fit.by_person, most))
    return tables
