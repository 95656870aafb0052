"""Declaring flags, those that several commands share, and the reading of their values."""

import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

from bayesbandit.core.errors import InputError


def flag(metavar: str, help: str) -> Any:
    return typer.Option(metavar=metavar, help=help, show_default=False)


def with_flags(record: type, run: Callable[..., None], omit: str = "") -> Callable[..., None]:
    """Make a Typer command of `run`, whose first argument is an instance of the dataclass `record`.

    The command's flags are the record's fields, less the one to `omit`, and then the other
    arguments of `run`. The record's docstring is the command's help.
    """

    def bases_that_have(field: inspect.Parameter) -> int:
        return sum(hasattr(base, field.name) for base in record.__mro__[1:])

    fields = [each for each in inspect.signature(record).parameters.values() if each.name != omit]
    fields.sort(key=bases_that_have)  # the help lists the most particular flags first
    others = list(inspect.signature(run).parameters.values())[1:]

    def command(**given: Any) -> None:
        flags = record(**{each.name: given.pop(each.name) for each in fields})
        run(flags, **given)

    vars(command)["__signature__"] = inspect.Signature([*fields, *others])
    command.__annotations__ = {each.name: each.annotation for each in [*fields, *others]}
    command.__doc__ = record.__doc__
    return command


Time = Annotated[str | None, flag("COL", "Dates, or round numbers. [default: time]")]
Available = Annotated[
    str | None,
    flag("COL", "Yes or no: whether a choice could be made. [default: available, if any]"),
]
Propensity = Annotated[
    str | None, flag("COL", "The chance of the logged choice. [default: propensity, if any]")
]
Decimal = Annotated[
    str | None, flag("point|comma", "The decimal mark. Settles numbers such as 1,234.")
]
Encoding = Annotated[
    str | None, flag("NAME", "The file's encoding, such as cp1252, if it is misread.")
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
        "What a new nudge costs, in units of the outcome: once for all types, or once for each. "
        "In fatigue, what any send costs. In restless, what a call costs, in units of the index.",
    ),
]
Cooldown = Annotated[
    str | None, flag("N|once", "Restless: the rounds of rest after a call, or one call ever.")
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
Report = Annotated[
    Path | None, flag("FILE.html", "Write a page with the advice, plots and checks.")
]
Workers = Annotated[int | None, flag("N", "Use this many processes. [default: this one]")]
Scheduler = Annotated[str | None, flag("ADDRESS", "Use a running Dask cluster.")]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object.")]


def named_numbers(entries: list[str] | None, name: str) -> dict[str, float] | None:
    """Read the values of a flag that is repeated as NAME=X."""
    values: dict[str, float] = {}
    for entry in entries or ():
        label, _, number = entry.rpartition("=")
        if not label or label in values:
            raise InputError(f"{name} takes NAME=X, once for each name, not {entry!r}.")
        values[label] = _number(number, name)
    return values or None


def quotas(entries: list[str] | None) -> Any:
    counts = named_numbers(entries, "--quota")
    return counts and {name: int(k) if k.is_integer() else k for name, k in counts.items()}


def whole_or_text(text: str | None) -> Any:
    """Return a whole number if the text is one, and otherwise the text."""
    return int(text) if text and text.isdecimal() else text


def costs(entries: list[str] | None) -> float | dict[str, float] | None:
    if entries and len(entries) == 1 and "=" not in entries[0]:
        return _number(entries[0], "--cost")
    return named_numbers(entries, "--cost")


def _number(text: str, name: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise InputError(f"{name} needs a number such as 0.5, not {text!r}.") from None
