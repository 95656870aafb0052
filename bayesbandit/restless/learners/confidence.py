"""The confidence set of Wang et al., and the two optimistic programs over it."""

import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bayesbandit.decisions.forgetting import REMEMBERED
from bayesbandit.restless.planning import indices
from bayesbandit.restless.planning.cooldown import Arm

_STRIDES = (1, 1, 1, 0.5, 0.3, 0.0)  # of the way to the best corner, at each step of an ascent


class Ball(NamedTuple):
    """Each row lies within an L1 radius of its centre."""

    centre: Array  # [..., state, action, next_state]
    radius: Array  # [..., state, action]


def confidence_ball(counts: Array, episode: Any, exploration: Any, delta: Any) -> Ball:
    """The radius is √(2|S|·log(2|S||A|N·t⁴/δ)/max(1, n)), as in the paper's appendix E.1.

    At n = 0 that is over 2, which leaves the row unconstrained. It stays so at any `exploration`.
    """
    arms, states = counts.shape[:2]
    visits = counts.sum(-1)
    level = jnp.log(4 * states * arms / delta) + 4 * jnp.log(episode)
    radius = exploration * jnp.sqrt(2 * states * level / jnp.maximum(visits, 1))
    seen = visits >= REMEMBERED
    centre = jnp.where(seen[..., None], counts / visits.clip(REMEMBERED)[..., None], 1 / states)
    return Ball(centre, jnp.where(seen, radius, 2))


def extreme_rows(ball: Ball, direction: Array) -> Array:
    """Give the rows that maximise row·direction.

    Half the radius moves from the worst next states to the best, as in UCRL2.
    """
    states = ball.centre.shape[-1]
    if states == 2:
        shift = jnp.where(direction[..., 1] >= direction[..., 0], 0.5, -0.5) * ball.radius
        p = jnp.clip(ball.centre[..., 1] + shift, 0, 1)
        return jnp.stack([1 - p, p], -1)
    one, other = direction[..., :, None], direction[..., None, :]
    below = (other < one) | ((other == one) & np.tri(states, k=-1, dtype=bool))
    worse = (below * ball.centre[..., None, :]).sum(-1)
    best = below.sum(-1) == states - 1
    taken = jnp.clip(ball.radius[..., None] / 2 - worse, 0, ball.centre) * ~best
    return ball.centre - taken + best * taken.sum(-1, keepdims=True)


def optimistic_value(ball: Ball, rewards: Array, charge: Any, discount: Any) -> Array:
    """Solve P_V, for the transitions of highest value, by extended value iteration.

    Both actions get the optimistic row. Only the order of the values matters, and with two states
    it is the rewards'.
    """
    if len(rewards) == 2:
        return extreme_rows(ball, rewards)

    def improve(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        value = carry[0][:, None, None]
        future = discount * (extreme_rows(ball, value) * value).sum(-1)
        new = rewards + jnp.maximum(future[..., 0], future[..., 1] - charge)
        new -= new[:, :1]
        return new, jnp.abs(new - carry[0]).max()

    start = jnp.broadcast_to(rewards, ball.radius.shape[:2]), jnp.asarray(jnp.inf, float)
    enough = 1e-9 * (jnp.ptp(rewards) + jnp.abs(charge))
    value, _ = jax.lax.while_loop(lambda carry: carry[1] > enough, improve, start)
    return extreme_rows(ball, value[:, None, None])


def extreme_transitions(ball: Ball, rewards: Array) -> Array:
    """Take the upper bounds when acting, and lower bounds when not."""
    return extreme_rows(ball, jnp.stack([-rewards, rewards]))


def _starts(states: int) -> tuple[np.ndarray, np.ndarray]:
    """List where an ascent starts.

    Give orders of the states' values, and whether each other state's rows are at their best or
    their worst. Three states allow all of both.
    """
    if states == 3:
        signs = [(1, *each) for each in itertools.product([1, -1], repeat=2)]
        return np.array(list(itertools.permutations(range(3)))), np.array(signs)
    return np.arange(states)[None], np.outer([1, -1], np.ones(states))


def corners(ball: Ball) -> Array:
    """Give the ball's corners [16, arm, state, action, next_state], for two states."""
    signs = np.array(list(itertools.product([-1.0, 1.0], repeat=4))).reshape(16, 1, 2, 2, 1)
    return extreme_rows(ball, jnp.asarray(signs * [0, 1]))


def optimistic_index(ball: Ball, rewards: Array, discount: Any) -> Array:
    """Solve P_m, for the highest index [arm, state] in the ball.

    With two states it is at one of the 16 corners. With more it is sought by local ascents from
    several starts, and is not exact.
    """
    states = len(rewards)
    if states == 2:
        return indices.two_states(corners(ball), rewards, rewards, discount).max(0)

    def ascend(own: Ball, state: Array) -> Array:
        def index(transitions: Array) -> Array:
            return indices.follow_path(Arm(transitions, rewards, rewards), discount).indices[state]

        def step(transitions: Array, stride: Array) -> tuple[Array, Array]:
            value, slope = jax.value_and_grad(index)(transitions)
            target = extreme_rows(own, jnp.nan_to_num(slope))
            return transitions + stride * (target - transitions), value

        orders, others = _starts(states)
        acted = (jnp.arange(states) == state)[:, None, None]
        signs = jnp.where(acted, np.array([[-1], [1]]), jnp.roll(others, state, 1)[..., None, None])
        starts = extreme_rows(
            own, (orders[:, None, None, None] * signs).reshape(-1, states, 2, states)
        )
        values = jax.vmap(lambda start: jax.lax.scan(step, start, jnp.array(_STRIDES))[1])(starts)
        return jnp.where(jnp.isfinite(values), values, -1e100).max()

    highest = jax.lax.map(
        lambda state: jax.vmap(ascend, (0, None))(ball, state), jnp.arange(states)
    )
    return jnp.maximum(
        highest.T, indices.ranking(extreme_transitions(ball, rewards), rewards, discount)
    )
