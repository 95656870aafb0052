"""The command line. Commands import the library only when they run, so --help is quick."""

import atexit
import gc
import io
import logging
import os
import sys
import warnings
from pathlib import Path
from typing import Annotated, Any

import typer
from typer.core import TyperGroup

from bayesbandit import __version__
from bayesbandit.cli import (
    backtest,
    compare,
    demo,
    fit,
    help,
    next_round,
    report,
    simulate,
    size,
    trial,
)
from bayesbandit.cli.stopping import stop_on_interrupt
from bayesbandit.core.errors import InputError
from bayesbandit.core.wording import on_the_command_line


class _InOrderOfUse(TyperGroup):
    def list_commands(self, ctx: Any) -> list[str]:
        order = [
            "demo",
            "simulate",
            "size",
            "fit",
            "backtest",
            "next",
            "trial",
            "compare",
            "report",
        ]
        return sorted(self.commands, key=order.index)


app = typer.Typer(
    name="bayesbandit",
    cls=_InOrderOfUse,
    epilog=help.examples(
        "simulate nudging --out log.csv",
        "fit nudging log.csv --cost 0.5 --out fit.nc",
        "next fit.nc",
    ),
    add_completion=False,
    no_args_is_help=True,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
app.command()(demo.demo)
app.command(epilog=simulate.EPILOG)(simulate.simulate)
app.add_typer(fit.app, name="fit")
app.add_typer(backtest.app, name="backtest")
app.command("size", epilog=size.EPILOG)(size.size)
app.command("next", epilog=next_round.EPILOG)(next_round.next_round)
app.command("trial", epilog=trial.EPILOG)(trial.trial)
app.command(epilog=compare.EPILOG)(compare.compare)
app.command()(report.report)


def _version(asked: bool) -> None:
    if asked:
        print(f"bayesbandit {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Decisions whose effect changes because you use them: nudges that wear off (nudging), items
    that recover with rest (recharging), people who drift unless someone calls (restless), and
    people who tire of frequent messages (fatigue)."""
    _cache_compilations()


def _cache_compilations() -> None:
    """Keep compiled code between runs, so that next week's refit skips most of its start-up."""
    setting = os.environ.get("BAYESBANDIT_CACHE")
    if setting == "off":
        return
    try:
        home = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
        folder = Path(setting or Path(home) / "bayesbandit")
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return  # only speed is lost
    if os.access(folder, os.W_OK):
        os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(folder))
        os.environ.setdefault("JAX_COMPILATION_CACHE_MAX_SIZE", str(500 * 2**20))
        warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")


def main() -> None:
    # Importing and tracing make millions of lasting objects. Searching them for garbage, as they
    # come and again at exit, would be a fifth of a fit's time.
    gc.set_threshold(200_000, 20, 20)
    atexit.register(gc.freeze)
    logger = logging.getLogger("bayesbandit")
    logger.handlers = [logging.StreamHandler(sys.stderr)]
    # Only progress: each command prints its warnings itself, below its results.
    logger.handlers[0].addFilter(lambda record: record.levelno < logging.WARNING)
    logger.setLevel(logging.INFO)
    logger.propagate = False
    if isinstance(sys.stdout, io.TextIOWrapper):
        # Ctrl-C flushes nothing, so each line goes out as it is printed.
        sys.stdout.reconfigure(errors="backslashreplace", line_buffering=True)
    try:
        with stop_on_interrupt(), on_the_command_line():
            app()
    except InputError as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2)
