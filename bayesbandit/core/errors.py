"""The one error that a user's mistake raises, the checks that raise it, and warnings."""

import difflib
import inspect
import logging
import math
import numbers
from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Any, Protocol, TypeVar

from bayesbandit.core.wording import as_typed

if TYPE_CHECKING:
    import numpy as np


class InputError(ValueError):
    """A file, flag or argument is wrong. It is a kind of `ValueError`.

    Parameters
    ----------
    message : str
        The cause and the fix. In Python, a flag in it is shown as its keyword.

    Examples
    --------
    >>> import bayesbandit
    >>> try:
    ...     bayesbandit.load("absent.nc")
    ... except bayesbandit.InputError as error:
    ...     print(error)
    Cannot read absent.nc: No such file or directory. Check the path.
    """

    def __init__(self, message: str = "") -> None:
        super().__init__(as_typed(message))


class _HasWarnings(Protocol):
    @property
    def warnings(self) -> list[str]: ...


Result = TypeVar("Result", bound=_HasWarnings)


def warn(*warnings: str) -> None:
    """Log warnings, which Python shows on standard error unless told otherwise."""
    for warning in warnings:
        logging.getLogger("bayesbandit").warning("Warning: %s", as_typed(warning))


def with_warnings_logged(result: Result) -> Result:
    """Reword a result's messages as the caller would type them, and log its warnings."""
    for name in ("advice", "details", "warnings", "assumptions"):
        lines = vars(result).get(name, [])
        lines[:] = map(as_typed, lines)
    warn(*result.warnings)
    return result


def listing(items: Iterable[object], most: int = 8) -> str:
    """Quote the first few items, for a message."""
    names = [repr(str(item)) for item in items]
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more


def unknown_name(kind: str, name: object, choices: Iterable[str], where: str = "") -> InputError:
    """Make the error for a name that does not exist, and suggest the nearest one that does."""
    valid = list(dict.fromkeys(choices))
    folded = {choice.casefold(): choice for choice in valid}
    typed = str(name).casefold()
    near = difflib.get_close_matches(typed, folded, n=1)
    near += [choice for choice in folded if len(typed) > 2 and choice.startswith(typed)]
    hint = f" Did you mean {folded[near[0]]!r}?" if near else ""
    options = f" Choose from {listing(valid, 16)}." if valid else " There are none to choose from."
    return InputError(f"There is no {kind} {name!r}{where}.{hint}{options}")


def check_choice(kind: str, name: object, choices: Iterable[str]) -> None:
    valid = list(choices)
    if not isinstance(name, str) or name not in valid:
        raise unknown_name(kind, name, valid)


def check_keywords(
    function: Callable[..., Any],
    given: Mapping[str, Any],
    kind: str,
    where: str,
    also: Iterable[str] = (),
) -> None:
    """Refuse what is not among a function's keywords. Its first argument is not one."""
    parameters = list(inspect.signature(function).parameters.values())[1:]
    if any(each.kind is each.VAR_KEYWORD for each in parameters):
        return
    keywords = [p.name for p in parameters if p.kind is p.KEYWORD_ONLY or p.default is not p.empty]
    keywords += also
    for name in given:
        if name not in keywords:
            raise unknown_name(kind, name, keywords, where)


def _range_in_words(low: float, high: float) -> str:
    if math.isinf(high):
        return "" if math.isinf(low) else f" of {low:,} or more"
    return f" from {low:,} to {high:,}"


def check_number(name: str, value: Any, low: float = -math.inf, high: float = math.inf) -> float:
    real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (real and math.isfinite(value) and low <= value <= high):
        raise InputError(
            f"{name} must be a finite number{_range_in_words(low, high)}, not {value!r}."
        )
    return float(value)


def check_whole(name: str, value: Any, low: float = 0, high: float = math.inf) -> int:
    whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if not (whole and low <= value <= high):
        raise InputError(
            f"{name} must be a whole number{_range_in_words(low, high)}, not {value!r}."
        )
    return int(value)


def check_seed(seed: Any) -> int:
    return check_whole("The seed", seed, 0, 2**63 - 1)


def check_array(name: str, value: Any, axes: tuple[str, ...] | None = None) -> "np.ndarray":
    """Return a finite float64 array with the named axes, none of them empty."""
    import numpy as np  # here, since --help imports this module and must be quick

    try:
        array = np.asarray(value, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be a rectangular array of numbers: {error}") from None
    if axes is not None and (array.ndim != len(axes) or array.size == 0):
        raise InputError(
            f"{name} must have shape [{', '.join(axes)}] with no empty axis, not {array.shape}."
        )
    if not np.isfinite(array).all():
        at = [int(i) for i in np.argwhere(~np.isfinite(np.atleast_1d(array)))[0]]
        raise InputError(f"{name}{at} is not finite. Replace it with a number.")
    return array
