"""The two classes of the response: a few who respond strongly, say, and many who do not.

Their *shape* is the pair (`responder_share`, `separation`). Whatever its shape, the response has
mean 0 and variance 1. So the shape hardly changes the likelihood of the population's other
parameters, which are sampled as if the response were normal. The shape is then drawn from its
posterior given them, and each arm's response given the shape.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.special import softmax

from bayesbandit.transitions.conditional import LogOddsPosterior
from bayesbandit.transitions.log_odds import RESPONSE, sqrt

_CANDIDATES = 96  # draws of the shape's prior, which stand for it
_GROUPS = 5  # of the population's draws, by the response's spread


class _Classes(NamedTuple):
    """This is an arm's response if it is in each class, as [class, ..., 1, 1, arm]."""

    log_evidence: Any
    mean: Any
    precision: Any  # which is the same in both


def _classes(posterior: LogOddsPosterior, shape: Any) -> _Classes:
    """Swap the response's standard normal prior for each class's, under shapes [..., 2]."""
    mean, precision = posterior.response
    share, separation = shape.T[..., None, None, None]
    xp = mean.__array_namespace__()
    chance = xp.stack([1 - share, share])
    centre = xp.stack([-share, 1 - share]) * xp.sqrt(separation / (share * (1 - share)))
    within = 1 / (1 - separation)  # the prior precision within a class
    pull = mean * precision + centre * within
    precision = precision - 1 + within
    twice_evidence = pull**2 / precision - centre**2 * within + xp.log(within / precision)
    return _Classes(xp.log(chance) + twice_evidence / 2, pull / precision, precision)


def draw_shapes(
    posterior_at: Callable[[np.ndarray], LogOddsPosterior],
    traits: np.ndarray,
    prior: np.ndarray,
    seed: int,
) -> np.ndarray:
    """Draw a shape for each of the population's draws, by resampling the `prior`'s draws [draw, 2].

    Return their rows there. `posterior_at` gives the arms' posterior under some population draws.
    """
    rng = np.random.default_rng(seed)
    spread = traits[..., RESPONSE]
    chosen = np.zeros(spread.size, int)
    for draws in np.array_split(np.argsort(spread, None), _GROUPS):
        posterior = posterior_at(draws)
        evidence = []
        for shapes in np.array_split(prior[:_CANDIDATES].astype(posterior.mean.dtype), 12):
            by_arm = np.logaddexp(*_classes(posterior, shapes).log_evidence)
            evidence.append(by_arm.sum((1, 2, 3), float))
        chosen[draws] = rng.choice(_CANDIDATES, len(draws), p=softmax(np.concatenate(evidence)))
    return chosen.reshape(spread.shape)


def response(
    posterior: LogOddsPosterior, shape: Any, uniform: Any = None, normal: Any = 0.0
) -> Any:
    """Draw each arm's response [..., 1, 1, arm] from these random numbers, or else give its mean.

    It is in standard deviations from the mean of the normal `posterior`.
    """
    mean, precision = posterior.response
    classes = _classes(posterior, shape)
    against = (classes.log_evidence[0] - classes.log_evidence[1]).clip(max=60)
    chance = 1 / (1 + mean.__array_namespace__().exp(against))
    responds = chance if uniform is None else uniform < chance
    centre = classes.mean[0] + responds * (classes.mean[1] - classes.mean[0])
    return (centre + normal / sqrt(classes.precision) - mean) * sqrt(precision)
