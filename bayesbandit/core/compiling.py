"""Compiling the long loops that run in several threads at once: chains and rollouts."""

import jax

# XLA hands some products and sums to YNNPACK. While every thread of XLA's pool is inside a loop,
# memory then grows with each step: by gigabytes in a large fit, under JAX 0.10 to 0.12.
_WITHOUT_YNNPACK: dict[str, str | bool] = {"xla_cpu_experimental_ynn_fusion_type": ""}


def compile_loop(lowered: jax.stages.Lowered) -> jax.stages.Compiled:
    try:
        return lowered.compile(_WITHOUT_YNNPACK)
    except jax.errors.JaxRuntimeError:  # the option is experimental, and a later JAX may drop it
        return lowered.compile()
