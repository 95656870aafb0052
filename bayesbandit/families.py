"""From names to families and learners, with their settings checked."""

import functools
import inspect
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from bayesbandit.core.errors import InputError, check_choice, check_keywords, check_number
from bayesbandit.core.fingerprint import fingerprint, is_plain, recognised
from bayesbandit.core.usercode import load_function
from bayesbandit.decisions.family import Family
from bayesbandit.decisions.registry import Contender, Entry, Recipe
from bayesbandit.fatigue.family import FAMILY as FATIGUE
from bayesbandit.nudging.family import FAMILY as NUDGING
from bayesbandit.recharging.family import FAMILY as RECHARGING
from bayesbandit.restless.family import FAMILY as RESTLESS
from bayesbandit.results.fit import Fit

FAMILIES = {family.name: family for family in (NUDGING, RECHARGING, RESTLESS, FATIGUE)}


def family_named(name: str) -> Family:
    check_choice("family", name, FAMILIES)
    return FAMILIES[name]


def given(**keywords: Any) -> dict[str, Any]:
    """Keep the keywords that are not None."""
    return {name: value for name, value in keywords.items() if value is not None}


def _shown(value: Any) -> Any:
    if isinstance(value, functools.partial) and is_plain(value):
        return getattr(value, "__name__", _shown(value.func))
    if callable(value):
        return getattr(value, "__name__", "function")
    return getattr(value, "name", value) if hasattr(value, "__fspath__") else value


def learner_table(entry: Any) -> dict[str, Any]:
    """Write a learner as a study file's table. Text may be as in dragon:exploration=0.2."""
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
    """Give a name in the table or a user's function, a name for a file's, and the settings."""
    settings = learner_table(entry)
    learner = settings.pop("name", None)
    if (path := settings.pop("file", None)) is not None:
        return load_function(path, "learner"), str(learner or Path(path).stem), settings
    if learner is None:
        raise InputError(f'A learner has no name, only {list(settings)}. Add name = "...".')
    return learner, None, settings


def _check_plain(learner: Any, settings: Mapping[str, Any], name: str) -> None:
    """Check that a plain Python learner takes `known`, `rng` and those settings."""
    signature = inspect.signature(learner)
    others = list(signature.parameters)[2:]
    try:
        signature.bind_partial(None, None)
    except TypeError:
        raise InputError(
            f"The learner {name!r} must take `known` and `rng`. Begin it with "
            "def __init__(self, known, rng), and put any settings after those."
        ) from None
    check_keywords(functools.partial(learner, None), settings, "setting", f" for {name}", others)


def contender(
    family: Family, learner: Any, settings: Mapping[str, Any], name: str | None = None
) -> Contender:
    """Check the settings of a learner, which is a name in the table or a user's code."""
    own, plain = callable(learner), is_plain(learner)
    if hasattr(learner, "act") and not inspect.isclass(learner) and not own:
        raise InputError(
            "Each run makes a learner of its own. Give the class or function that makes one, "
            f"not a {type(learner).__name__} object."
        )
    if not own:
        check_choice(f"{family.name} learner", learner, family.learners.table)
    entry = Entry(learner) if own else family.learners.table[learner]
    name = name or _shown(learner)
    settings = {
        k: v.item() if isinstance(v, np.generic) else v
        for k, v in settings.items()
        if v is not None
    }
    if "half_life" in settings and not (own or entry.forgets):
        able = [each for each, other in family.learners.table.items() if other.forgets]
        raise InputError(f"{name} cannot forget. For a half_life, choose from {', '.join(able)}.")
    if plain:
        _check_plain(learner, settings, name)
    else:
        check_keywords(
            entry.build, settings, "setting", f" for {name}", () if own else entry.extras
        )
    fixed, numbers = {}, {}
    for key, value in settings.items():
        if key == "model":
            value = load_function(value, "prior")
        elif not own and key in family.learners.checks:
            value = family.learners.checks[key](key, value)
        elif isinstance(value, int | float) and not isinstance(value, bool):
            check_number(key, value)
        if isinstance(value, int | float) and not isinstance(value, bool):
            numbers[key] = value
        elif isinstance(value, str | bool | tuple) or callable(value):
            fixed[key] = value
        else:
            fix = " Bind anything else to the class with functools.partial." if plain else ""
            raise InputError(
                f"{key} of {name} must be a number, text, true or false, not {value!r}.{fix}"
            )
    told = (*entry.told, *family.learners.declared(fixed))
    code = {"model": fixed.get("model"), "learner": learner if own else None}
    code |= fixed if plain else {}
    hashes = tuple((key, fingerprint(each)) for key, each in code.items() if callable(each))
    rules, posterior = family.learners.rules, family.learners.posterior
    recipe = Recipe(
        name, entry, tuple(sorted(fixed.items())), own, told, rules, posterior, hashes, plain
    )
    return Contender(recipe, numbers, {key: _shown(value) for key, value in settings.items()})


def defaults(family: Family, learner: Any) -> dict[str, Any]:
    """Give the default settings of a learner in the table."""
    if not isinstance(learner, str) or learner not in family.learners.table:
        return {}
    parameters = inspect.signature(family.learners.table[learner].build).parameters
    return {
        name: each.default for name, each in parameters.items() if each.default is not each.empty
    }


def prior_of(fit: Fit, learner: Any, settings: Mapping[str, Any], model: Any) -> dict[str, Any]:
    """Add the user's prior to the settings of a learner that starts from a fit, if it had one."""
    if "model" not in defaults(FAMILIES[fit.family], learner) or "model" in settings:
        return dict(settings)
    digest = fit.settings.get("model_hash")  # which a fit from draws lacks
    if digest is not None and model is None:
        raise InputError(
            f"The fit used your own prior, and {learner} needs its code. "
            "Give the same file with --model."
        )
    if digest is not None and not recognised(model, digest):
        raise InputError(
            f"{_shown(model)} is not the prior that the fit used. Give that one, or fit again."
        )
    return {**settings} if model is None else {**settings, "model": model}
