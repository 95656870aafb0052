"""bayesbandit compare"""

from pathlib import Path
from typing import Annotated

import typer

import bayesbandit
from bayesbandit.cli import help, outputs, printing
from bayesbandit.cli import options as o
from bayesbandit.core.files import make_folder

_LEARNERS = help.block(
    "Learners",
    "every family: thompson, oracle, random, and with a fit current-plan",
    "all but fatigue: bayes-ucb",
    "nudging: dragon, drawon, dragon-features, drawon-features, myopic-ucb, myopic-thompson, "
    "kl-ucb",
    "recharging: ucb, kl-ucb, explore-commit, index, interleave, greedy",
    "restless: ucwhittle-value, ucwhittle-penalty, extreme-whittle, wiql, thresholding, "
    "thresholding-thompson, rmab-ucb, logistic-greedy, omr, oracle-greedy",
    "fatigue: ucb, never, cadence (as in cadence:every=4,arm=0)",
)
_EXAMPLES = help.examples(
    "compare study.toml --out results",
    "compare restless --problem arms.npz --budget 2 --learner thompson --learner mine.py",
    "compare fit.nc --rounds 26 --learner thompson --learner current-plan",
)
EPILOG = f"{_LEARNERS}\n\n{_EXAMPLES}"


def compare(
    source: Annotated[
        Path,
        typer.Argument(
            metavar="STUDY.toml|FIT.nc|FAMILY",
            help="A study file, a fit whose posterior supplies the truths, or a family.",
        ),
    ],
    learner: Annotated[
        list[str] | None,
        o.flag(
            "NAME",
            "A learner, as in thompson, dragon:exploration=0.2 or mine.py. Repeatable. "
            "[default: the study's, or a usual set]",
        ),
    ] = None,
    problem: Annotated[
        Path | None,
        o.flag("FILE", "Your own problem: arrays in a .npz, or a generator or prior in a .py."),
    ] = None,
    rounds: Annotated[
        int | None,
        o.flag("N", "Rounds in a run. [default: the study's, or 1000; restless 50; fatigue 20000]"),
    ] = None,
    replicates: Annotated[
        int | None, o.flag("N", "Simulated runs of each learner. [default: the study's, or 100]")
    ] = None,
    budget: o.Budget = None,
    cost: o.Cost = None,
    cooldown: o.Cooldown = None,
    ends: Annotated[
        str | None,
        o.flag(
            "N|COL", "Restless: the round by which a study's arms have left, or a fit's column."
        ),
    ] = None,
    group: Annotated[
        str | None, o.flag("N|COL", "Restless: how many groups a study has, or a fit's column.")
    ] = None,
    quota: o.Quota = None,
    model: Annotated[
        Path | None, o.flag("FILE.py", "The prior that the fit used, if it was your own.")
    ] = None,
    seed: Annotated[
        int | None, o.flag("N", "The random seed. [default: the study's, or 0]")
    ] = None,
    every_round: Annotated[
        bool, typer.Option("--every-round", help="Keep the totals at every round, not just at 100.")
    ] = False,
    out: Annotated[
        Path | None, o.flag("DIR", "Keep the results here. A killed run resumes from it.")
    ] = None,
    report: o.Report = None,
    workers: o.Workers = None,
    scheduler: o.Scheduler = None,
    json: o.Json = False,
) -> None:
    """Rank learners on a study, or on your own fitted problem."""
    if out and report:
        make_folder(out)  # the report may be meant for it
    outputs.check((report, ".html"), inputs=[source, model, problem])
    result = bayesbandit.evaluate(
        source if source.is_file() else str(source),
        learner or None,
        problem=problem,
        budget=budget,
        cost=o.costs(cost),
        cooldown=o.whole_or_text(cooldown),
        ends=o.whole_or_text(ends),
        group=o.whole_or_text(group),
        quota=o.quotas(quota),
        rounds=rounds,
        replicates=replicates,
        seed=seed,
        every_round=every_round or None,
        model=model,
        out=out,
        workers=workers,
        scheduler=scheduler,
        progress=True,
    )
    printing.deliver(result, printing.print_comparison, json, report)
