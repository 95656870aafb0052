"""bayesbandit next"""

from pathlib import Path
from typing import Annotated

import typer

import bayesbandit
from bayesbandit.cli import options as o
from bayesbandit.cli import outputs, printing
from bayesbandit.cli.help import examples

EPILOG = examples("next fit.nc --policy mean", "next fit.nc --current today.csv --out list.csv")


def next_round(
    fit: Annotated[Path, typer.Argument(metavar="FIT.nc", help="A fit saved with --out.")],
    current: Annotated[
        str | None,
        o.flag(
            "TABLE",
            "A table of today's arms. Beside arm, it may have the columns age, delay or state, "
            "and available; and unit and the moderators, to decide for each person. In fatigue it "
            "has unit, and perhaps dose, left and available. [default: as at the log's end]",
        ),
    ] = None,
    budget: Annotated[
        int | None,
        o.flag(
            "K",
            "Arms chosen a round (not nudging). In fatigue, the most sends to all people together. "
            "[default: the file's]",
        ),
    ] = None,
    cost: o.Cost = None,
    cooldown: o.Cooldown = None,
    ends: o.Ends = None,
    group: o.Group = None,
    quota: o.Quota = None,
    policy: Annotated[
        str,
        o.flag(
            "thompson|mean",
            "The learner thompson, or current-plan, which follows the fit. [default: thompson]",
        ),
    ] = "thompson",
    temperature: Annotated[
        float | None,
        o.flag("X", "How far thompson explores: 1 is an exact draw. [default: the learner's]"),
    ] = None,
    floor: Annotated[
        float | None,
        o.flag("P", "Give every eligible choice at least this chance, for a later analysis."),
    ] = None,
    decimal: o.Decimal = None,
    encoding: o.Encoding = None,
    seed: Annotated[
        int | None, o.flag("N", "Makes the draw repeatable. [default: a fresh draw]")
    ] = None,
    out: Annotated[Path | None, o.flag("LIST.csv", "Write the decisions.")] = None,
    candidates: Annotated[
        Path | None, o.flag("ALL.csv", "Write every candidate's propensity, chosen or not.")
    ] = None,
    json: o.Json = False,
) -> None:
    """Say what to do now, with the propensity of each choice."""
    from bayesbandit.results.display import groups_table, text_table
    from bayesbandit.results.fit import as_fit
    from bayesbandit.results.words import reworded_table
    from bayesbandit.tables.writing import write_csv

    outputs.check((out, ".csv"), (candidates, ".csv"), inputs=[fit, current])
    fitted = as_fit(fit)
    outputs.spare_log(fitted.settings["columns"].values(), out, candidates)
    result = bayesbandit.next_round(
        fitted,
        current,
        budget=budget,
        cost=o.costs(cost),
        cooldown=cooldown,
        ends=ends,
        group=group,
        quota=o.quotas(quota),
        policy=policy,
        temperature=temperature,
        floor=floor,
        seed=seed,
        decimal=decimal,
        encoding=encoding,
    )
    for table, path in ((result.decisions, out), (result.candidates, candidates)):
        if path:
            write_csv(table, path)
    if json:
        printing.print_json(result)
    elif result.decisions.empty:
        printing.say(result.advice[0], "Nothing to do in this round: no arm can be chosen.")
    else:
        printing.say(*result.advice)
        # Without a file, the screen is the only record of this draw.
        most = printing.ROWS if out else len(result.decisions)
        title = "Do this now" if result.verdict == "act" else "The choices for this round"
        shown = text_table(title, result.decisions, most, _note(fit, policy, floor))
        printing.print_table(reworded_table(fitted, shown))
        if result.groups is not None:
            printing.print_table(reworded_table(fitted, groups_table(result.groups, printing.ROWS)))
    printing.warn(result.warnings)


def _note(fit: Path, policy: str, floor: float | None) -> str:
    """Write the note that goes under the decisions."""
    note = "Log each propensity, the chance of this choice, with its outcome."
    if floor:
        name = "current-plan" if policy == "mean" else policy
        note += (
            f" For what the floor costs, run: bayesbandit compare {fit} --learner {name} "
            f"--learner {name}:floor={floor:g}"
        )
    return note
