"""Flags that several commands share."""

from pathlib import Path
from typing import Annotated, Any

import typer


def flag(metavar: str, help: str, *names: str) -> Any:
    return typer.Option(*names, metavar=metavar, help=help, show_default=False)


Log = Annotated[
    str,
    typer.Argument(
        metavar="LOG",
        help="CSV, TSV, Excel, Parquet, JSON Lines, Stata, SPSS, SAS or R; - for standard input.",
    ),
]
Time = Annotated[str | None, flag("COL", "Dates, or round numbers. [default: time]")]
Unit = Annotated[
    str | None,
    flag("COL", "The person or site, if some have several rows. [default: unit, if any]"),
]
Trials = Annotated[
    str | None, flag("COL", "Trials, if the reward counts successes. [default: trials, if any]")
]
Se = Annotated[
    str | None, flag("COL", "Standard errors, if rewards are estimates. [default: se, if any]")
]
Available = Annotated[
    str | None,
    flag("COL", "Yes or no: whether a choice could be made. [default: available, if any]"),
]
Propensity = Annotated[
    str | None, flag("COL", "The chance of the logged choice. [default: propensity, if any]")
]
Covariate = Annotated[list[str] | None, flag("COL", "A column to adjust for. Repeatable.")]
Cumulative = Annotated[
    bool | None,
    typer.Option(
        "--cumulative/--no-cumulative",
        help="Whether rewards and trials are running totals. [default: no, with a warning if they "
        "look it]",
        show_default=False,
    ),
]
KeepTotals = Annotated[
    bool, typer.Option("--keep-totals", help="Fit the rows that seem to be totals of other rows.")
]
Period = Annotated[
    str | None,
    flag(
        "LENGTH",
        "A round's length: 30min, 12h, 1d, 1w, 1mo, or a number. [default: 1d, or the "
        "gap between regular dates]",
    ),
]
DateOrder = Annotated[str | None, flag("dmy|mdy", "Settles dates such as 03/04/2026.")]
Decimal = Annotated[
    str | None, flag("point|comma", "The decimal mark. Settles numbers such as 1,234.")
]
Encoding = Annotated[
    str | None, flag("NAME", "The file's encoding, such as cp1252, if it is misread.")
]
Model = Annotated[
    Path | None, flag("FILE.py", "Your own NumPyro prior: a file that defines `prior`.")
]
Prior = Annotated[
    list[str] | None,
    flag(
        "NAME=LOW..HIGH|FIT.nc",
        "A prior's 90% range, such as half_life=7..28, or an earlier fit. Repeatable.",
    ),
]
PriorOnly = Annotated[
    bool, typer.Option("--prior-only", help="Draw from the priors alone, before the data count.")
]
Seed = Annotated[int, flag("N", "The random seed. [default: 0]")]
LoggedBudget = Annotated[int | None, flag("K", "Arms chosen a round. [default: as in the log]")]
Budget = Annotated[
    int | None, flag("K", "Arms chosen a round (not nudging). [default: the file's]")
]
Cost = Annotated[
    list[str] | None,
    flag(
        "X|NAME=X",
        "What a new nudge costs, in units of the outcome: once for all types, or once for each.",
    ),
]
Cooldown = Annotated[
    str | None, flag("N|once", "Restless: the rounds of rest after a call, or one call ever.")
]
Moderator = Annotated[
    list[str] | None, flag("COL", "A column on which the effect may depend. Repeatable.")
]
Ends = Annotated[
    str | None,
    flag("COL", "Restless: the time at which each person leaves. [default: ends, if any]"),
]
Group = Annotated[
    str | None, flag("COL", "Restless: each person's group. [default: group, if any]")
]
Quota = Annotated[
    list[str] | None, flag("GROUP=K", "Restless: at least K calls a round for a group. Repeatable.")
]
SaveFit = Annotated[Path | None, flag("FIT.nc", "Save the fit, for next, compare and report.")]
Report = Annotated[
    Path | None, flag("FILE.html", "Write a page with the advice, plots and checks.")
]
Workers = Annotated[int | None, flag("N", "Use this many processes. [default: this one]")]
Scheduler = Annotated[str | None, flag("ADDRESS", "Use a running Dask cluster.")]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object.")]


def named_numbers(entries: list[str] | None, name: str) -> dict[str, float] | None:
    """From repeated NAME=X."""
    values: dict[str, float] = {}
    for entry in entries or ():
        label, _, number = entry.rpartition("=")
        if not label or label in values:
            raise _refusal(f"{name} takes NAME=X, once for each name, not {entry!r}.")
        values[label] = _number(number, name)
    return values or None


def quotas(entries: list[str] | None) -> Any:
    counts = named_numbers(entries, "--quota")
    return counts and {name: int(k) if k.is_integer() else k for name, k in counts.items()}


def counted(text: str | None) -> Any:
    """A whole number if it is one."""
    return int(text) if text and text.isdecimal() else text


def costs(entries: list[str] | None) -> float | dict[str, float] | None:
    if entries and len(entries) == 1 and "=" not in entries[0]:
        return _number(entries[0], "--cost")
    return named_numbers(entries, "--cost")


def _number(text: str, name: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise _refusal(f"{name} needs a number such as 0.5, not {text!r}.") from None


def _refusal(message: str) -> Exception:
    from bayesbandit.core.errors import InputError

    return InputError(message)
