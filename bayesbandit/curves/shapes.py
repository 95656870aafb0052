"""The shapes that a fit weighs: the built-in kernels, and a user's own."""

import inspect
import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from numpyro.distributions import Distribution, LogNormal

from bayesbandit.core.errors import InputError, check_choice
from bayesbandit.core.fingerprint import Code
from bayesbandit.core.precision import float64
from bayesbandit.core.usercode import describe_failure, load_function
from bayesbandit.models import curves, kernels
from bayesbandit.models.kernels import Kernel
from bayesbandit.models.priors import from_range

CUSTOM = "custom"  # the name of a user's whole prior over curves, given with --model
FOREVER = 1e12  # an age by which any kernel has reached its limit
# The names that the models and a fit's posterior use, which a kernel's parameter cannot have.
_TAKEN = {
    *("start", "lasting", "size", "misfit", "start_spread", "change_size", "change_spread"),
    *("change", "moved", "half_life_moved", "remaining", "restoration", "wave_heights", "summary"),
    *("curve", "new_curve", "moderation", "noise", "chain", "draw", "arm", "step", "wave"),
    *("kept", "restoration_score"),
}

Shapes = str | Code | Sequence[str | Code] | None


class CandidateShape(NamedTuple):
    """A candidate is one shape that a fit may weigh."""

    kernel: Kernel
    flat: bool = False
    looseness: float = 1.0  # multiplies the misfit's prior
    ends: tuple[float, float] = 1.0, 0.0  # the kernel at age 0, and in the long run


FLAT = CandidateShape(kernels.exponential, flat=True)
SMOOTH = CandidateShape(kernels.straight, looseness=10.0)


class Axis(NamedTuple):
    """An axis says what a family's curves run along, and which shapes they may have."""

    family: str
    name: str  # of a step, such as "age"
    first: int  # the number of the first step
    rising: bool  # whether the curves are expected to recover, and not to decay
    shapes: Mapping[str, CandidateShape]
    defaults: tuple[str, ...]  # flat first

    @property
    def model(self) -> Callable[..., None]:
        return curves.recovery if self.rising else curves.decay


def parameters_of(kernel: Kernel) -> dict[str, Any]:
    """List each parameter after the age, with its default value, which states its prior."""
    _, *parameters = inspect.signature(kernel).parameters.values()
    return {each.name: each.default for each in parameters}


def remaining(kernel: Kernel, age: Any, window: Any, parameters: Mapping[str, Any]) -> Array:
    """Evaluate a kernel at those of the parameters that it asks for."""
    offered = {**parameters, "window": window}
    return kernel(age, **{name: offered[name] for name in parameters_of(kernel)})


def _stated_prior(name: str, stated: Any) -> Distribution:
    if isinstance(stated, Distribution) and not stated.support.is_discrete:
        return stated
    try:
        low, high = np.moveaxis(np.asarray(stated, float), -1, 0)
        if np.all(low < high) and np.all(np.isfinite(high - low)):
            return from_range(low, high, positive=bool(np.all(low > 0)))
    except (TypeError, ValueError):
        pass
    raise InputError(
        f"The kernel's parameter {name!r} has no prior. Give it a default value that is a 90% "
        f"range, as in {name}=(2, 10), or a continuous NumPyro distribution."
    )


def default_priors(kernel: Kernel, last_age: int) -> dict[str, Distribution]:
    """Give the priors of a kernel's parameters. `last_age` is the last that the log reached."""
    median, log_sd = curves.HALF_LIFE
    priors = {}
    for name, stated in parameters_of(kernel).items():
        if name == "half_life" and stated is inspect.Parameter.empty:
            priors[name] = LogNormal(np.log(median * last_age), np.float64(log_sd))
        elif name != "window":
            priors[name] = _stated_prior(name, stated)
    return priors


@float64
def _checked(kernel: Kernel) -> CandidateShape:
    """Try a user's kernel once, so that its mistakes surface before anything compiles."""
    try:
        names = set(parameters_of(kernel))
    except (TypeError, ValueError):
        raise InputError("A kernel's first argument is the age, as in kernel(age, …).") from None
    if taken := sorted(name for name in names if name in _TAKEN or name.startswith("typical_")):
        raise InputError(
            f"The kernel's parameter {taken[0]!r} has a name that the model uses. Rename it. A "
            "kernel is only the share of the change that is still to come, from 1 at age 0 to 0, "
            "and the model adds `start` and `lasting`."
        )
    priors, ages = default_priors(kernel, 20), np.append(np.arange(20.0), FOREVER)
    drawn = {name: prior.sample(jax.random.key(0)) for name, prior in priors.items()}
    try:
        values = np.asarray(jax.jit(remaining, static_argnums=0)(kernel, ages, 19.0, drawn), float)
    except Exception as error:
        raise InputError(
            "The kernel failed. Write it with jax.numpy, and with jnp.where in place of `if`. "
            f"Fix this: {describe_failure(error)}"
        ) from error
    if values.shape != ages.shape:
        raise InputError("The kernel must return one value for each age in its first argument.")
    if not np.isfinite(values).all() or np.abs(values[-1]) > 1e3:
        age = next(iter(ages[~np.isfinite(values)]), FOREVER)
        raise InputError(
            f"The kernel must be finite at every age, and settle. At age {age:g} it is not, or "
            "does not."
        )
    return CandidateShape(kernel, ends=(round(values[0], 2) + 0.0, round(values[-1], 2) + 0.0))


def kernel_notes(candidates: Mapping[str, CandidateShape]) -> list[str]:
    return [
        f"The kernel {name!r} runs from about {each.ends[0]:g} at age 0 to {each.ends[1]:g}, not "
        "from 1 to 0. So the parameters start and lasting, and their priors, are not the ends of "
        "the curve, though the advice and the tables are. A kernel should be the share of the "
        "change that is still to come."
        for name, each in candidates.items()
        if not np.allclose(each.ends, (1, 0), atol=0.05)
    ]


def _named(
    shape: Any, axis: Axis, taken: Mapping[str, CandidateShape]
) -> tuple[str, CandidateShape]:
    is_file = isinstance(shape, os.PathLike) or (isinstance(shape, str) and shape.endswith(".py"))
    if not (is_file or callable(shape)):
        check_choice("shape", shape, axis.shapes)
        return shape, axis.shapes[shape]
    kernel = load_function(shape, "kernel")
    name = Path(shape).stem if is_file else getattr(kernel, "__name__", "kernel").strip("<>")
    while name in (*axis.shapes, CUSTOM, *taken):
        name = f"own {name}"
    return name, _checked(kernel)


def choose_shapes(shape: Shapes, model: Code | None, axis: Axis) -> dict[str, CandidateShape]:
    """Give the shapes that were asked for, by name. There are none with a user's whole prior."""
    asked: Any = sorted(shape, key=str) if isinstance(shape, set) else shape
    if not isinstance(asked, list | tuple):
        asked = [] if asked is None else [asked]
    if model is not None:
        if asked:
            raise InputError("--model replaces the built-in shapes. Give --model or --shape.")
        return {}
    chosen: dict[str, CandidateShape] = {}
    for each in asked or axis.defaults:
        name, candidate = _named(each, axis, chosen)
        chosen[name] = candidate
    return chosen
