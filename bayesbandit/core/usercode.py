"""Loading a user's prior or learner from a Python file that they name."""

import inspect
import os
import sys
import traceback
import types
from collections.abc import Callable
from typing import Any

from bayesbandit.core.errors import InputError
from bayesbandit.core.files import read_file
from bayesbandit.core.fingerprint import Code, fingerprint

# By content, so that one file is one function, and so one compilation.
_loaded: dict[tuple[str, str], Callable[..., Any]] = {}


def place_of(error: BaseException) -> str:
    """Give the file and line at which an exception left a user's code, in brackets, if it did."""
    frames = [
        frame
        for frame in traceback.extract_tb(error.__traceback__)
        if "site-packages" not in frame.filename
        and not frame.filename.startswith((sys.base_prefix, __file__.rsplit("core", 1)[0]))
    ]
    return f" ({frames[-1].filename}, line {frames[-1].lineno})" if frames else ""


def describe_failure(error: BaseException) -> str:
    """Describe an exception in a user's code in one line, with its file and line number."""
    first = (str(error).strip().splitlines() or [""])[0]
    return f"{type(error).__name__}: {first}{place_of(error)}"


def load_function(code: Code, name: str) -> Callable[..., Any]:
    """Return a function as it is, or load the one called `name` from a file."""
    if callable(code):
        return code
    if not isinstance(code, str | os.PathLike):
        raise InputError(f"Give the {name} as a function or a file's path, not {code!r}.")
    digest = fingerprint(code)
    if (digest, name) not in _loaded:
        module = types.ModuleType(f"bayesbandit_user_{digest[:12]}")
        module.__file__ = str(code)
        # Registered only while it runs: dataclasses look it up, and workers must get it by value.
        sys.modules[module.__name__] = module
        try:
            exec(compile(read_file(code), str(code), "exec"), module.__dict__)
        except Exception as error:
            raise InputError(f"Cannot run {code}. Fix this: {describe_failure(error)}") from error
        finally:
            del sys.modules[module.__name__]
        function = getattr(module, name, None)
        if not callable(function):
            also = f" For a class, add `{name} = YourClass`." if name == "learner" else ""
            raise InputError(f"{code} must define a function named {name!r}.{also}")
        function.file_hash = digest
        _loaded[digest, name] = function
    return _loaded[digest, name]


def call_with(function: Callable[..., Any], **offered: Any) -> Any:
    """Call a function with those of the offered keywords that it asks for."""
    parameters = inspect.signature(function).parameters
    if any(each.kind is each.VAR_KEYWORD for each in parameters.values()):
        return function(**offered)
    for name, each in parameters.items():
        if name not in offered and each.default is each.empty:
            raise InputError(
                f"The prior asks for {name!r}. Its arguments must be among: {', '.join(offered)}."
            )
    return function(**{name: value for name, value in offered.items() if name in parameters})
