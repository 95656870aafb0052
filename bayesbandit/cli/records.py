"""Commands that receive their flags as one typed record."""

import inspect
from collections.abc import Callable
from typing import Any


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
