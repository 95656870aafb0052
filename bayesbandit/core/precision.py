"""Float64 for the length of a call, so that no global JAX setting changes.

Every public call that runs JAX comes through here.
"""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax

from bayesbandit.core.threads import check_process

P = ParamSpec("P")
R = TypeVar("R")


def float64(function: Callable[P, R]) -> Callable[P, R]:
    @functools.wraps(function)
    def scoped(*args: P.args, **kwargs: P.kwargs) -> R:
        check_process()
        with jax.enable_x64(True):
            return function(*args, **kwargs)

    return scoped
