"""bayesbandit fit"""

import bayesbandit
from bayesbandit.cli import logs, printing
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
}


def _run(
    family: str,
    flags: logs.Flags,
    out: o.SaveFit = None,
    report: o.Report = None,
    json: o.Json = False,
) -> None:
    from bayesbandit.cli.outputs import check_format
    from bayesbandit.core.files import check_outputs
    from bayesbandit.families import family_named

    log = flags.pop("log")
    check_outputs([out, report], logs.inputs(log, flags))
    check_format(".nc", out)
    check_format(".html", report)
    fit = family_named(family).fit(log, **flags)
    try:
        if out:
            fit.save(out)
        if report:
            bayesbandit.report.write_report(fit, report)
    finally:  # a full disk must not cost the result
        (printing.print_json if json else printing.print_fit)(fit)
        printing.warn(fit.warnings)


app = logs.by_family(
    _run,
    "Fit a pilot's log, and print advice. Without --out or --report it writes nothing.",
    _USAGE,
)
