"""bayesbandit compare"""

from pathlib import Path
from typing import Annotated, Any

import typer

import bayesbandit
from bayesbandit.cli import options as o
from bayesbandit.cli import printing


def _learner(entry: str) -> dict[str, Any]:
    """From NAME, FILE.py, or either with settings: dragon:exploration=0.2,alpha=2."""
    import tomllib

    name, colon, settings = entry.rpartition(":")
    if not colon or "=" not in settings:
        name, settings = entry, ""
    learner: dict[str, Any] = {"file" if name.endswith(".py") else "name": name}
    for key, _, value in (pair.partition("=") for pair in settings.split(",") if pair):
        try:
            learner[key.strip()] = tomllib.loads(f"value = {value}")["value"]
        except tomllib.TOMLDecodeError:
            learner[key.strip()] = value.strip()
    return learner


def compare(
    source: Annotated[
        Path,
        typer.Argument(
            metavar="STUDY.toml|FIT.nc",
            help="A study file, or a fit whose posterior supplies the truths.",
        ),
    ],
    learner: Annotated[
        list[str] | None,
        o.flag("NAME", "A learner, as in thompson, dragon:exploration=0.2 or mine.py. Repeatable."),
    ] = None,
    rounds: Annotated[int | None, o.flag("N", "The horizon.")] = None,
    replicates: Annotated[int | None, o.flag("N", "[default: the study's, or 100]")] = None,
    budget: o.Budget = None,
    cost: o.Cost = None,
    model: Annotated[
        Path | None, o.flag("FILE.py", "The prior that the fit used, if it was your own.")
    ] = None,
    seed: Annotated[int | None, o.flag("N", "[default: the study's, or 0]")] = None,
    out: Annotated[
        Path | None, o.flag("DIR", "Keep the results here. A killed run resumes from it.")
    ] = None,
    report: o.Report = None,
    workers: Annotated[int | None, o.flag("N", "Use local processes. [default: threads]")] = None,
    scheduler: Annotated[str | None, o.flag("ADDRESS", "Use a running Dask cluster.")] = None,
    json: o.Json = False,
) -> None:
    """Rank learners on a study, or on your own fitted problem."""
    from bayesbandit.core.files import check_outputs, make_folder

    if out and report:
        make_folder(out)  # the report may be meant for it
    check_outputs([report], [source, model])
    problem = {"budget": budget, "cost": o.costs(cost)}
    result = bayesbandit.evaluate(
        source,
        [_learner(entry) for entry in learner] if learner else None,
        problem={key: value for key, value in problem.items() if value is not None},
        rounds=rounds,
        replicates=replicates,
        seed=seed,
        model=model,
        out=out,
        workers=workers,
        scheduler=scheduler,
        progress=True,
    )
    (printing.print_json if json else printing.print_comparison)(result)
    printing.warn(result.warnings)
    if report:
        bayesbandit.report.write_report(result, report)
