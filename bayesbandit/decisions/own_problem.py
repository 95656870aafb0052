"""A user's own problem: arrays, or a function that draws them, read and checked."""

import inspect
import io
import os
import zipfile
import zlib
from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpyro import handlers

from bayesbandit.core import limits
from bayesbandit.core.errors import InputError, check_array, check_whole, listing, unknown_name
from bayesbandit.core.files import PathLike, read_file
from bayesbandit.core.precision import float64
from bayesbandit.core.threads import MODELS
from bayesbandit.core.usercode import describe_failure, load_function

Arrays = dict[str, np.ndarray]
Generator = Callable[..., Any]


class Size(NamedTuple):
    """A size is the length of one axis of a problem's arrays."""

    key: str  # in `[problem]`
    argument: str  # by which a prior asks for it
    usual: int  # what a generator is given if the problem does not say


class Layout(NamedTuple):
    """These are the arrays that make up a problem of one family."""

    axes: Mapping[str, tuple[str, ...]]  # of each array; the first array is the truth
    sizes: Mapping[str, Size]  # by axis
    # The sizes by argument, and the arrays that were given -> a prior's other arguments
    for_prior: Callable[[Mapping[str, int], Arrays], dict[str, Any]]
    check: Callable[[Arrays], None] = lambda arrays: None  # of all but shapes and finiteness
    shared: tuple[str, ...] = ()  # the arrays for which one number may stand

    @property
    def truth(self) -> str:
        return next(iter(self.axes))

    def sweeps_in_lists(self, name: str) -> bool:
        """Say whether a list of lists is a sweep of that array, and not the array itself."""
        return name in self.shared and len(self.axes[name]) == 1


def is_file(value: Any) -> bool:
    """Tell whether a problem's value names a file of arrays or of code."""
    named = isinstance(value, str) and value.lower().endswith((".npz", ".npy", ".py"))
    return named or isinstance(value, os.PathLike)


def _read_arrays(path: PathLike, name: str) -> Arrays:
    """Read all the arrays of a .npz file, or the one of a .npy file, which gets that `name`."""
    content = io.BytesIO(read_file(path))
    try:
        stored = np.load(content, allow_pickle=False)
        return {name: stored} if isinstance(stored, np.ndarray) else dict(stored)
    except (ValueError, OSError, EOFError, zipfile.BadZipFile, zlib.error):
        raise InputError(
            f"{path} does not hold arrays of numbers. Write it with numpy.savez(file, {name}=...)."
        ) from None


def _read_generator(path: PathLike) -> Generator:
    if Path(path).suffix.lower() != ".py":
        raise InputError("A generator's file must be Python. Give a file of arrays as `file`.")
    read_file(path)
    for name in ("generator", "prior"):
        try:
            return load_function(path, name)
        except InputError as error:
            if error.__cause__:  # the file's own code failed
                raise
    raise InputError(f"{path} must define a function named 'generator' or 'prior'.")


def _keys_in(path: Any, layout: Layout, keys: Collection[str]) -> dict[str, Any]:
    """Give the keys that a problem's `file` stands for. A file of arrays can name no code."""
    if not is_file(path):
        raise InputError(f"A problem's file must be a .npz or a .py file, not {path!r}.")
    if Path(path).suffix.lower() == ".py":
        return {"generator": path}
    stored = _read_arrays(path, layout.truth)
    if foreign := [name for name in stored if name not in keys or name in ("file", "generator")]:
        raise InputError(
            f"{path} holds {listing(foreign)}, which this problem has no use for. Name its arrays "
            f"from {listing(layout.axes)}, as in numpy.savez(file, {layout.truth}=...)."
        )
    return {name: array if array.ndim else array.item() for name, array in stored.items()}


def opened(given: Mapping[str, Any], layout: Layout, keys: Collection[str]) -> dict[str, Any]:
    """Replace the files that a problem names by their contents. Its own keys override a file's."""
    values = {k: v for k, v in given.items() if v is not None or k not in ("file", *layout.axes)}
    if "file" in values:
        path = values.pop("file")
        stored = _keys_in(path, layout, keys)
        if "generator" in stored and "generator" in values:
            raise InputError(f"{path} would replace the problem's generator. Leave one out.")
        values = stored | values
    if is_file(values.get("generator")):
        values["generator"] = _read_generator(values["generator"])
    for name in filter(values.__contains__, layout.axes):
        if is_file(path := values[name]):
            if name not in (arrays := _read_arrays(path, name)):
                raise unknown_name("array", name, arrays, f" in {path}")
            values[name] = arrays[name]
    return values


def _checked(
    given: Mapping[str, Any], layout: Layout, stated: Mapping[str, int]
) -> tuple[Arrays, dict[str, int]]:
    """Check arrays against each other and the `stated` sizes. Give copies, and all sizes by key."""
    arrays, sizes = {}, dict(stated)
    sources = {key: f"the problem has {key} = {size}" for key, size in stated.items()}
    for name in filter(given.__contains__, layout.axes):
        array, axes = check_array(name, given[name]), layout.axes[name]
        if name in layout.shared and array.shape in ((), (1,)):
            arrays[name] = array.reshape(()).copy()
            continue
        arrays[name] = check_array(name, array, axes).copy()
        for axis, length in zip(axes, array.shape, strict=True):
            if axis not in layout.sizes:
                continue
            key = layout.sizes[axis].key
            sources.setdefault(key, f"{name} has {length} along {axis}")
            if sizes.setdefault(key, length) != length:
                sweep = f" To sweep {name}, put each value in a list, as in [[0.1], [0.2]]."
                raise InputError(
                    f"{name} must have shape [{', '.join(axes)}], and is {array.shape}, but "
                    f"{sources[key]}. Make them "
                    f"agree.{sweep if layout.sweeps_in_lists(name) else ''}"
                )
    layout.check(arrays)
    return arrays, sizes


def _call(
    generator: Generator, sizes: dict[str, int], for_prior: dict[str, Any], rng: np.random.Generator
) -> Any:
    """Call a function of an rng. Any other function is a NumPyro prior, which the rng seeds."""
    parameters = inspect.signature(generator).parameters
    takes_all = any(each.kind is each.VAR_KEYWORD for each in parameters.values())

    def asked(offered: dict[str, Any]) -> dict[str, Any]:
        return {name: each for name, each in offered.items() if takes_all or name in parameters}

    # A first argument that has no default, and that is no size, can only be the rng.
    unfilled = [
        name
        for name, each in parameters.items()
        if each.default is each.empty and each.kind is not each.VAR_KEYWORD
        if name not in sizes | for_prior and each.kind is not each.KEYWORD_ONLY
    ]
    if unfilled and unfilled[0] == next(iter(parameters)):
        return generator(rng, **asked(sizes))
    if "rng" in parameters:
        return generator(rng=rng, **asked(sizes))
    with MODELS, handlers.seed(rng_seed=int(rng.integers(2**63))):
        return generator(**asked(sizes | for_prior))


def _by_name(returned: Any, layout: Layout) -> dict[str, Any]:
    if returned is None:
        raise InputError(f"It returned nothing. Return the {layout.truth}.")
    if isinstance(returned, tuple) and hasattr(returned, "_asdict"):
        returned = returned._asdict()
    if isinstance(returned, tuple) and len(returned) <= len(layout.axes):
        returned = dict(zip(layout.axes, returned, strict=False))
    if not isinstance(returned, Mapping):
        return {layout.truth: returned}
    for name in returned:
        if name not in layout.axes:
            raise unknown_name("array", name, layout.axes)
    if layout.truth not in returned:
        raise InputError(f"It returned no {layout.truth!r}. Add that key.")
    return dict(returned)


@float64
def draw(
    values: Mapping[str, Any], layout: Layout, rng: np.random.Generator
) -> tuple[Arrays, dict[str, int]]:
    """Give the arrays of one instance, and their sizes. Given arrays override a generator's."""
    given = {name: values[name] for name in layout.axes if values.get(name) is not None}
    stated = {
        key: check_whole(key, values[key], 1, limits.ARMS)
        for key, _, _ in layout.sizes.values()
        if values.get(key) is not None
    }
    given, stated = _checked(given, layout, stated)
    if layout.truth in given:
        return given, stated

    generator = values["generator"]
    parameters = inspect.signature(generator).parameters
    defaults = {name: p.default for name, p in parameters.items() if isinstance(p.default, int)}
    sizes: dict[str, int] = {}
    for key, argument, usual in layout.sizes.values():
        size = stated.get(key, defaults.get(argument, defaults.get(key, usual)))
        sizes |= {argument: size, key: size} if key in parameters else {argument: size}
    try:
        returned = _call(generator, sizes, layout.for_prior(sizes, given), rng)
    except Exception as error:
        offered = listing(sizes | layout.for_prior(sizes, given), 12)
        raise InputError(
            f"The generator failed. Fix this: {describe_failure(error)} It can ask by name for "
            f"{offered}. Any other first argument is given the rng."
        ) from error
    try:
        return _checked(_by_name(returned, layout) | given, layout, stated)
    except InputError as error:
        raise InputError(
            f"The generator drew an instance that cannot be used. Each must be valid, and have the "
            f"sizes of the first. {error}"
        ) from None


def is_own(values: Mapping[str, Any], layout: Layout) -> bool:
    """Tell whether a problem's truth comes from the user, and not from a built-in generator."""
    generator = values.get("generator")
    given = values.get(layout.truth) is not None or values.get("file") is not None
    return given or callable(generator) or is_file(generator)


def settled(values: dict[str, Any], layout: Layout) -> dict[str, Any]:
    """Check a problem's arrays or try its generator, and add the sizes that they imply."""
    given = [name for name in layout.axes if name in values]
    if not is_own(values, layout):
        if given:
            raise InputError(
                f"{given[0]} goes with your own {layout.truth} or generator. Add one of those, or "
                "leave it out."
            )
        return values
    if layout.truth in values and "generator" in values:
        raise InputError(f"The problem has both {layout.truth} and a generator. Leave one out.")
    arrays, sizes = draw(values, layout, np.random.default_rng(0))
    values = values | sizes | {name: arrays[name] for name in given}
    again, _ = draw(values, layout, np.random.default_rng(0))
    if again.keys() != arrays.keys() or not all(np.array_equal(arrays[k], again[k]) for k in again):
        raise InputError(
            "The generator gave two different instances for one seed, so learners could not meet "
            "the same ones. Take all its randomness from its argument `rng`, as in rng.normal(), "
            "and none from np.random."
        )
    return values
