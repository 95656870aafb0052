"""Whittle indices of arms that leave after so many rounds, with any cooldown.

One backward sweep gives the advantage of calling, worth − charge·work, for every state and number
of rounds left. Values are counted from those of never calling. Arms are the last axis.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from bayesbandit.restless.planning.cooldown import ONCE, after_rest

_FLAT = 1e-10  # work below which the advantage does not move with the charge
_STEPS = 80
_LOWEST = 1_000  # times the most that a call could add: where a search for a charge gives up


class _Arms(NamedTuple):
    """Matrices are discounted, and [state, next_state, 1, ..., arm]."""

    rest: Array
    change: Array  # what a call does to the next state
    call: Array  # to the round in which the arm is free again
    passive: Array  # [state, 1, ..., arm]
    extra: Array  # what a call adds to this round's reward
    cooldown: int


def _laid_out(
    transitions: Array, passive: Array, active: Array, discount: Any, cooldown: int, axes: int
) -> _Arms:
    def last(array: Array) -> Array:
        return jnp.expand_dims(jnp.moveaxis(array, 0, -1), tuple(range(-1 - axes, -1)))

    rest, paid = transitions[:, :, 0], jnp.broadcast_to(passive, transitions.shape[:2])
    matrices = rest, transitions[:, :, 1] - rest, after_rest(transitions, discount, cooldown)
    one, two, three = (last(discount * each) for each in matrices)
    return _Arms(one, two, three, last(paid), last(active - paid), cooldown)


def _times(matrix: Array, vector: Array) -> Array:
    if len(vector) > 4:
        return (matrix * vector).sum(1)
    return jnp.asarray(sum(matrix[:, j] * vector[j] for j in range(len(vector))))  # it fuses


def _start(arms: _Arms, batch: tuple[int, ...]) -> tuple[Array, Array, Array]:
    """The values of never calling, those of the policy [state, worth and work, ...], and a ring of
    the policy's values in the rounds of a cooldown."""
    none = jnp.zeros((len(arms.rest), 2, *batch))
    kept = 0 if arms.cooldown in (0, ONCE) else arms.cooldown + 1
    return jnp.zeros(arms.passive.shape), none, jnp.zeros((kept, *none.shape))


def _earlier(
    arms: _Arms, carry: tuple[Array, Array, Array], left: Array, calls: Callable[[Array], Array]
) -> tuple[tuple[Array, Array, Array], Array]:
    """The carry with one round more to go, and the advantage there. `calls` is the policy."""
    never, value, ring = carry
    adds = arms.extra + _times(arms.change, never)
    call = jnp.broadcast_to(jnp.concatenate([adds, jnp.ones_like(adds)], 1), value.shape)
    if len(ring):  # written before it is read, or XLA copies it
        ring = jax.lax.dynamic_update_index_in_dim(ring, value, left % len(ring), 0)
    if arms.cooldown != ONCE:
        call += _times(arms.call, ring[(left + 1) % len(ring)] if len(ring) else value)
    wait = _times(arms.rest, value)
    value = jnp.where(calls(call - wait)[:, None], call, wait)
    return (arms.passive + _times(arms.rest, never), value, ring), call - wait


def exact(
    transitions: Array,
    passive: Array,
    active: Array,
    discount: Any,
    horizon: Array,
    cooldown: int,
    longest: int,
) -> tuple[Array, Array]:
    """The indices [arm, state], and whether each arm is indexable with any number of rounds left.

    It lowers the charge from where nobody is called, and switches one state at a time.
    """
    arms = _laid_out(transitions, passive, active, discount, cooldown, 1)
    count, states = transitions.shape[:2]
    shape, lefts = (longest, states, count), jnp.arange(longest)
    within = jnp.broadcast_to(lefts[:, None, None] < horizon, shape)
    slack = 1e-10 * (jnp.abs(arms.passive) + jnp.abs(arms.extra)).max((0, 1))

    def switch(path: tuple) -> tuple:
        step, acting, charge, indices, indexable = path
        gaps = jax.lax.scan(
            lambda carry, now: _earlier(arms, carry, now[0], lambda _: now[1]),
            _start(arms, (count,)),
            (lefts, acting),
        )[1]
        worth, work = gaps[:, :, 0], gaps[:, :, 1]
        moving = within & jnp.where(acting, work < -_FLAT, work > _FLAT)
        crossings = jnp.where(moving, worth / work, -jnp.inf).reshape(-1, count)
        following = crossings.max(0)
        # Only a policy that holds over a stretch of charges counts, and indifference is resting.
        holds = following < charge - slack
        strictly = acting & ((jnp.abs(work) > _FLAT) | (jnp.abs(worth) > slack))
        seen = indices > -jnp.inf
        indexable &= ~(holds & (seen & ~strictly).any((0, 1)))
        indices = jnp.where(holds & strictly & ~seen, charge, indices)
        flipped = jnp.arange(len(crossings))[:, None] == crossings.argmax(0)
        acting ^= flipped.reshape(shape) & moving
        return step + 1, acting, jnp.where(holds, following, charge), indices, indexable

    start = jnp.zeros(shape, bool), jnp.full(count, jnp.inf), jnp.full(shape, -jnp.inf)
    _, _, charge, indices, indexable = jax.lax.while_loop(
        lambda path: (path[0] < 50 * longest * states) & (path[2] > -jnp.inf).any(),
        switch,
        (0, *start, jnp.ones(count, bool)),
    )
    found = indices[horizon - 1, :, jnp.arange(count)]
    return found, indexable & (charge == -jnp.inf) & (found > -jnp.inf).all(1)


def quick(
    transitions: Array, rewards: Array, discount: Any, horizon: Array, cooldown: int
) -> Array:
    """[arm, state]: a charge at which calling and resting tie, which is the index of an indexable
    arm. Newton's method within a bracket finds it exactly, as the advantage is piecewise linear."""
    arms = _laid_out(transitions, rewards, rewards, discount, cooldown, 2)
    count, states = transitions.shape[:2]
    own, reach = jnp.arange(states), jnp.ptp(rewards) * horizon.clip(1) + jnp.zeros((states, 1))

    def advantage(charge: Array) -> tuple[Array, Array]:
        def one(left: Array, carry: tuple) -> tuple:
            values, gap = _earlier(arms, carry[0], left, lambda g: g[:, 0] > charge * g[:, 1])
            return values, jnp.where(left < horizon, gap, carry[1])

        start = _start(arms, (states, count))
        gap = jax.lax.fori_loop(0, horizon.max(), one, (start, start[1]))[1][own, :, own]
        return gap[:, 0], gap[:, 1]

    def improve(search: tuple) -> tuple:
        step, charge, low, high, _ = search
        worth, work = advantage(charge)
        above = worth > charge * work
        low, high = jnp.where(above, charge, low), jnp.where(above, high, charge)
        root = worth / jnp.where(work > _FLAT, work, 1)
        found = (work > _FLAT) & (jnp.abs(root - charge) <= 1e-12 * reach)
        inside = (work > _FLAT) & (root > low) & (root < high)
        done = found | (high - low <= 1e-12 * reach) | (horizon < 1)
        following = jnp.where(inside, root, (low + high) / 2)
        return step + 1, jnp.where(done, charge, following), low, high, done.all()

    start = 0, 0 * reach, -_LOWEST * reach, reach, False
    return jax.lax.while_loop(lambda s: (s[0] < _STEPS) & ~s[4], improve, start)[1].T
