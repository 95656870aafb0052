"""The two classes of the response: a few who respond strongly, say, and many who do not.

Whatever its shape, the response has mean 0 and variance 1. So the shape hardly changes the
likelihood of the population's other parameters, which are sampled as if the response were one bell.
The shape is then drawn from its posterior given them, and each arm's response given the shape.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import softmax

from bayesbandit.transitions.effects import Effects, sqrt

_OFFERED = 96  # draws of the shape's prior, which stand for it
_GROUPS = 5  # of the population's draws, by the response's spread
_RESPONSE = 3  # its variance's place among the traits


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


def choose(
    effects_at: Callable[[np.ndarray], Effects], traits: np.ndarray, prior: np.ndarray, seed: int
) -> np.ndarray:
    """Draw a shape for each of the population's draws, as its row in the `prior`'s draws
    [draw, share or separation]. `effects_at` gives the arms' posterior under some of the former."""
    rng, spread = np.random.default_rng(seed), traits[..., _RESPONSE]
    chosen = np.zeros(spread.size, int)
    for draws in np.array_split(np.argsort(spread, None), _GROUPS):
        effects = effects_at(draws)
        evidence = [
            np.logaddexp(*_classes(effects, shapes.astype(effects.mean.dtype))[0]).sum(
                (1, 2, 3), float
            )
            for shapes in np.array_split(prior[:_OFFERED], 12)
        ]
        chosen[draws] = rng.choice(_OFFERED, len(draws), p=softmax(np.concatenate(evidence)))
    return chosen.reshape(spread.shape)


def response(effects: Effects, shape: Any, uniform: Any = None, normal: Any = 0.0) -> Any:
    """[..., 1, 1, arm], in standard deviations of the normal's posterior from its mean: a draw,
    from random numbers of that shape, or else the mean."""
    (mean, precision), (evidence, means, after) = effects.response, _classes(effects, shape)
    upper = 1 / (1 + mean.__array_namespace__().exp((evidence[0] - evidence[1]).clip(max=60)))
    upper = upper if uniform is None else uniform < upper
    return (means[0] + upper * (means[1] - means[0]) + normal / sqrt(after) - mean) * sqrt(
        precision
    )
