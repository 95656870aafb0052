"""bayesbandit next"""

from pathlib import Path
from typing import Annotated

import typer

import bayesbandit
from bayesbandit.cli import options as o
from bayesbandit.cli import printing


def next_round(
    fit: Annotated[Path, typer.Argument(metavar="FIT.nc", help="A fit saved with --out.")],
    current: Annotated[
        str | None,
        o.flag(
            "TABLE",
            "Today's arms, with columns arm; age, delay or state; and available. "
            "[default: the log's end]",
        ),
    ] = None,
    budget: o.Budget = None,
    cost: o.Cost = None,
    policy: Annotated[
        str, o.flag("thompson|mean", "Act on a posterior draw, or on the mean. [default: thompson]")
    ] = "thompson",
    temperature: Annotated[
        float | None, o.flag("X", "Below 1, thompson explores less. [default: 1]")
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
    from bayesbandit.core.files import check_outputs
    from bayesbandit.evaluation.display import shown
    from bayesbandit.tables.writing import write_csv

    check_outputs([out, candidates], [fit, "/dev/stdin" if current == "-" else current])
    result = bayesbandit.next_round(
        fit,
        current,
        budget=budget,
        cost=o.costs(cost),
        policy=policy,
        temperature=temperature,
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
        printing.say(["Nothing to do in this round: no arm can be chosen."])
    else:
        # Without a file, the screen is the only record of this draw.
        most = printing.ROWS if out else len(result.decisions)
        note = "Log each propensity, the chance of this choice, with its outcome."
        printing.print_table(shown("Do this now", result.decisions, most, note))
    printing.warn(result.warnings)
