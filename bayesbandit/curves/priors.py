"""The built-in prior over curves [arm, step]."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax import Array

from bayesbandit.curves import shapes
from bayesbandit.inference.steering import Hint, steered

SHARED = 0.5  # the correlation of two arms' shape coordinates
# Log-normal: how far the arms' levels, changes and recoveries differ.
LEVELS, CHANGES, RISES = (math.log(0.4), 1.0), (math.log(0.4), 0.7), (math.log(0.4), 0.5)
WEAR = 1.7  # the fall expected of an effect, over its average: as if it lost about three quarters


def _correlated(name: str, arms: int, size: int, information: Any = 0.0) -> Array:
    """[arm, size]: standard normals that any two arms share in part."""
    hint = Hint(0.0, jnp.broadcast_to(information, arms)[:, None] * jnp.ones(size))
    overall = Hint(0.0, (hint.information / (1 + hint.information * (1 - SHARED))).sum(0))
    typical = steered(f"typical_{name}", 0.0, SHARED**0.5, overall)
    return steered(name, typical, (1 - SHARED) ** 0.5, hint)


def _pooled(name: str, hint: Hint, median: Any, log_sd: float, shift: Any = 0.0) -> Array:
    """value[arm] ~ Normal(typical + shift, spread), with typical ~ Normal(0, 1) and a log-normal
    spread, whose log `median` may be each arm's own."""
    spread = jnp.exp(median + log_sd * numpyro.sample(f"spread_{name}", dist.Normal(0, 1)))
    damping = 1 / (1 + hint.information * spread**2)
    overall = Hint(damping @ (hint.score - hint.information * shift), damping @ hint.information)
    return steered(name, steered(f"typical_{name}", 0.0, 1.0, overall) + shift, spread, hint)


class Scales(NamedTuple):
    """The units of a fit's prior, which follow the size of the effects and not of the noise."""

    level: Any
    change: Any  # [arm], from the first step to the last
    swing: Any  # of a smooth curve about its level
    sharpness: Any  # [arm]: the information in a hint for its shape
    share: Any  # [arm, step]: a curve's level is its average under these weights
    wear: Any = WEAR  # the fall expected of an anchored curve, over its level


@dataclasses.dataclass(frozen=True)
class CurvePrior:
    """A pooled level, plus a pooled change times a shape.

    An anchored curve is an effect, so 0 means none. It is expected to wear off toward 0, but may
    pass through it or grow. A rising curve is a recovery, which is never negative.
    """

    rising: bool
    anchored: bool

    def __call__(
        self, shape: str | Array, scales: Scales, measure: Callable[[Array], Hint]
    ) -> Array:
        """`measure` gives the hint for the multiples of some curves [arm, step]."""
        arms, steps = scales.share.shape

        def centred(curves: Array) -> Array:
            return curves - (scales.share * curves).sum(-1, keepdims=True)

        ones = jnp.full((arms, steps), scales.level)
        level = scales.level * _pooled("level", measure(ones), *LEVELS)
        named = shape if isinstance(shape, str) else None
        if named == "smooth":
            waves = shapes.waves(steps)
            bends = scales.swing * _correlated("waves", arms, len(waves), scales.sharpness) @ waves
            return level[:, None] + centred(bends)
        if named == "monotone":
            remaining = shapes.free_remaining(
                1.2 * _correlated("drops", arms, steps - 1, scales.sharpness / steps)
            )
        else:
            form = numpyro.deterministic("_form", _correlated("form", arms, 2, scales.sharpness))
            remaining = shapes.remaining(shape, steps, *form.T)
        path = (-1 if self.rising else 1) * scales.change[:, None] * centred(remaining)
        if self.rising:
            change = _positive(_pooled("change", _before_positive(measure(path)), *RISES))
        else:
            expected = self.anchored * scales.wear * level / scales.change
            # Each arm has its own multiple of the spread, so one may change while the rest hold.
            # Recoveries have none: it hardly mends their bands, and slows the sampler.
            median = CHANGES[0] + numpyro.sample("oddness", dist.Normal(jnp.zeros(arms), 1))
            change = _pooled("change", measure(path), median, CHANGES[1], expected)
        return level[:, None] + change[:, None] * path


def _positive(x: Array) -> Array:
    return jax.nn.softplus(2 * x) / 2


def _before_positive(hint: Hint) -> Hint:
    """The hint for x, from that for `_positive(x)`, by linearising where the data put it."""
    precision = hint.information + 1
    estimate = hint.score / precision
    value = (estimate + jnp.sqrt(estimate**2 + 2 / precision)) / 2
    slope = -jnp.expm1(-2 * value)
    information = hint.information * slope**2
    x = value + jnp.log(slope) / 2
    return Hint(information * x + slope * (hint.score - hint.information * value), information)
