"""bayesbandit fit"""

import functools
from pathlib import Path
from typing import Annotated

import typer

import bayesbandit
from bayesbandit.cli import logs, outputs, printing
from bayesbandit.cli import options as o

_USAGE = {
    "nudging": (
        "fit nudging log.csv --cost 0.5 --out fit.nc --report fit.html",
        "fit nudging pilot.xlsx --arm message --reward minutes --time date --unit user "
        "--control none --cost 4",
    ),
    "recharging": (
        "fit recharging log.csv --max-delay 8 --budget 2 --out fit.nc",
        "fit recharging menu.csv --arm dish --reward orders --trials views --time week --period 1w",
    ),
    "restless": (
        "fit restless log.csv --budget 20 --out fit.nc",
        "fit restless calls.csv --arm patient --time week --period 1w --active call "
        "--state-reward lapsed=0 --state-reward adherent=1",
    ),
    "fatigue": (
        "fit fatigue log.csv --control none --horizon 180 --out fit.nc --report fit.html",
        "fit fatigue sends.csv --unit user --time date --arm message --control none "
        "--reward visited --left unsubscribed",
    ),
}


def _fit(
    flags: logs.LogFlags,
    out: Annotated[
        Path | None, o.flag("FIT.nc", "Save the fit, for next, compare and report.")
    ] = None,
    report: o.Report = None,
    verbose: Annotated[
        bool, typer.Option("--verbose", help="Also print the details, priors and assumptions.")
    ] = False,
    json: o.Json = False,
) -> None:
    """Fit a pilot's log, and say what it supports. Only --out and --report write files."""
    keywords = flags.keywords()
    outputs.check((out, ".nc"), (report, ".html"), inputs=flags.inputs())
    fit = getattr(bayesbandit, flags.family).fit(flags.log, **keywords)
    try:
        if out:
            fit.save(out)
        if report:
            bayesbandit.report.write_report(fit, report)
    finally:  # a full disk must not cost the result
        printing.deliver(fit, functools.partial(printing.print_fit, verbose=verbose), json)


app = logs.by_family(_fit, _USAGE)
