"""The shape of the response over the arms: one bell, or a few who respond and many who do not.

The population is fitted as if the response that an arm's splits share were normal, which gets its
mean and spread right. Its shape is then chosen among mixtures of two normals with those moments.
"""

import itertools
from typing import Any

import numpy as np
from scipy.special import softmax

from bayesbandit.restless.fitting.effects import Effects, sqrt

# The share of arms in the upper class, and the share of the variance that the classes explain.
_SHAPES = np.array(
    [(0.5, 0), *itertools.product((0.05, 0.12, 0.25, 0.5, 0.75, 0.9), (0.5, 0.75, 0.92))]
)
_PRIOR = np.r_[len(_SHAPES) - 1, np.ones(len(_SHAPES) - 1)]  # the bell is as likely as the rest


def _classes(effects: Effects, shape: Any) -> tuple[Any, ...]:
    """For shapes [..., 2]: each class's log evidence and posterior mean [class, ..., 1, 1, arm] of
    the response, and its posterior precision in either."""
    (mean, precision), (share, explained) = effects.response, shape.T[..., None, None, None]
    xp = mean.__array_namespace__()
    chance, own = xp.stack([1 - share, share]), 1 / (1 - explained)
    centre = xp.stack([-share, 1 - share]) * xp.sqrt(explained / (share * (1 - share)))
    pull, after = mean * precision + centre * own, precision - 1 + own
    evidence = xp.log(chance) + (pull**2 / after - centre**2 * own + xp.log(own / after)) / 2
    return evidence, pull / after, after


def shape_chances(effects: Effects) -> np.ndarray:
    """[shape], given one population."""
    return softmax(np.log(_PRIOR) + np.logaddexp(*_classes(effects, _SHAPES)[0]).sum((1, 2, 3)))


def draw_shapes(chances: np.ndarray, size: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
    return rng.choice(_SHAPES, size, p=chances)


def response(effects: Effects, shape: Any, uniform: Any = None, normal: Any = 0.0) -> Any:
    """[..., 1, 1, arm], in standard deviations of the normal's posterior from its mean: a draw,
    from random numbers of that shape, or else the mean."""
    (mean, precision), (evidence, means, after) = effects.response, _classes(effects, shape)
    upper = 1 / (1 + mean.__array_namespace__().exp((evidence[0] - evidence[1]).clip(max=60)))
    upper = upper if uniform is None else uniform < upper
    return (means[0] + upper * (means[1] - means[0]) + normal / sqrt(after) - mean) * sqrt(
        precision
    )
