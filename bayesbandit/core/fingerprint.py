"""The hash by which a saved file or a study recognises a user's code."""

import functools
import inspect
import numbers
import types
from collections.abc import Callable, Iterator, Mapping, Set
from typing import Any

import numpy as np

from bayesbandit.core.errors import warn
from bayesbandit.core.files import PathLike, read_file, sha256

Code = Callable[..., Any] | PathLike
_DEPTH = 12  # of containers, objects and functions within each other


def _source(function: Any) -> str | None:
    try:
        return inspect.getsource(function)
    except (OSError, TypeError):
        return None


def _closure(function: Any) -> list[Any]:
    cells = getattr(function, "__closure__", None) or ()
    return [cell.cell_contents for cell in cells if cell != types.CellType()]


def _codes(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for each in code.co_consts:
        if isinstance(each, types.CodeType):
            yield from _codes(each)


def _defaults(function: types.FunctionType) -> list[Any]:
    return [*(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values()]


def _globals(function: types.FunctionType) -> dict[str, Any]:
    """The values and the functions of its own module that it names."""
    names = {name for code in _codes(function.__code__) for name in code.co_names}
    found = {name: function.__globals__[name] for name in names & function.__globals__.keys()}
    return {
        name: value
        for name, value in found.items()
        if not inspect.ismodule(value)
        and not (callable(value) and getattr(value, "__module__", None) != function.__module__)
    }


def _content(value: Any, wide: bool, within: tuple[int, ...] = ()) -> Any:
    """Plain data that stand for a value, alike in every process. If `wide`, with the globals
    that its functions read."""
    if value is None or isinstance(value, numbers.Number | str | bytes | range):
        return repr(value.item() if isinstance(value, np.generic) else value)
    if id(value) in within or len(within) > _DEPTH:
        return "..."

    def inner(part: Any) -> Any:
        return _content(part, wide, (*within, id(value)))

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
        codes = _codes(value.__code__)
        text = _source(value) or inner([(c.co_code, c.co_names, c.co_consts) for c in codes])
        return text, inner([_closure(value), _defaults(value), _globals(value) if wide else {}])
    if isinstance(value, Mapping):
        return sorted(repr(inner(pair)) for pair in value.items())
    if isinstance(value, Set):
        return sorted(repr(inner(each)) for each in value)
    if isinstance(value, list | tuple):
        return [inner(each) for each in value]
    if hasattr(value, "__array__") and "key" not in str(getattr(value, "dtype", "")):
        array = np.asarray(value)
        cells = inner(array.tolist()) if array.dtype == object else sha256(array.tobytes())
        labels = [list(axis) for axis in getattr(value, "axes", ())]
        return array.shape, str(array.dtype), cells, inner(labels)
    if hasattr(value, "__wrapped__"):
        return inner(value.__wrapped__)
    if type(value).__module__.split(".")[0] in ("datetime", "jax", "logging", "pathlib"):
        return repr(value)
    call = vars(type(value)).get("__call__")
    return type(value).__qualname__, inner(call), inner(getattr(value, "__dict__", None))


def _held(code: Any) -> list[Any]:
    given = [*getattr(code, "args", ()), *getattr(code, "keywords", {}).items()]
    return _closure(getattr(code, "func", code)) + given


def _format_1(code: Any) -> str:
    """Of a function's source, and the numbers, text and tuples that it closes over."""
    inner = getattr(code, "func", code)  # a functools.partial
    text = _source(inner) or getattr(inner, "__qualname__", type(inner).__qualname__)
    plain = [value for value in _held(code) if isinstance(value, int | float | str | tuple)]
    return sha256(f"{text}{plain or ''}")


def fingerprint(code: Code) -> str:
    """The SHA-256 of a file, or of a function's source and the values that it closes over. After
    a hyphen comes another, if it reads global variables."""
    if not callable(code):
        return sha256(read_file(code).replace(b"\r\n", b"\n"))
    if hasattr(code, "file_hash"):
        return str(code.file_hash)
    narrow, wide = (sha256(repr(_content(code, each))) for each in (False, True))
    bare = inspect.isfunction(code) and _source(code) and not (_held(code) or _defaults(code))
    return (_format_1(code) if bare else narrow) + f"-{wide}" * (wide != narrow)


def recognised(code: Code, digest: str) -> bool:
    """Whether a saved hash, of any format, is this code's. Globals may be mere bookkeeping, so a
    change in them alone brings a warning, and locks nobody out of a file."""
    (now, _, around), (saved, _, then) = fingerprint(code).partition("-"), digest.partition("-")
    if saved == now and then and then != around:
        warn("A global variable that your function reads has changed since the file was saved.")
    return saved == now or (callable(code) and saved == _format_1(code))
