"""Checks of the learner settings that several families share."""

from collections.abc import Callable, Mapping
from typing import Any

from bayesbandit.core.errors import InputError, check_choice, check_number, check_whole

Settings = Mapping[str, Any]
# A setting's check takes its name and value, and returns the value to use.
Check = Callable[[str, Any], Any]


def at_least_zero(name: str, value: Any) -> float:
    return check_number(name, value, 0)


def fraction(name: str, value: Any) -> float:
    if not 0 < check_number(name, value) < 1:
        raise InputError(f"{name} must lie strictly between 0 and 1, not {value!r}.")
    return float(value)


def switch(name: str, value: Any) -> bool:
    if not isinstance(value, bool):
        raise InputError(f"{name} must be true or false, not {value!r}.")
    return value


def one_of(*choices: str) -> Check:
    def check(name: str, value: Any) -> Any:
        check_choice(name, value, choices)
        return value

    return check


SHARED: dict[str, Check] = {
    "exploration": at_least_zero,
    "temperature": at_least_zero,
    "floor": lambda name, value: check_number(name, value, 0, 1),
    "half_life": lambda name, value: check_number(name, value, 1),
    "quantile": fraction,
    "delta": fraction,
    "refresh": lambda name, value: check_whole(name, value, 1, 10**9),
}
