"""The upper confidence bounds of KL-UCB (Garivier and Cappé 2011), for each arm and step."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import entr

from bayesbandit.curves.learning.estimators import plug_in, start_rewards
from bayesbandit.curves.learning.knowledge import CurveKnown
from bayesbandit.curves.learning.rewards import Evidence, Rewards
from bayesbandit.decisions.estimator import Estimator
from bayesbandit.decisions.protocol import Observation

_NEWTON_STEPS = 5
_EDGE = 1e-12  # keeps a rate from 0 and 1, and a divergence from 0


def highest_rate(mean: Array, divergence: Array) -> Array:
    """Give the largest q with KL(Bernoulli(mean), Bernoulli(q)) ≤ divergence.

    The divergence is convex in x = −log(1 − q), so Newton's method falls to it from any x above.
    """
    p, divergence = mean.clip(_EDGE, 1 - _EDGE), divergence.clip(_EDGE)
    target = divergence + entr(p) + entr(1 - p)
    # KL ≥ (q − p)²/(2v), where v is either q or 1 − p.
    gap = jnp.minimum(
        divergence + jnp.sqrt(divergence**2 + 2 * p * divergence),
        jnp.sqrt(2 * (1 - p) * divergence),
    )
    x = jnp.minimum(target / (1 - p), -jnp.log1p(-(p + gap).clip(max=1)))
    for _ in range(_NEWTON_STEPS):
        q = -jnp.expm1(-x)
        excess = (1 - p) * x - p * jnp.log(q) - target
        x -= excess.clip(0) / (1 - p / q).clip(_EDGE)
    return -jnp.expm1(-x)


def from_kl_bounds(
    known: CurveKnown, bernoulli: bool, exploration: Any, score: Callable[[Evidence, Array], Any]
) -> Estimator:
    """Score the options by the largest means q with count × KL(mean, q) ≤ exploration² × log t.

    This is the paper's rule with c = 0. Unless the rewards are `bernoulli`, the divergence is that
    of Gaussians. A bound means nothing where the cell is untried.
    """

    def scores(rewards: Rewards, observation: Observation, key: Array) -> tuple[Rewards, Any]:
        evidence = plug_in(known, rewards)
        tally = evidence.tally
        plays = jnp.where(tally.tried, tally.count, 1)
        divergence = exploration**2 * jnp.log(observation.round + 1.0) / plays
        if bernoulli:
            return rewards, score(evidence, highest_rate(tally.mean, divergence))
        return rewards, score(evidence, tally.mean + evidence.noise * jnp.sqrt(2 * divergence))

    return Estimator(lambda key: start_rewards(known), scores, lambda rewards, new: rewards + new)
