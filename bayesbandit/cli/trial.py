"""bayesbandit trial"""

import dataclasses
from typing import Annotated, Any

import typer

import bayesbandit
from bayesbandit.cli import logs, outputs, printing
from bayesbandit.cli import options as o
from bayesbandit.cli.help import examples

EPILOG = examples(
    "trial history.csv --control holdout --share holdout=0.1 --report trial.html",
    "trial log.csv --policy group --control usual --unit user --time date --reward visits "
    "--covariate visits_before --guardrail unsubscribed",
)


@dataclasses.dataclass
class TrialFlags:
    """Did it work? Compare people who were randomised between whole policies."""

    log: Annotated[str, typer.Argument(metavar="LOG", help="In any format that fit reads.")]
    policy: Annotated[
        str | None, o.flag("COL", "The policy that each person was given. [default: policy]")
    ] = None
    control: Annotated[str | None, o.flag("LABEL", "The policy to compare with. Needed.")] = None
    unit: Annotated[str | None, o.flag("COL", "The person. [default: unit]")] = None
    time: o.Time = None
    reward: Annotated[str | None, o.flag("COL", "The outcome to add up. [default: reward]")] = None
    covariate: logs.Covariate = None
    guardrail: Annotated[
        list[str] | None, o.flag("COL", "A harm that must not rise, as unsubscribes. Repeatable.")
    ] = None
    left: Annotated[
        str | None,
        o.flag("COL", "Marks a leaving, if later rows are blank. [default: left, if any]"),
    ] = None
    share: Annotated[
        list[str] | None, o.flag("LABEL=X", "A policy's planned share of people. Repeatable.")
    ] = None
    block: Annotated[str | None, o.flag("COL", "Groups within which people were randomised.")] = (
        None
    )
    priority: Annotated[
        str | None, o.flag("COL", "For a short list: everyone's priority before the trial.")
    ] = None
    served: Annotated[
        str | None, o.flag("COL", "With --priority: whether the list served the person.")
    ] = None
    minimise: logs.Minimise = False
    cumulative: logs.Cumulative = None
    period: logs.Period = None
    date_order: logs.DateOrder = None
    decimal: o.Decimal = None
    encoding: o.Encoding = None


def _trial(flags: TrialFlags, report: o.Report = None, json: o.Json = False) -> None:
    outputs.check((report, ".html"), inputs=[flags.log])
    keywords: dict[str, Any] = vars(flags) | {"share": o.named_numbers(flags.share, "--share")}
    result = bayesbandit.trial(keywords.pop("log"), **keywords)
    printing.deliver(result, printing.print_answer, json, report)


trial = o.with_flags(TrialFlags, _trial)
