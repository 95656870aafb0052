"""The fit's prior, for a learner or a simulator, which has no log to take its scales from.

A *form* is one of the prior's curves whose level is 1. An arm's curve is its level times its form.
"""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np
from jax import Array
from numpyro import handlers
from scipy import special, stats

from bayesbandit.core.compiling import compile_loop
from bayesbandit.core.precision import float64
from bayesbandit.core.sharing import MODELS
from bayesbandit.curves.priors import CHANGES, LEVELS, RISES, SHARED, CurvePrior, Scales
from bayesbandit.curves.shapes import SHAPES
from bayesbandit.inference.steering import Hint

FORMS, _POPULATIONS = 256, 8  # the populations are for each shape
FALL, RISE = 0.8, 2.5  # the scale of a change, in levels


@functools.partial(jax.jit, static_argnames=("prior", "steps"))
def _forms(prior: CurvePrior, steps: int, shape: Array, coordinates: Array) -> Array:
    """For coordinates [form, 3]: the shape's two, and the change's."""
    count = len(coordinates)
    # An effect's level is its average, and a recovery's is its payoff when rested.
    share = np.eye(steps)[-1] if prior.rising else np.full(steps, 1 / steps)
    change = np.full(count, RISE if prior.rising else FALL)
    scales, unseen = Scales(1.0, change, 0, 0, np.tile(share, (count, 1))), np.zeros(count)
    sites: dict[str, Any] = dict.fromkeys(
        ["spread_level", "level", "form", "oddness", "spread_change", "change"], 0.0
    )
    sites |= {"typical_level": 1.0, "typical_form": coordinates[:, :2] / SHARED**0.5}
    model = handlers.substitute(prior, sites | {"typical_change": coordinates[:, 2]})
    return model(shape, scales, lambda curves: Hint(unseen, unseen)).clip(0)


def _even(count: int, size: int) -> np.ndarray:
    """Evenly spread standard normals."""
    points = stats.qmc.Sobol(size, scramble=False).random_base2(int(np.ceil(np.log2(count))))
    return special.ndtri(points[:count] + 0.5 / len(points))


@dataclasses.dataclass(frozen=True)
class UnitPrior:
    curves: CurvePrior
    shapes: tuple[str, ...]  # beside `flat`, which is as likely as all of them, as in a fit

    def _population(self, normals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From normals [..., 4], the mean and the spread of the arms' coordinates [..., 3]."""
        median, log_sd = RISES if self.curves.rising else CHANGES
        own = np.full(normals[..., :3].shape, (1 - SHARED) ** 0.5)
        own[..., 2] = np.exp(median + log_sd * normals[..., 3])
        return normals[..., :3] * [SHARED**0.5, SHARED**0.5, 1], own

    @float64
    def _at(self, shape: str, steps: int, coordinates: np.ndarray) -> np.ndarray:
        """Compiled apart, so that it gives numbers even while a learner is being traced."""
        given = list(SHAPES).index(shape), coordinates
        with MODELS:
            lowered = _forms.lower(self.curves, steps, *given)
        return np.asarray(compile_loop(lowered, True)(*given))

    def draw(self, arms: int, steps: int, rng: np.random.Generator) -> np.ndarray:
        """[arm, step], given that they are positive and change in the usual direction."""
        mean, spread = self._population(rng.standard_normal(4))
        forms = self._at(rng.choice(self.shapes), steps, rng.normal(mean, spread, (arms, 3)))
        levels = np.abs(rng.normal(rng.normal(), rng.lognormal(*LEVELS), (arms, 1)))
        return levels * np.sort(forms)[:, :: 1 if self.curves.rising else -1]

    @functools.cache  # noqa: B019, as there are two instances
    def grid(self, steps: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Evenly spread forms [form, step]; their chances [form, population] in each of a few
        evenly spread populations; and those populations' odds. The last of each is flat."""
        shapes, parts = len(self.shapes), np.array_split(np.arange(FORMS - 1), len(self.shapes))
        forms, mixing = np.ones((FORMS, steps)), np.zeros((FORMS, shapes * _POPULATIONS + 1))
        mean, spread = self._population(_even(_POPULATIONS, 4))
        normals, whole = _even(len(parts[0]), 3), np.array([1, 1, 1.25])
        for at, (shape, rows) in enumerate(zip(self.shapes, parts, strict=True)):
            forms[rows] = self._at(shape, steps, normals * whole)[: len(rows)]
            own = normals[: len(rows), None]
            odds = stats.norm.logpdf(own * whole, mean, spread) - stats.norm.logpdf(own)
            mixing[rows, at * _POPULATIONS : (at + 1) * _POPULATIONS] = special.softmax(
                odds.sum(-1), 0
            )
        mixing[-1, -1] = 1
        return forms, mixing, np.append(np.ones(shapes * _POPULATIONS), shapes * _POPULATIONS)
