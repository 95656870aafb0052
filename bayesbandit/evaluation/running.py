"""`bayesbandit.evaluate`: run a study, and gather its chunks into a comparison."""

import contextlib
import functools
import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from bayesbandit.core.errors import InputError, unknown_name, with_warnings_logged
from bayesbandit.core.files import SAVED_MARK, PathLike, read_file
from bayesbandit.core.fingerprint import Code
from bayesbandit.core.precision import float64
from bayesbandit.decisions.family import Family
from bayesbandit.decisions.problem import Instance
from bayesbandit.decisions.protocol import Observation
from bayesbandit.evaluation import executors, tasks
from bayesbandit.evaluation.comparison import Comparison, spelled
from bayesbandit.evaluation.folder import Folder
from bayesbandit.evaluation.progress import with_progress
from bayesbandit.evaluation.study import Study, make_study, marks_of, problem_table, read_study_file
from bayesbandit.evaluation.tasks import BENCHMARK, Task, Totals
from bayesbandit.families import FAMILIES, given
from bayesbandit.results.fit import Fit, as_fit, prior_only_warning
from bayesbandit.tables.writing import plain


def _usual(family: Family, fitted: bool) -> dict[str, Any]:
    """Give the study that is run unless the user says otherwise."""
    usual = family.simulator
    learners = [each for each in usual.contenders if fitted or each != "current-plan"]
    return {"family": family.name, "rounds": usual.horizon, "learners": learners}


def _source(study: Any) -> tuple[dict[str, Any], str, Fit | None]:
    """Give the study's own values, its name in messages, and the fit that it rests on."""
    if isinstance(study, Mapping):
        return dict(study), "the study", None
    if isinstance(study, str) and study in FAMILIES:
        return _usual(FAMILIES[study], fitted=False), "the study", None
    if isinstance(study, str) and study.isalpha() and not os.path.exists(study):
        raise unknown_name("family or file", study, FAMILIES)
    if isinstance(study, str | os.PathLike):
        if not (str(study).endswith(".nc") or read_file(study).startswith(SAVED_MARK)):
            return read_study_file(study), str(study), None
        study = as_fit(study)
    if not isinstance(study, Fit):
        raise InputError(
            f"Give a family's name, a study file or a Fit, not {type(study).__name__}."
        )
    return _usual(FAMILIES[study.family], fitted=True), "the comparison", study


@float64
def evaluate(
    study: str | PathLike | Mapping[str, Any] | Fit,
    learners: Sequence[Any] | None = None,
    *,
    problem: Mapping[str, Any] | Code | None = None,
    budget: int | None = None,
    cost: ArrayLike | Mapping[str, float] | None = None,
    cooldown: int | str | None = None,
    ends: int | str | None = None,
    group: int | str | None = None,
    quota: Mapping[Any, int] | None = None,
    rounds: int | None = None,
    replicates: int | None = None,
    seed: int | None = None,
    every_round: bool | None = None,
    model: Code | None = None,
    out: PathLike | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: bool = False,
) -> Comparison:
    """Measure learners against the oracle, all on the same instances and noise.

    Parameters
    ----------
    study
        A family's name, a study file or its contents, or a fit, whose posterior then supplies each
        replicate's truth. The other arguments override it, and are the flags of `compare`.
    learners
        Each is a name, text such as "dragon:exploration=0.2", a function of `known` that returns a
        `Learner`, a file that defines one, or {"name": name or function, setting: value or list}.
    problem
        Keys of a study's `[problem]`. For a problem of your own, they include the arrays
        `transitions` and `rewards`, `curves`, or `effect`, `baseline` and `leaving`; or a
        `generator`, which is a function of an rng or a NumPyro prior. It may also be just that
        function, or a .npz or .py file.
    budget, cost
        How many arms may be chosen in a round, or what a new nudge or a send costs.
    cooldown, ends, group, quota
        The rules of a restless programme.
    rounds, replicates, seed
        How long each run is, how many are simulated, and from which seed.
    every_round
        Whether to keep the totals after every round, and not just after 100 evenly spaced ones.
    model
        The prior that the fit used, if it was your own.
    out
        A folder for the results, from which a killed run resumes.
    workers, scheduler
        A number of processes, or the address of a Dask scheduler. By default it uses threads.
    progress
        Whether to show the time remaining, on standard error.

    Returns
    -------
    Comparison
        Each learner's reward and regret, and their ranking.

    Examples
    --------
    >>> result = evaluate("nudging", ["oracle", "dragon"], rounds=200, replicates=4)
    >>> result.results["regret"].is_monotonic_increasing
    True
    >>> mine = {"curves": [[0.2, 0.9], [0.5, 0.5]], "budget": [1, 2]}
    >>> result = evaluate("recharging", ["oracle"], problem=mine, rounds=200, every_round=True)
    >>> result.curves.groupby("budget").size().to_dict()
    {1: 200, 2: 200}
    """
    values, where, fit = _source(study)
    if learners is not None:
        single = isinstance(learners, str | os.PathLike | Mapping) or callable(learners)
        values["learners"] = [learners] if single else list(learners)
    values |= given(rounds=rounds, replicates=replicates, seed=seed, every_round=every_round)
    flags = given(budget=budget, cost=cost, cooldown=cooldown, ends=ends, group=group, quota=quota)
    overrides = {} if problem is None else problem_table(problem)
    values["problem"] = problem_table(values.get("problem", {})) | overrides | flags
    if model is not None and fit is None:
        raise InputError(
            "--model goes with a fit. In a study, give a learner the setting `model`. To draw the "
            "instances from a prior, give it as --problem."
        )
    executors.check_executor(workers, scheduler)
    checked = make_study(values, where, fit, model)
    examples = [checked.instance(case, 0) for case in range(len(checked.cases))]
    warnings = [*prior_only_warning(fit), *checked.warnings, *_vet(checked, examples)]

    folder = None if out is None else Folder(out, checked)
    plan = tasks.plan(checked, examples)
    done = {task: kept for task in plan if folder and (kept := folder.recall(task)) is not None}
    if left := [task for task in plan if task not in done]:
        work = functools.partial(tasks.run_task, checked)
        with (
            executors.executor(workers, scheduler) as execute,
            contextlib.closing(execute(work, left)) as results,
        ):
            for task, totals in with_progress(results, len(left)) if progress else results:
                done[task] = totals
                if folder:
                    folder.keep(task, totals)
    comparison = _gather(checked, examples, done, warnings)
    if folder:
        folder.finish(comparison)
    return with_warnings_logged(comparison)


def _vet(study: Study, examples: list[Instance]) -> list[str]:
    """Try the users' priors before any long run, and collect the learners' caveats."""
    warnings = []
    for case, example in zip(study.cases, examples, strict=True):
        prefix = f"With {spelled(case.swept)}: " if case.swept else ""
        if case.problem is not None:
            warnings += [prefix + each for each in case.problem.caveats(example)]
        if getattr(example.known, "budget", 0) >= example.known.arms:
            warnings.append(
                f"{prefix}The budget covers every arm, so the learners have little or nothing to "
                "choose. Give a lower --budget."
            )
        for recipe, numbers, _ in study.contenders:
            settings = {**dict(recipe.fixed), **numbers}
            if "model" in settings and not recipe.own:
                study.family.learners.check_model(settings["model"], example.known)
            known, arms = example.known, np.zeros(example.known.arms, int)
            floor = recipe.floor(known, numbers, Observation._make([0, arms == 0, arms]))
            caveats = [] if floor is None else floor.shortfall()
            if recipe.entry.caveat and (caveat := recipe.entry.caveat(known, settings)):
                caveats.append(caveat)
            warnings += [prefix + each for each in caveats]
    return list(dict.fromkeys(warnings))


def _gather(
    study: Study, examples: list[Instance], done: dict[Task, Totals], warnings: list[str]
) -> Comparison:
    chunks: dict[tuple[int, int], list[Totals]] = {}
    for task in sorted(done):
        chunks.setdefault(task[:2], []).append(done[task])
    joined = {
        key: {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
        for key, parts in chunks.items()
    }
    runs, figures = [], []
    for case, example in enumerate(examples):
        reference = joined[case, BENCHMARK]
        for position, (recipe, _, settings) in enumerate(study.contenders):
            totals = joined[case, position]
            figures.append(
                {"reward": totals["reward"], "regret": reference["reward"] - totals["reward"]}
                | study.family.simulator.figures(example.known, totals, reference)
            )
            oracle = study.family.learners.unknown in recipe.told
            swept = study.cases[case].swept
            runs.append(
                {"learner": recipe.name, "settings": settings, "problem": swept, "oracle": oracle}
                | {"told": list(recipe.told)}
            )
    dims = ("run", "replicate", "round")
    data = xr.Dataset(
        {name: (dims, np.stack([each[name] for each in figures])) for name in figures[0]},
        {"round": marks_of(study)},
    )
    return Comparison(plain(study.describe()), warnings, plain(runs), data)
