"""From names to families and learners, with their settings checked."""

import contextlib
import dataclasses
import inspect
import re
import tomllib
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from bayesbandit.core import draws
from bayesbandit.core.errors import InputError, check_choice, check_number, unknown
from bayesbandit.core.family import Family, Row
from bayesbandit.core.protocol import Learner
from bayesbandit.core.usercode import describe_failure, fingerprint, load_function
from bayesbandit.inference.fit import Fit
from bayesbandit.nudging.family import FAMILY as NUDGING
from bayesbandit.recharging.family import FAMILY as RECHARGING
from bayesbandit.restless.family import FAMILY as RESTLESS

FAMILIES = {family.name: family for family in (NUDGING, RECHARGING, RESTLESS)}


def family_named(name: str) -> Family:
    check_choice("family", name, FAMILIES)
    return FAMILIES[name]


def check_keywords(
    function: Callable[..., Any], given: Mapping[str, Any], kind: str, where: str
) -> None:
    """Refuse what is not among a function's keywords. Its first argument is not one."""
    parameters = list(inspect.signature(function).parameters.values())[1:]
    if any(each.kind is each.VAR_KEYWORD for each in parameters):
        return
    keywords = [p.name for p in parameters if p.kind is p.KEYWORD_ONLY or p.default is not p.empty]
    for name in given:
        if name not in keywords:
            raise unknown(kind, name, keywords, where)


class Recipe(NamedTuple):
    """All of a learner that is compiled in. Its numeric settings are traced, and go apart."""

    name: str
    row: Row
    fixed: tuple[tuple[str, Any], ...]
    own: bool  # a user's learner

    def brief(self, family: Family, known: Any, truth: Mapping[str, Any]) -> Any:
        """What the learner is told."""
        return dataclasses.replace(known, **{name: truth[name] for name in self.sees(family)})

    def sees(self, family: Family) -> tuple[str, ...]:
        return (*self.row.sees, *family.declared(dict(self.fixed)))

    def build(self, known: Any, numbers: Mapping[str, Any]) -> Learner:
        learner = self.row.build(known, **dict(self.fixed), **numbers)
        if not isinstance(learner, Learner):
            raise InputError(f"{self.name} must return a bayesbandit.Learner(init, act, update).")
        if not self.own:
            return learner
        return Learner(
            lambda key: learner.init(draws.jax_key(key)),
            lambda state, observation, key: learner.act(state, observation, draws.jax_key(key)),
            learner.update,
        )

    @contextlib.contextmanager
    def answerable(self) -> Iterator[None]:
        """A failure in a user's code is theirs to fix; any other is ours, and shown whole."""
        try:
            yield
        except Exception as error:
            if isinstance(error, InputError) or not (self.own or "model" in dict(self.fixed)):
                raise
            cause = describe_failure(error)
            raise InputError(f"The learner {self.name!r} failed. Fix this: {cause}") from error


class Contender(NamedTuple):
    recipe: Recipe
    numbers: dict[str, float]
    settings: dict[str, Any]  # as given, fit for JSON

    def hashes(self) -> dict[str, str]:
        """Of the user's code that it runs."""
        code = {"model": dict(self.recipe.fixed).get("model")}
        code["learner"] = self.recipe.row.build if self.recipe.own else None
        return {name: fingerprint(each) for name, each in code.items() if each is not None}


def _shown(value: Any) -> Any:
    if callable(value):
        return getattr(value, "__name__", "function")
    return getattr(value, "name", value) if hasattr(value, "__fspath__") else value


def learner_table(entry: Any) -> dict[str, Any]:
    """A learner as a study file's table. Text may be as in dragon:exploration=0.2,alpha=2."""
    if isinstance(entry, Mapping):
        return dict(entry)
    if not isinstance(entry, str):
        return {"file" if isinstance(entry, Path) else "name": entry}
    name, colon, settings = entry.rpartition(":")
    if not colon or "=" not in settings:
        name, settings = entry, ""
    table: dict[str, Any] = {"file" if name.endswith(".py") else "name": name}
    for pair in filter(None, re.split(r",(?![^\[]*\])", settings)):  # not the commas of a list
        key, _, value = pair.partition("=")
        try:
            table[key.strip()] = tomllib.loads(f"value = {value}")["value"]
        except tomllib.TOMLDecodeError:
            table[key.strip()] = value.strip()
    return table


def read_learner(entry: Any) -> tuple[Any, str | None, dict[str, Any]]:
    """A name in the table or a user's function, what a file's learner is called, the settings."""
    settings = learner_table(entry)
    learner = settings.pop("name", None)
    if (path := settings.pop("file", None)) is not None:
        return load_function(path, "learner"), str(learner or Path(path).stem), settings
    if learner is None:
        raise InputError(f'A learner has no name, only {list(settings)}. Add name = "...".')
    return learner, None, settings


def contender(
    family: Family, learner: Any, settings: Mapping[str, Any], name: str | None = None
) -> Contender:
    """`learner` is a name in the family's table, or a user's function of `known`."""
    own = callable(learner)
    if not own:
        check_choice(f"{family.name} learner", learner, family.learners)
    row = Row(learner) if own else family.learners[learner]
    name = name or _shown(learner)
    settings = {
        k: v.item() if isinstance(v, np.generic) else v
        for k, v in settings.items()
        if v is not None
    }
    check_keywords(row.build, settings, "setting", f" for {name}")
    fixed, numbers = {}, {}
    for key, value in settings.items():
        if key == "model":
            value = load_function(value, "prior")
        elif not own and key in family.checks:
            value = family.checks[key](key, value)
        elif isinstance(value, int | float) and not isinstance(value, bool):
            check_number(key, value)
        if isinstance(value, int | float) and not isinstance(value, bool):
            numbers[key] = value
        elif isinstance(value, str | bool | tuple) or callable(value):
            fixed[key] = value
        else:
            raise InputError(
                f"{key} of {name} must be a number, text, true or false, not {value!r}."
            )
    recipe = Recipe(name, row, tuple(sorted(fixed.items())), own)
    return Contender(recipe, numbers, {key: _shown(value) for key, value in settings.items()})


def defaults(family: Family, learner: Any) -> dict[str, Any]:
    """The default settings of a learner in the table."""
    if not isinstance(learner, str) or learner not in family.learners:
        return {}
    parameters = inspect.signature(family.learners[learner].build).parameters
    return {
        name: each.default for name, each in parameters.items() if each.default is not each.empty
    }


def prior_of(fit: Fit, learner: Any, settings: Mapping[str, Any], model: Any) -> dict[str, Any]:
    """The settings of a learner that starts from a fit: with the fit's own prior, if it had one."""
    if "model" not in defaults(FAMILIES[fit.family], learner) or "model" in settings:
        return dict(settings)
    digest = fit.settings["model_hash"]
    if digest is not None and model is None:
        raise InputError(
            f"The fit used your own prior, and {learner} needs its code. "
            "Give the same file with --model."
        )
    if digest is not None and fingerprint(model) != digest:
        raise InputError(
            f"{_shown(model)} is not the prior that the fit used. Give that one, or fit again."
        )
    return {**settings} if model is None else {**settings, "model": model}
