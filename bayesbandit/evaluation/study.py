"""A study file or `evaluate`'s arguments, checked and expanded into its runs."""

import dataclasses
import hashlib
import itertools
import math
import os
import tomllib
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pydantic

from bayesbandit import families
from bayesbandit.core import limits
from bayesbandit.core.errors import InputError, check_keywords
from bayesbandit.core.files import PathLike, read_file
from bayesbandit.decisions.family import Family
from bayesbandit.decisions.own_problem import Layout, is_file
from bayesbandit.decisions.problem import BaseProblem, Instance, validated
from bayesbandit.decisions.registry import Contender
from bayesbandit.results.fit import Fit
from bayesbandit.tables.encodings import decode

_MARKS = 100
_AVERAGE_PERSON = (
    "The fit has moderators, but no people to draw them from, so this compares the learners on the "
    "average person. Deciding by the moderators may earn more. To score that, fit with --unit."
)
_ALWAYS_SENDS = (
    "Your own learner or prior cannot choose to send nothing, so here every learner sends some "
    "nudge in every round. `next` may send none."
)


class Outline(pydantic.BaseModel):
    """The top level of a study file."""

    model_config = pydantic.ConfigDict(extra="forbid", strict=True)

    family: str
    title: str = ""
    rounds: int = pydantic.Field(ge=1, le=limits.ROUNDS)
    replicates: int = pydantic.Field(100, ge=1, le=limits.REPLICATES)
    seed: int = pydantic.Field(0, ge=0, lt=2**63)
    every_round: bool = False
    problem: dict[str, Any] = {}
    learners: list[Any] = pydantic.Field(min_length=1)


@dataclasses.dataclass(frozen=True, eq=False)
class Case:
    """One value of the sweep under `[problem]`."""

    swept: dict[str, Any]
    problem: BaseProblem | None = None  # None where the truth is drawn from a fit
    known: Any = None
    hashes: dict[str, str] = dataclasses.field(default_factory=dict)  # of a user's own problem


@dataclasses.dataclass(frozen=True, eq=False)
class Study:
    outline: Outline
    cases: list[Case]
    contenders: list[Contender]
    fit: Fit | None = None
    deployed: Fit | None = None  # the fit as the decisions see it
    warnings: tuple[str, ...] = ()

    @property
    def family(self) -> Family:
        return families.FAMILIES[self.outline.family]

    def instance(self, case: int, replicate: int) -> Instance:
        rng, chosen = np.random.default_rng([self.outline.seed, replicate]), self.cases[case]
        if self.deployed is not None:
            return self.family.simulator.instance_from_fit(self.deployed, chosen.known, rng)
        return self.family.simulator.instance(chosen.problem, self.outline.rounds, rng)

    def describe(self) -> dict[str, Any]:
        """Give all that the results depend on, as JSON."""
        described = self.outline.model_dump(exclude={"learners", "problem", "every_round"})
        described["problem"] = dict(self.outline.problem)
        if self.outline.every_round:
            described["every_round"] = True
        if any(case.hashes for case in self.cases):
            layout = self.family.simulator.problem.layout
            for key, value in self.outline.problem.items():
                if _is_sweep(key, value, layout):
                    described["problem"][key] = _shown_apart(key, value, layout)
                else:
                    described["problem"][key] = _shown(key, value, layout)
            described["hashes"] = [case.hashes for case in self.cases]
        described["learners"] = [
            {
                "name": each.recipe.name,
                **each.settings,
                **({"code": code} if (code := dict(each.recipe.hashes)) else {}),
            }
            for each in self.contenders
        ]
        if self.fit is not None:
            digest = hashlib.sha256(repr(sorted(self.fit.settings.items())).encode())
            for _, values in sorted(self.fit.posterior.data_vars.items()):
                digest.update(np.ascontiguousarray(values).data)
            described["fit"] = digest.hexdigest()
        return described


def marks_of(study: Study) -> np.ndarray:
    """Give the numbers of rounds after which totals are kept."""
    if study.outline.every_round:
        return np.arange(1, study.outline.rounds + 1)
    return np.unique(
        np.ceil(np.linspace(0, study.outline.rounds, _MARKS + 1)[1:] - 1e-9).astype(int)
    )


def problem_table(problem: Any) -> dict[str, Any]:
    """Write a problem as a study file's table. It may be just a generator, or a file."""
    if isinstance(problem, Mapping):
        return dict(problem)
    if callable(problem):
        return {"generator": problem}
    if is_file(problem):
        return {"file": problem}
    raise InputError(
        "A problem must be a dictionary of its keys, a generator function, or a .npz or .py file, "
        f"not {problem if isinstance(problem, str) else type(problem).__name__}. Give an array by "
        'name, as in {"curves": ...} or {"transitions": ...}.'
    )


def read_study_file(path: PathLike) -> dict[str, Any]:
    """Read a study file. The files that it names are looked for beside it."""
    text, _ = decode(read_file(path), str(path), None)
    try:
        values = tomllib.loads("\n".join(text.splitlines()).replace("\xa0", " "))
    except tomllib.TOMLDecodeError as error:
        fix = f"Fix this: {error}."
        if Path(path).suffix.lower() != ".toml":
            fix += " If it is a log, run fit on it with --out, and compare that fit."
        raise InputError(f"{path} is not valid TOML. {fix}") from None
    if isinstance(values.get("learners"), list):
        values["learners"] = list(map(families.learner_table, values["learners"]))
        for entry in values["learners"]:
            _beside(Path(path).parent, entry)
    if isinstance(problem := values.get("problem"), dict):
        values["problem"] = {k: _found_in(Path(path).parent, v) for k, v in problem.items()}
    elif is_file(problem):
        values["problem"] = {"file": Path(path).parent / str(problem)}
    return values


def _found_in(folder: Path, value: Any) -> Any:
    if isinstance(value, list):
        return [_found_in(folder, each) for each in value]
    return folder / value if is_file(value) else value


def _beside(folder: Path, entry: dict[str, Any]) -> None:
    for key in {"file", "model"}.intersection(entry):
        named = entry[key] if isinstance(entry[key], list) else [entry[key]]
        paths = [folder / str(each) for each in named]
        entry[key] = paths if isinstance(entry[key], list) else paths[0]


def _sweep(values: Mapping[str, Any], vectors: Collection[str] = ()) -> list[dict[str, Any]]:
    """List every combination of the values that are lists."""
    axes = {}
    for key, value in values.items():
        if isinstance(value, np.ndarray | range):
            value = np.asarray(value).tolist()
        if not isinstance(value, list) or (
            key in vectors and all(np.isreal(v) is True for v in value)
        ):
            value = [value]
        if not value:
            raise InputError(f"The sweep over {key} is empty. Give it at least one value.")
        axes[key] = value
    _check_runs(math.prod(len(axis) for axis in axes.values()))
    return [dict(zip(axes, each, strict=True)) for each in itertools.product(*axes.values())]


def _check_runs(count: int) -> None:
    limits.check_size("The number of runs", count, limits.RUNS, "Shorten the sweeps.")


def _contenders(
    family: Family, entries: Sequence[Any], fit: Fit | None, model: Any
) -> list[Contender]:
    contenders = []
    for entry in entries:
        learner, name, settings = families.read_learner(entry)
        if fit is not None:
            settings = families.prior_of(fit, learner, settings, model)
        sweep = _sweep(settings, family.learners.vectors)
        for key in settings:  # 1 and 0.3 in one sweep are both floats, so it compiles once
            if any(isinstance(each[key], float) for each in sweep):
                for each in sweep:
                    each[key] = float(each[key]) if type(each[key]) is int else each[key]
        contenders += [families.contender(family, learner, each, name) for each in sweep]
    return contenders


def _as_deployed(family: Family, fit: Fit, contenders: list[Contender]) -> tuple[Fit, list[str]]:
    """A user's code is written for the fit's arms, which do not include sending nothing."""
    deployed, warnings = family.deployment.view(fit, True), []
    if "moderation" in fit.posterior and "unit_traits" not in fit.constant_data:
        warnings.append(_AVERAGE_PERSON)
    if deployed.arms == fit.arms or not any(each.recipe.has_users_code for each in contenders):
        return deployed, warnings
    return family.deployment.view(fit, False), [*warnings, _ALWAYS_SENDS]


def _is_sweep(key: str, value: Any, layout: Layout | None) -> bool:
    """A list is a sweep, unless its key holds an array.

    Arrays are swept as a list of files, and those that one number may stand for as a list of lists.
    """
    if layout is None or key not in layout.axes:
        return isinstance(value, list | range) or (isinstance(value, np.ndarray) and value.ndim > 0)
    if not (isinstance(value, list) and value):
        return False
    nested = layout.sweeps_in_lists(key) and all(isinstance(each, list) for each in value)
    return nested or all(map(is_file, value))


def _shown(key: str, value: Any, layout: Layout | None) -> Any:
    """Give a problem's value as tables and saved files show it."""
    if is_file(value):
        return os.path.basename(value)
    if callable(value):
        return getattr(getattr(value, "func", value), "__name__", "function")
    if layout is None or key not in layout.axes or value is None:
        return value
    array = np.asarray(value, float)
    if array.size == 1:
        return array.item()
    return array.tolist() if layout.sweeps_in_lists(key) else f"array of shape {array.shape}"


def _shown_apart(key: str, sweep: Any, layout: Layout | None) -> list[Any]:
    """Show a sweep's values, and number any functions or files that have the same name."""
    values = sweep if isinstance(sweep, list) else np.asarray(sweep).tolist()
    names = [_shown(key, each, layout) for each in values]
    return [
        f"{name} {place + 1}"
        if (callable(each) or is_file(each)) and names.count(name) > 1
        else name
        for place, (each, name) in enumerate(zip(values, names, strict=True))
    ]


def _cases(family: Family, outline: Outline, fit: Fit | None) -> list[Case]:
    simulator, problem = family.simulator, outline.problem
    layout = simulator.problem.layout if fit is None else None
    swept = {key: value for key, value in problem.items() if _is_sweep(key, value, layout)}
    combinations = _sweep({key: swept.get(key, [value]) for key, value in problem.items()})
    if fit is None:
        problems = [validated(simulator.problem, each, "[problem]") for each in combinations]
        cases = [Case({}, each, hashes=each.hashes()) for each in problems]
    else:
        cases = [Case({}, known=_known(family, fit, outline.rounds, each)) for each in combinations]
    labels = _sweep({key: _shown_apart(key, value, layout) for key, value in swept.items()})
    return [dataclasses.replace(c, swept=label) for c, label in zip(cases, labels, strict=True)]


def _known(family: Family, fit: Fit, rounds: int, options: Mapping[str, Any]) -> Any:
    check_keywords(family.simulator.known_from_fit, options, "option", f" for a {fit.family} fit")
    return family.simulator.known_from_fit(fit, rounds, **options)


def make_study(values: Mapping[str, Any], where: str, fit: Fit | None, model: Any) -> Study:
    outline = validated(Outline, values, where)
    family = families.family_named(outline.family)
    contenders = _contenders(family, outline.learners, fit, model)
    deployed, warnings = (None, []) if fit is None else _as_deployed(family, fit, contenders)
    cases = _cases(family, outline, deployed)
    runs = len(cases) * len(contenders)
    _check_runs(runs)
    fix = "Split the study, or make it smaller."
    limits.check_size("Runs × replicates", runs * outline.replicates, limits.STUDY_RESULTS, fix)
    if outline.every_round:
        kept, most = runs * outline.replicates * outline.rounds, limits.STUDY_RESULTS * _MARKS
        limits.check_size("With --every-round, runs × replicates × rounds", kept, most, fix)
    arms = max(getattr(case.problem or case.known, "arms", None) or 50 for case in cases)
    work = runs * outline.replicates * outline.rounds * arms
    limits.check_size("Runs × replicates × rounds × arms", work, limits.STUDY_WORK, fix)
    return Study(outline, cases, contenders, fit, deployed, tuple(warnings))
