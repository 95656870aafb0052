"""bayesbandit backtest"""

from typing import Annotated

import bayesbandit
from bayesbandit.cli import logs, outputs, printing
from bayesbandit.cli import options as o

_USAGE = {
    "nudging": ("backtest nudging log.csv --unit user --control none --report backtest.html",),
    "recharging": ("backtest recharging log.csv --max-delay 8",),
    "restless": (
        "backtest restless log.csv --budget 20 --report backtest.html",
        "backtest restless log.csv --budget 20 --rule priority",
    ),
    "fatigue": ("backtest fatigue log.csv --control none --horizon 180",),
}


def _backtest(
    flags: logs.LogFlags,
    rule: Annotated[
        list[str] | None,
        o.flag("COL", "A column of your own rule's scores or choices, to score too. Repeatable."),
    ] = None,
    report: o.Report = None,
    workers: o.Workers = None,
    scheduler: o.Scheduler = None,
    json: o.Json = False,
) -> None:
    """Would the advice have worked? Fit a log's past, and score it on the rest."""
    keywords = flags.keywords()
    del keywords["prior_only"]
    outputs.check((report, ".html"), inputs=flags.inputs())
    result = bayesbandit.backtest(
        flags.family,
        flags.log,
        rule=rule,
        workers=workers,
        scheduler=scheduler,
        progress=True,
        **keywords,
    )
    printing.deliver(result, printing.print_answer, json, report)


app = logs.by_family(_backtest, _USAGE, omit="prior_only")
