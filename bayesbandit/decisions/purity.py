"""Catching a user's JAX learner that is written as if it ran in every round.

JAX runs the Python once, to trace it. A draw from NumPy is then a constant of the compiled code.
Draws are found by reading the code, since other threads may move the global generators' states.
"""

import dis
import functools
import inspect
import itertools
import random
import sys
import types
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from bayesbandit.core.errors import InputError
from bayesbandit.core.fingerprint import is_users
from bayesbandit.decisions.protocol import Learner

_PLAIN = (
    "write the learner in plain Python, as a class with __init__(known, rng), act(observation) and "
    "update(observation, action, feedback)"
)
NUMPY_CURE = (
    "JAX traces a learner's functions, so their arrays and numeric settings have no values yet. "
    f"Use jax.numpy for NumPy, jnp.where for `if` and x.at[i].set(y) for x[i] = y, or {_PLAIN}."
)
_NEEDS_A_VALUE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.NonConcreteBooleanIndexError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)
_GENERATORS = np.random.Generator, np.random.RandomState, random.Random
_GLOBAL_GENERATORS = [
    inspect.getattr_static(each, "random").__self__ for each in (np.random, random)
]
_MAKERS = (np.random.default_rng, *_GENERATORS)


def needed_a_value(error: BaseException | None) -> bool:
    """Tell whether an error came of treating a traced array as NumPy's."""
    if error is None:
        return False
    immutable = isinstance(error, TypeError) and "JAX arrays are immutable" in str(error)
    return isinstance(error, _NEEDS_A_VALUE) or immutable or needed_a_value(error.__cause__)


class _Use(NamedTuple):
    """A dotted name that some code reads."""

    name: str
    value: Any  # None if it cannot be known before the code runs
    place: str
    bare: bool  # whether it is called with no arguments


def _attribute(value: Any, name: str) -> Any:
    if inspect.ismodule(value):
        return getattr(value, name, None)
    member = inspect.getattr_static(value, name, None)  # which runs no property
    is_method = inspect.isfunction(member) and name not in getattr(value, "__dict__", ())
    return types.MethodType(member, value) if is_method else member


def _uses(code: types.CodeType, globals: dict, locals: dict) -> Iterator[_Use]:
    """List the names that some code reads, and those of the functions that it defines."""
    name, value = "", None
    steps = [s for s in dis.get_instructions(code) if s.opname not in ("EXTENDED_ARG", "PUSH_NULL")]
    for step, following in itertools.pairwise(steps):
        if step.opname == "IMPORT_NAME":
            name, value = step.argval, sys.modules.get(step.argval)
        elif step.opname in ("LOAD_ATTR", "LOAD_METHOD", "IMPORT_FROM"):
            name, value = f"{name}.{step.argval}".lstrip("."), _attribute(value, step.argval)
        elif step.opname == "LOAD_GLOBAL":
            name, value = step.argval, globals.get(step.argval)
        elif step.opname == "LOAD_DEREF" or "LOAD_FAST" in step.opname:
            name = step.argval if isinstance(step.argval, str) else step.argval[-1]
            value = locals.get(name)
        elif step.opname in ("PRECALL", "CALL") and inspect.isclass(value) and not step.arg:
            continue  # a new object has its class's methods
        else:
            if step.opname in ("STORE_FAST", "STORE_DEREF"):
                locals[step.argval] = value
            name, value = "", None
        value = value.func if isinstance(value, functools.partial) else value
        if name and step.positions:
            bare = following.opname in ("PRECALL", "CALL") and following.arg == 0
            yield _Use(name, value, f"{code.co_filename}, line {step.positions.lineno}", bare)
    for inner in filter(inspect.iscode, code.co_consts):
        yield from _uses(inner, globals, {each: locals.get(each) for each in inner.co_freevars})


def _reached(function: Any, seen: set[Any]) -> Iterator[_Use]:
    """List the names that a user's function reads, and those of the user's that it calls."""
    function = function.func if isinstance(function, functools.partial) else function
    owner = [function.__self__] if inspect.ismethod(function) else []
    function = inspect.unwrap(function.__func__ if owner else function)
    if not (inspect.isfunction(function) and is_users(function)) or function in seen:
        return
    seen.add(function)
    code, parameters = function.__code__, inspect.signature(function).parameters
    cells = zip(code.co_freevars, function.__closure__ or (), strict=True)
    locals = {name: each.default for name, each in parameters.items()}
    locals |= dict(zip(parameters, owner, strict=False))
    locals |= {name: cell.cell_contents for name, cell in cells if cell != types.CellType()}
    for use in _uses(code, function.__globals__, locals):
        yield use
        if callable(use.value):
            yield from _reached(use.value, seen)


def _is_unseeded(use: _Use) -> bool:
    is_global = any(getattr(use.value, "__self__", None) is each for each in _GLOBAL_GENERATORS)
    return is_global or (use.bare and any(use.value is maker for maker in _MAKERS))


def _is_random(use: _Use) -> bool:
    return (
        isinstance(getattr(use.value, "__self__", use.value), _GENERATORS)
        or any(use.value is maker for maker in _MAKERS)
        or use.name.rpartition(".")[2] == "rvs"  # as SciPy's distributions draw
    )


def refuse_frozen_draws(name: str, build: Any, learner: Learner) -> None:
    """Refuse a learner that takes randomness from anywhere but its keys.

    The function that builds it may still draw constants, from a generator with a fixed seed.
    """
    draws = [use for each in learner for use in _reached(each, set()) if _is_random(use)]
    draws += filter(_is_unseeded, _reached(build, set()))
    if draws:
        raise InputError(
            f"The learner {name!r} draws with {draws[0].name} ({draws[0].place}). JAX runs that "
            "line only once, so every round and replicate would get the same draw. In place of "
            f"np.random or random, use jax.random with the `key` that it is given, or {_PLAIN}, "
            "which draws from `rng`."
        )
