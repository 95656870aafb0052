"""bayesbandit report"""

from pathlib import Path
from typing import Annotated

import typer

import bayesbandit
from bayesbandit.cli import options as o
from bayesbandit.cli import outputs, printing


def report(
    source: Annotated[
        Path, typer.Argument(metavar="FIT.nc|DIR", help="A saved fit, or compare's --out.")
    ],
    out: Annotated[Path, o.flag("FILE.html", "The page to write.")],
) -> None:
    """Write a fit or a comparison as an offline HTML page."""
    outputs.check((out, ".html"), inputs=[source, source / "comparison.nc", source / "study.json"])
    bayesbandit.report.write_report(bayesbandit.load(source), out)
    printing.tell(f"Wrote {out}")
