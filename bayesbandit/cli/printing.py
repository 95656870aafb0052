"""Results go to standard output, and warnings to standard error."""

import json
import shutil
import sys
import textwrap
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rich.cells import cell_len, set_cell_size

import bayesbandit
from bayesbandit.core.wording import printable

if TYPE_CHECKING:
    from bayesbandit.evaluation.answer import Answer
    from bayesbandit.evaluation.comparison import Comparison
    from bayesbandit.results.display import TextTable
    from bayesbandit.results.fit import Fit

ROWS = 15


def say(*lines: str) -> None:
    """Print lines, wrapped only on a terminal, so that a pipe gets one line for each statement."""
    width = min(shutil.get_terminal_size().columns, 100)
    for line in map(printable, lines):
        print(textwrap.fill(line, width) if sys.stdout.isatty() else line)


def tell(message: str) -> None:
    print(message, file=sys.stderr)


def warn(warnings: Iterable[str]) -> None:
    for warning in warnings:
        tell(f"Warning: {warning}")


def print_json(result: Any) -> None:
    print(json.dumps(result.to_dict(), allow_nan=False))


def print_table(table: "TextTable") -> None:
    rows = [list(table.cells.columns), *table.cells.values.tolist()]
    widths = [max(map(cell_len, column)) for column in zip(*rows, strict=True)]
    print(f"\n{table.title}")
    for row in rows:
        print(("  " + "  ".join(map(set_cell_size, row, widths))).rstrip())
    if table.note:
        say(table.note)


def _print_list(title: str, lines: list[str]) -> None:
    if lines:
        print(f"\n{title}")
        say(*(f"- {line}" for line in lines))


def _print_result(result: "Comparison | Answer", tables: Iterable["TextTable"]) -> None:
    say(*result.advice)
    for table in tables:
        print_table(table)
    _print_list("Assumptions", [line for line in result.assumptions if line not in result.advice])


def print_fit(fit: "Fit", verbose: bool = False) -> None:
    """Print the advice and the main tables. With `verbose`, print all that the fit has to say."""
    from bayesbandit.families import FAMILIES

    say(*fit.advice)
    for table in FAMILIES[fit.family].display.in_own_words(fit, ROWS):
        if verbose or not table.detail:
            print_table(table)
    columns = [f"{role.split()[0]} = {name}" for role, name in fit.settings["columns"].items()]
    used = f"Used {fit.rows:,} rows ({', '.join(columns)})."
    if not verbose:
        say("", f"{used} --verbose adds the details, the priors and the assumptions.")
        return
    _print_list("Details", fit.details)
    _print_list("Assumptions", fit.assumptions)
    sampler = (
        "R-hat {max_rhat:.3f}, effective sample size {min_ess:,.0f}, {divergences} divergences"
    )
    say("", f"{used} {sampler.format(**fit.diagnostics)}.")


def print_comparison(comparison: "Comparison") -> None:
    from bayesbandit.evaluation.display import comparison_tables

    _print_result(comparison, comparison_tables(comparison, 2_000))


def print_answer(answer: "Answer") -> None:
    """Print a backtest, a sizing or a trial."""
    _print_result(answer, answer._tables())


def deliver(
    result: Any, print_text: Callable[[Any], None], as_json: bool, report: Path | None = None
) -> None:
    """Print a result and its warnings. The report comes last, so a full disk cannot cost them."""
    if as_json:
        print_json(result)
    else:
        print_text(result)
    warn(result.warnings)
    if report:
        bayesbandit.report.write_report(result, report)
