"""The shift that time adds to everyone's log-odds, as a sum of waves of known shape.

- There is a slow drift, and there are rounds that are good or bad for everyone. A random walk and
  independent shocks are both sums of the same cosines, with independent heights.
- One wave follows the share of people that each round acted on, and is hardly shrunk. So the effect
  comes from comparisons within rounds (Mundlak 1978, Econometrica 46(1)).
- Where people join at different times, there is a random walk in their tenure.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro import sample
from numpyro.distributions import LogNormal, Normal

from bayesbandit.models.panel import Layout

CAMPAIGN = 2.0  # a standard deviation, for a round that acts on all against one that acts on none


def wave_shapes(
    period: np.ndarray, action: np.ndarray, tenure: np.ndarray, room: int, stages: int
) -> tuple[np.ndarray, np.ndarray]:
    """From a log's moves, give the waves as [period, wave] and as [stage of tenure, wave].

    There is `room` for more periods than the log has. The waves that it has no use for are 0.
    """

    def cosines(points: int, length: int) -> np.ndarray:
        orders = np.arange(1, points)
        when = (np.arange(points)[:, None] + 0.5) / length
        return np.sqrt(2) * np.cos(np.pi * orders * when) * (orders < length)

    excess = np.bincount(period, action - action.mean(), room)
    campaign = excess / np.bincount(period, minlength=room).clip(1)
    by_period = np.column_stack([cosines(room, period.max() + 1), campaign])
    by_stage = cosines(stages, stages)
    by_stage -= np.bincount(tenure, minlength=stages) @ by_stage / len(tenure)
    by_stage *= tenure.any()
    return np.pad(by_period, [(0, 0), (0, stages - 1)]), np.pad(by_stage, [(0, 0), (room, 0)])


def drift(layout: Layout) -> tuple[Array, Array]:
    """Draw the waves' heights. Return them, and the shift in the coming round, which is the
    last round's without its shock."""
    walk = sample("drift", LogNormal(np.log(0.1), 1))
    shock = sample("shock", LogNormal(np.log(0.08), 1))
    tenure = sample("tenure_drift", LogNormal(np.log(0.1), 1))
    room, stages = len(layout.by_period), len(layout.by_tenure)

    # The variance of a random walk's kth cosine falls as 1/k², and that of the shocks' is flat.
    slow = jnp.hstack([walk / np.arange(1, room), CAMPAIGN, tenure / np.arange(1, stages)]) ** 2
    variance = slow.at[: room - 1].add(shock**2 / layout.periods)
    waves = sample("waves", Normal(0, jnp.sqrt(variance)).to_event(1))
    # A wave's height is a walk's part plus a shock's. The first is expected to be this share of it.
    return waves, jnp.asarray(layout.by_period)[layout.periods - 1] @ (waves * slow / variance)
