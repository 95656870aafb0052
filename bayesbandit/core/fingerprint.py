"""The hash by which a saved file or a study recognises a user's code."""

import functools
import inspect
import numbers
import sys
import types
from collections.abc import Callable, Iterator, Mapping, Set
from typing import Any

import numpy as np

from bayesbandit.core.errors import warn
from bayesbandit.core.files import PathLike, read_file, sha256

Code = Callable[..., Any] | PathLike
_DEPTH = 12  # of containers, objects and functions within each other
# The methods that give a trained model's weights, in PyTorch and in Stable-Baselines3. Its other
# attributes change whenever it is used.
_WEIGHTS = "state_dict", "get_parameters"


def is_plain(code: Any) -> bool:
    """Tell whether a learner is in plain Python: a class, or a function of `known` and `rng`."""
    made = code.func if isinstance(code, functools.partial) else code
    if inspect.isclass(made) and not issubclass(made, tuple) and hasattr(made, "act"):
        return True
    try:
        parameters = list(inspect.signature(code).parameters.values())
    except (TypeError, ValueError):
        return False
    return any(each.name == "rng" and each.default is each.empty for each in parameters[1:2])


def is_users(code: Any) -> bool:
    """Tell a user's function or class from those of Python and of installed packages."""
    package = str(code.__module__).partition(".")[0]
    if package == "bayesbandit" or package in sys.stdlib_module_names:
        return False
    return "site-packages" not in str(getattr(sys.modules.get(code.__module__), "__file__", ""))


def _source(function: Any) -> str | None:
    try:
        return inspect.getsource(function)
    except (OSError, TypeError):
        return None


def _closure(function: Any) -> list[Any]:
    cells = getattr(function, "__closure__", None) or ()
    return [cell.cell_contents for cell in cells if cell != types.CellType()]


def _code_objects(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for each in code.co_consts:
        if isinstance(each, types.CodeType):
            yield from _code_objects(each)


def _defaults(function: types.FunctionType) -> list[Any]:
    return [*(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values()]


def _is_imported(value: Any, module: str, objects: bool) -> bool:
    """Tell whether a value is code from elsewhere. With `objects`, a callable object is not."""
    is_code = inspect.isroutine(value) or inspect.isclass(value) if objects else callable(value)
    return inspect.ismodule(value) or (is_code and getattr(value, "__module__", None) != module)


def _globals(function: types.FunctionType, objects: bool) -> dict[str, Any]:
    """Return the global values, and the functions of its own module, that a function names."""
    names = {name for code in _code_objects(function.__code__) for name in code.co_names}
    values = {name: function.__globals__[name] for name in names & function.__globals__.keys()}
    return {
        name: value
        for name, value in values.items()
        if not _is_imported(value, function.__module__, objects)
    }


def _members(cls: type, with_globals: bool) -> dict[str, Any]:
    """Return a class's methods and constants. What it may change as it runs counts as a global."""
    members = {}
    for name, member in vars(cls).items():
        if isinstance(member, property | functools.cached_property):
            member = member.fget if isinstance(member, property) else member.func
        bookkeeping = name.startswith(("__", "_abc_")) and not inspect.isfunction(member)
        if not bookkeeping and (with_globals or not isinstance(member, list | dict | set)):
            members[name] = member
    return members


def _content(value: Any, with_globals: bool, plain: bool, parents: tuple[int, ...] = ()) -> Any:
    """Return plain data that stand for a value, and are alike in every process.

    Only in a `plain` learner do they cover the code of classes, and the weights of networks.
    """
    if value is None or isinstance(value, numbers.Number | str | bytes | range):
        return repr(value.item() if isinstance(value, np.generic) else value)
    if id(value) in parents or len(parents) > (2 * _DEPTH if plain else _DEPTH):
        return "..."

    def inner(part: Any) -> Any:
        return _content(part, with_globals, plain, (*parents, id(value)))

    if plain and inspect.isclass(value) and is_users(value):
        return value.__name__, inner(value.__bases__), inner(_members(value, with_globals))
    if inspect.ismodule(value) or inspect.isclass(value):
        return value.__name__
    if isinstance(value, functools.partial):
        return inner((value.func, value.args, value.keywords))
    if inspect.ismethod(value):
        return inner((value.__func__, value.__self__))
    if inspect.isfunction(value):
        ours = str(value.__module__).startswith("bayesbandit.")
        if ours or "site-packages" in value.__code__.co_filename:
            return value.__qualname__, inner(getattr(value, "__wrapped__", None))
        codes = _code_objects(value.__code__)
        text = _source(value) or inner([(c.co_code, c.co_names, c.co_consts) for c in codes])
        return text, inner(
            [_closure(value), _defaults(value), _globals(value, plain) if with_globals else {}]
        )
    for weights in _WEIGHTS if plain else ():
        if hasattr(type(value), weights):
            return inner(type(value)), inner(getattr(value, weights)())
    if isinstance(value, Mapping):
        return sorted(repr(inner(pair)) for pair in value.items())
    if isinstance(value, Set):
        return sorted(repr(inner(each)) for each in value)
    if isinstance(value, list | tuple):
        return [inner(each) for each in value]
    if hasattr(value, "__array__") and "key" not in str(getattr(value, "dtype", "")):
        array = np.asarray(
            value.detach().cpu() if hasattr(type(value), "detach") else value
        )  # torch
        cells = inner(array.tolist()) if array.dtype == object else sha256(array.tobytes())
        labels = [list(axis) for axis in getattr(value, "axes", ())]
        return array.shape, str(array.dtype), cells, inner(labels)
    if hasattr(value, "__wrapped__"):
        return inner(value.__wrapped__)
    if type(value).__module__.split(".")[0] in ("datetime", "jax", "logging", "pathlib"):
        return repr(value)
    call = vars(type(value)).get("__call__")
    return type(value).__qualname__, inner(call), inner(getattr(value, "__dict__", None))


def _bound_values(code: Any) -> list[Any]:
    given = [*getattr(code, "args", ()), *getattr(code, "keywords", {}).items()]
    return _closure(getattr(code, "func", code)) + given


def _format_1_hash(code: Any) -> str:
    """Hash a function's source, and the numbers, text and tuples that it closes over."""
    inner = getattr(code, "func", code)  # a functools.partial
    text = _source(inner) or getattr(inner, "__qualname__", type(inner).__qualname__)
    plain = [value for value in _bound_values(code) if isinstance(value, int | float | str | tuple)]
    return sha256(f"{text}{plain or ''}")


def fingerprint(code: Code) -> str:
    """Return the SHA-256 of a file, or of some code's source and the values that it closes over.

    If the function reads global variables, a second hash, which covers those too, follows a hyphen.
    """
    if not callable(code):
        return sha256(read_file(code).replace(b"\r\n", b"\n"))
    if "file_hash" in getattr(code, "__dict__", ()):  # which a subclass must not inherit
        return str(vars(code)["file_hash"])
    plain = is_plain(code)
    own_hash = sha256(repr(_content(code, with_globals=False, plain=plain)))
    globals_hash = sha256(repr(_content(code, with_globals=True, plain=plain)))
    suffix = "" if globals_hash == own_hash else f"-{globals_hash}"
    if inspect.isfunction(code) and _source(code) and not (_bound_values(code) or _defaults(code)):
        return _format_1_hash(code) + suffix
    return own_hash + suffix


def recognised(code: Code, digest: str) -> bool:
    """Tell whether a saved hash, of any format, is this code's.

    Globals may be mere bookkeeping, so a change in them alone brings only a warning.
    """
    own_hash, _, globals_hash = fingerprint(code).partition("-")
    saved_hash, _, saved_globals = digest.partition("-")
    if saved_hash != own_hash:
        return callable(code) and saved_hash == _format_1_hash(code)
    if saved_globals and saved_globals != globals_hash:
        warn("A global variable that your function reads has changed since the file was saved.")
    return True
