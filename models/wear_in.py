"""A kernel for a message that must be learned before it can wear out.

bayesbandit fit nudging LOG --shape models/wear_in.py --shape exponential --shape flat
"""

from typing import Any

import jax.numpy as jnp
from jax import Array


def kernel(age: Array, half_life: Array, boost: Any = (0.3, 3), wear_in: Any = (1, 7)) -> Array:
    """Familiarity adds up to `boost` times the first effect, over about `wear_in` rounds, while
    tedium halves it all every `half_life`. The default values are 90% prior ranges."""
    familiarity = 1 + boost * (1 - jnp.exp(-age / wear_in))
    return familiarity * 0.5 ** (age / half_life)
