"""bayesbandit size"""

import dataclasses
from typing import Annotated

import typer

import bayesbandit
from bayesbandit.cli import options as o
from bayesbandit.cli import outputs, printing
from bayesbandit.cli.help import examples

EPILOG = examples(
    "size nudging --effect 0.2 --half-life 7 --noise 1 --rounds 28 --goal decay",
    "size restless --effect 0.1 --spread 0.1 --rounds 12",
    "size fatigue --effect 0.1 --noise 0.3 --baseline 0.1 --leaving 0.01",
    "size fit.nc --rounds 30",
)


@dataclasses.dataclass
class SizeFlags:
    """How large must a pilot be, or what is more of one worth?"""

    start: Annotated[
        str,
        typer.Argument(metavar="FAMILY|FIT.nc", help="A family, or a pilot's fit to go on from."),
    ]
    goal: Annotated[
        str | None,
        o.flag(
            "effect|decay|best",
            "What to find; decay also means recovery or fatigue. [default: the family's]",
        ),
    ] = None
    power: Annotated[float, o.flag("P", "The chance of the goal to reach. [default: 0.8]")] = 0.8
    effect: Annotated[
        float | None,
        o.flag(
            "X",
            "What a nudge, a send, a full rest or a call adds. [default: noise ÷ 5; a call 0.1]",
        ),
    ] = None
    lasting: Annotated[
        float | None,
        o.flag("X", "The effect at great age, or at a dose of 1. [default: 0 if it wears off]"),
    ] = None
    half_life: Annotated[
        float | None,
        o.flag("N", "The rounds until half of the decay or recovery, or of the dose's fading."),
    ] = None
    noise: Annotated[
        float | None, o.flag("X", "An outcome's standard deviation within a person. [default: 1]")
    ] = None
    spread: Annotated[
        float | None,
        o.flag("X", "The effect's standard deviation between people. [default: half of it]"),
    ] = None
    rounds: Annotated[
        int | None,
        o.flag("N", "The pilot's length, or a fit's further rounds. [default: 28; restless 12]"),
    ] = None
    per_round: Annotated[
        int | None, o.flag("N", "Decisions, or items shown, for a person in a round. [default: 1]")
    ] = None
    probability: Annotated[
        float | None,
        o.flag("P", "The chance of a nudge or a call. [default: 0.5; a call 0.25; fatigue a mix]"),
    ] = None
    arms: Annotated[
        int | None, o.flag("N", "Types of nudge, or items. [default: 1 or 2; items 4]")
    ] = None
    gap: Annotated[
        float | None, o.flag("X", "How far the others trail the best. [default: effect ÷ 4]")
    ] = None
    cost: Annotated[
        float | None,
        o.flag("X", "What a new nudge or a send costs. [default: the effect; a send 0]"),
    ] = None
    baseline: Annotated[
        float | None, o.flag("X", "Fatigue: the mean outcome with no send. [default: the effect]")
    ] = None
    leaving: Annotated[
        float | None,
        o.flag("P", "Fatigue: the chance of leaving after a send at a dose of 1. [default: 0]"),
    ] = None
    horizon: Annotated[
        int | None, o.flag("N", "Fatigue: the rounds that a plan counts. [default: --rounds]")
    ] = None
    seed: o.Seed = 0


def _size(
    flags: SizeFlags,
    report: o.Report = None,
    workers: o.Workers = None,
    scheduler: o.Scheduler = None,
    json: o.Json = False,
) -> None:
    outputs.check((report, ".html"), inputs=[flags.start])
    result = bayesbandit.size(**vars(flags), workers=workers, scheduler=scheduler, progress=True)
    printing.deliver(result, printing.print_answer, json, report)


size = o.with_flags(SizeFlags, _size)
