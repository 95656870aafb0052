"""Compiler options: for long loops that run in several threads, and for code that runs once."""

import functools
from collections.abc import Callable
from typing import Any

import jax

# XLA hands some products and sums to YNNPACK. While every thread of XLA's pool is inside a loop,
# memory then grows with each step: by gigabytes in a large fit, under JAX 0.10 to 0.12.
_WITHOUT_YNNPACK: dict[str, str | bool] = {"xla_cpu_experimental_ynn_fusion_type": ""}


# For small arrays, on which the optimiser spends more time than it saves.
_LIGHT_OPTIMISATION: dict[str, Any] = {"xla_backend_optimization_level": 1}
if jax.__version_info__ < (0, 11):
    _LIGHT_OPTIMISATION["xla_cpu_use_fusion_emitters"] = False
# For a call so short that handing parts of it to other threads costs more than it saves.
_SINGLE_THREAD: dict[str, Any] = {
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    "xla_backend_optimization_level": 2,
    "xla_cpu_prefer_vector_width": 512,
}


def compile_loop(lowered: jax.stages.Lowered, light: bool = False) -> jax.stages.Compiled:
    """Compile a long loop. A `light` compilation spends less time on optimising it."""
    try:
        return lowered.compile(_WITHOUT_YNNPACK | (_LIGHT_OPTIMISATION if light else {}))
    except jax.errors.JaxRuntimeError:  # the option is experimental, and a later JAX may drop it
        return lowered.compile()


@functools.cache
def jit_step(function: Callable[..., Any], static: int) -> Any:
    """Apply `jit` to a step that runs once a call. Its first `static` arguments are static."""
    options = _WITHOUT_YNNPACK | _LIGHT_OPTIMISATION | _SINGLE_THREAD
    try:
        jax.jit(abs).lower(1.0).compile(options)
    except jax.errors.JaxRuntimeError:
        options = {}
    return jax.jit(function, static_argnums=range(static), compiler_options=options)
