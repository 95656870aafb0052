"""Results go to standard output, and warnings to standard error."""

import json
import shutil
import sys
import textwrap
from collections.abc import Iterable
from typing import Any

from rich.cells import cell_len

ROWS = 15


def say(lines: Iterable[str]) -> None:
    """Wrapped only on a terminal, so that a pipe gets one line for each statement."""
    for line in lines:
        text = "".join(each for each in line if each.isprintable())
        width = min(shutil.get_terminal_size().columns, 100)
        print(textwrap.fill(text, width) if sys.stdout.isatty() else text)


def tell(message: str) -> None:
    print(message, file=sys.stderr)


def warn(warnings: Iterable[str]) -> None:
    for warning in warnings:
        tell(f"Warning: {warning}")


def print_json(result: Any) -> None:
    print(json.dumps(result.to_dict(), allow_nan=False))


def print_table(table: Any) -> None:
    rows = [list(table.cells.columns), *table.cells.values.tolist()]
    widths = [max(map(cell_len, column)) for column in zip(*rows, strict=True)]
    print(f"\n{table.title}")
    for row in rows:
        padded = (
            cell + " " * (width - cell_len(cell)) for cell, width in zip(row, widths, strict=True)
        )
        print(("  " + "  ".join(padded)).rstrip())
    say([table.note] if table.note else [])


def _print_assumptions(result: Any) -> None:
    print("\nAssumptions")
    say(f"- {line}" for line in result.assumptions if line not in result.advice)


def print_fit(fit: Any) -> None:
    from bayesbandit.families import FAMILIES

    say(fit.advice)
    for table in FAMILIES[fit.family].display.tables(fit, ROWS):
        print_table(table)
    columns = ", ".join(
        f"{role.split()[0]} = {name}" for role, name in fit.settings["columns"].items()
    )
    rhat, ess, divergences = (
        fit.diagnostics[key] for key in ("max_rhat", "min_ess", "divergences")
    )
    _print_assumptions(fit)
    print()
    say(
        [
            f"Used {fit.rows:,} rows ({columns}). R-hat {rhat:.3f}, "
            f"effective sample size {ess:,.0f}, {divergences} divergences."
        ]
    )


def print_comparison(comparison: Any) -> None:
    from bayesbandit.evaluation.display import comparison_tables

    say(comparison.advice)
    for table in comparison_tables(comparison, 2_000):
        print_table(table)
    _print_assumptions(comparison)


def deliver(answer: Any, as_json: bool, report: Any) -> None:
    """A backtest or a sizing. It is printed first, so that a full disk cannot cost it."""
    if as_json:
        print_json(answer)
    else:
        say(answer.advice)
        for table in answer._tables():
            print_table(table)
        _print_assumptions(answer)
    warn(answer.warnings)
    if report:
        from bayesbandit.report import write_report

        write_report(answer, report)
