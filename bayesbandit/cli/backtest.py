"""bayesbandit backtest"""

import bayesbandit
from bayesbandit.cli import logs, printing
from bayesbandit.cli import options as o

_USAGE = {
    "nudging": ("backtest nudging log.csv --unit user --control none --report backtest.html",),
    "recharging": ("backtest recharging log.csv --max-delay 8",),
    "restless": ("backtest restless log.csv --budget 20 --report backtest.html",),
}


def _run(
    family: str,
    flags: logs.Flags,
    report: o.Report = None,
    workers: o.Workers = None,
    scheduler: o.Scheduler = None,
    json: o.Json = False,
) -> None:
    from bayesbandit.cli.outputs import check_format
    from bayesbandit.core.files import check_outputs

    log = flags.pop("log")
    check_outputs([report], logs.inputs(log, flags))
    check_format(".html", report)
    result = bayesbandit.backtest(
        family, log, workers=workers, scheduler=scheduler, progress=True, **flags
    )
    printing.deliver(result, json, report)


app = logs.by_family(
    _run,
    "Would the advice have worked? Fit a log's past, and score it on the rest.",
    _USAGE,
    without="prior_only",
)
