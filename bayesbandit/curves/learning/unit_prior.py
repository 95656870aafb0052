"""The fit's prior, for a learner or a simulator, which has no log to take its scale from.

A *unit curve* is one of the model's curves whose level is 1, with the `size` at 1 and no misfit. An
effect's level is its start, and a recovery's is its payoff at the last step. An arm's curve is its
level times its unit curve, and never changes sign.
"""

import dataclasses
import functools
import math
from collections.abc import Mapping
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from scipy import special, stats

from bayesbandit.core.compiling import compile_loop
from bayesbandit.core.precision import float64
from bayesbandit.curves.shapes import Axis, default_priors
from bayesbandit.models import curves
from bayesbandit.models.kernels import Kernel
from bayesbandit.models.priors import SHARED, Multiple

GRID, _POPULATIONS = 256, 8  # the populations are for each shape
# The mean and the standard deviation of the log of the levels' spread between arms.
LEVELS = math.log(curves.START_SPREAD.median), curves.START_SPREAD.log_sd


@functools.partial(jax.jit, static_argnames=("kernel", "steps"))
def _remaining(kernel: Kernel, steps: int, parameters: Mapping[str, Array]) -> Array:
    return jax.vmap(lambda own: kernel(np.arange(steps, dtype=float), **own))(parameters)


@float64
def remaining_at(kernel: Kernel, steps: int, normals: np.ndarray) -> np.ndarray:
    """Give a kernel [draw, step], with its parameters at normal scores [draw, 2] of their priors.

    It is compiled apart, so it works while a learner is traced.
    """
    with jax.ensure_compile_time_eval():
        priors = default_priors(kernel, max(steps - 1, 1))
    parameters = {
        name: np.exp(float(prior.loc) + float(prior.scale) * score)
        for (name, prior), score in zip(priors.items(), normals.T, strict=False)
    }
    return np.asarray(compile_loop(_remaining.lower(kernel, steps, parameters), True)(parameters))


def scale_at(prior: Multiple, normals: np.ndarray) -> np.ndarray:
    """Give a log-normal prior's values at some standard normal scores."""
    return prior.median * np.exp(prior.log_sd * normals)


def _even(count: int, size: int) -> np.ndarray:
    """Give evenly spread standard normals."""
    points = stats.qmc.Sobol(size, scramble=False).random_base2(int(np.ceil(np.log2(count))))
    return special.ndtri(points[:count] + 0.5 / len(points))


class Population(NamedTuple):
    """How the arms' coordinates [..., 3] are spread: the kernel's two scores, and the change."""

    mean: np.ndarray
    sd: np.ndarray


@dataclasses.dataclass(frozen=True)
class UnitPrior:
    rising: bool
    kernels: tuple[Kernel, ...]  # beside flat, which is as likely as all of them, as in a fit

    @classmethod
    def of(cls, axis: Axis) -> "UnitPrior":
        return cls(axis.rising, tuple(axis.shapes[name].kernel for name in axis.defaults[1:]))

    def _population(self, normals: np.ndarray) -> Population:
        """Give the populations at some standard normal scores [..., 5] of their prior."""
        *typical, change, spread, change_size = np.moveaxis(normals, -1, 0)
        if self.rising:
            change = scale_at(curves.RISE, change)
            spread = change * scale_at(curves.RISE_SPREAD, spread)
        else:
            change = change * scale_at(curves.CHANGE_SIZE, change_size)
            spread = scale_at(curves.CHANGE_SPREAD, spread)
        own = np.full_like(spread, (1 - SHARED) ** 0.5)
        mean = np.stack([*(SHARED**0.5 * each for each in typical), change], -1)
        return Population(mean, np.stack([own, own, spread], -1))

    def _unit_curves(self, kernel: Kernel, steps: int, coordinates: np.ndarray) -> np.ndarray:
        remaining, change = remaining_at(kernel, steps, coordinates[:, :2]), coordinates[:, 2:]
        if self.rising:
            return (1 - change * (remaining - remaining[:, -1:])).clip(0)
        lasting = curves.KEPT + change
        return (lasting + (1 - lasting) * remaining).clip(0)

    def draw(self, arms: int, steps: int, rng: np.random.Generator) -> np.ndarray:
        """Draw curves [arm, step] that are positive, and that change in the usual direction."""
        mean, sd = self._population(rng.standard_normal(5))
        kernel = self.kernels[rng.integers(len(self.kernels))]
        unit_curves = self._unit_curves(kernel, steps, rng.normal(mean, sd, (arms, 3)))
        levels = np.abs(rng.normal(rng.normal(), rng.lognormal(*LEVELS), (arms, 1)))
        return levels * np.sort(unit_curves)[:, :: 1 if self.rising else -1]

    @functools.cache  # noqa: B019, as there are two instances
    def grid(self, steps: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Stand for the prior by a grid.

        Give evenly spread unit curves [curve, step], their chances [curve, population] in each of a
        few evenly spread populations, and those populations' odds. The last of each is flat.
        """
        shapes, parts = len(self.kernels), np.array_split(np.arange(GRID - 1), len(self.kernels))
        unit_curves, mixing = np.ones((GRID, steps)), np.zeros((GRID, shapes * _POPULATIONS + 1))
        mean, sd = self._population(_even(_POPULATIONS, 5))
        # The curves are spread as the arms of all those populations together are.
        normals = _even(len(parts[0]), 3)
        changes = mean[:, 2] + sd[:, 2] * special.ndtri(np.arange(0.5, 200) / 200)[:, None]
        normals[:, 2] = np.quantile(changes, special.ndtr(normals[:, 2]))
        each = stats.norm.logpdf(normals[:, None], mean, sd)
        together = stats.norm.logpdf(normals[:, :2]).sum(1) + special.logsumexp(each[..., 2], 1)
        odds = each.sum(-1) - together[:, None]
        for at, (kernel, rows) in enumerate(zip(self.kernels, parts, strict=True)):
            unit_curves[rows] = self._unit_curves(kernel, steps, normals)[: len(rows)]
            populations = slice(at * _POPULATIONS, (at + 1) * _POPULATIONS)
            mixing[rows, populations] = special.softmax(odds[: len(rows)], 0)
        mixing[-1, -1] = 1
        return unit_curves, mixing, np.append(np.ones(shapes * _POPULATIONS), shapes * _POPULATIONS)
