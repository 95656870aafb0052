"""Whittle indices of arms that leave after so many rounds, with any cooldown.

One backward sweep gives the advantage of calling, worth − charge·work, for every state and number
of rounds left; `indices.follow_path` defines those two. Values are counted from those of never
calling. Arms are the last axis.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from bayesbandit.restless.planning.cooldown import ONCE, after_rest

_FLAT = 1e-10  # work below which the advantage does not move with the charge
_NEWTON_STEPS = 80
_LOWEST = 1_000  # times the most that a call could add: where a search for a charge gives up


class _Arms(NamedTuple):
    """The first three are discounted matrices, as [state, next_state, 1, ..., arm]."""

    rest: Array
    change: Array  # what a call does to the next state
    call: Array  # to the round in which the arm is free again
    passive: Array  # [state, 1, ..., arm]
    extra: Array  # what a call adds to this round's reward
    cooldown: int


def _laid_out(
    transitions: Array, passive: Array, active: Array, discount: Any, cooldown: int, axes: int
) -> _Arms:
    """Put the arms last, after so many new `axes`."""

    def last(array: Array) -> Array:
        return jnp.expand_dims(jnp.moveaxis(array, 0, -1), tuple(range(-1 - axes, -1)))

    rest, paid = transitions[:, :, 0], jnp.broadcast_to(passive, transitions.shape[:2])
    matrices = rest, transitions[:, :, 1] - rest, after_rest(transitions, discount, cooldown)
    rest, change, call = (last(discount * each) for each in matrices)
    return _Arms(rest, change, call, last(paid), last(active - paid), cooldown)


def _times(matrix: Array, vector: Array) -> Array:
    if len(vector) > 4:
        return (matrix * vector).sum(1)
    return jnp.asarray(sum(matrix[:, j] * vector[j] for j in range(len(vector))))  # it fuses


class _Values(NamedTuple):
    """These are the values with some number of rounds to go."""

    never: Array  # of never calling
    policy: Array  # [state, worth and work, ...]
    ring: Array  # the policy's values in the rounds of a cooldown, as a circular buffer


def _at_the_end(arms: _Arms, batch: tuple[int, ...]) -> _Values:
    zeros = jnp.zeros((len(arms.rest), 2, *batch))
    kept = 0 if arms.cooldown in (0, ONCE) else arms.cooldown + 1
    return _Values(jnp.zeros(arms.passive.shape), zeros, jnp.zeros((kept, *zeros.shape)))


def _round_earlier(
    arms: _Arms, values: _Values, left: Array, calls: Callable[[Array], Array]
) -> tuple[_Values, Array]:
    """Give the values with one round more to go, and the advantage there. `calls` is the policy."""
    never, value, ring = values
    adds = arms.extra + _times(arms.change, never)
    call = jnp.broadcast_to(jnp.concatenate([adds, jnp.ones_like(adds)], 1), value.shape)
    if len(ring):  # written before it is read, or XLA copies it
        ring = jax.lax.dynamic_update_index_in_dim(ring, value, left % len(ring), 0)
    if arms.cooldown != ONCE:
        call += _times(arms.call, ring[(left + 1) % len(ring)] if len(ring) else value)
    wait = _times(arms.rest, value)
    value = jnp.where(calls(call - wait)[:, None], call, wait)
    return _Values(arms.passive + _times(arms.rest, never), value, ring), call - wait


class _Path(NamedTuple):
    switches: Any
    acting: Array  # [rounds left, state, arm]: the optimal policy at the charge
    charge: Array  # [arm]
    indices: Array  # [rounds left, state, arm]; -inf until the state turns active
    indexable: Array  # [arm]


def exact(
    transitions: Array,
    passive: Array,
    active: Array,
    discount: Any,
    horizon: Array,
    cooldown: int,
    longest: int,
) -> tuple[Array, Array]:
    """Give the indices [arm, state], and whether each arm is indexable with any rounds left.

    Lower the charge from where nobody is called, and switch one state at a time.
    """
    arms = _laid_out(transitions, passive, active, discount, cooldown, 1)
    count, states = transitions.shape[:2]
    shape, lefts = (longest, states, count), jnp.arange(longest)
    within = jnp.broadcast_to(lefts[:, None, None] < horizon, shape)
    tolerance = 1e-10 * (jnp.abs(arms.passive) + jnp.abs(arms.extra)).max((0, 1))

    def back(values: _Values, now: tuple[Array, Array]) -> tuple[_Values, Array]:
        left, acting = now
        return _round_earlier(arms, values, left, lambda _: acting)

    def switch(path: _Path) -> _Path:
        switches, acting, charge, indices, indexable = path
        _, gaps = jax.lax.scan(back, _at_the_end(arms, (count,)), (lefts, acting))
        worth, work = gaps[:, :, 0], gaps[:, :, 1]
        moving = within & jnp.where(acting, work < -_FLAT, work > _FLAT)
        crossings = jnp.where(moving, worth / work, -jnp.inf).reshape(-1, count)
        following = crossings.max(0)
        # Only a policy that holds over a stretch of charges counts, and indifference is resting.
        holds = following < charge - tolerance
        strictly = acting & ((jnp.abs(work) > _FLAT) | (jnp.abs(worth) > tolerance))
        seen = indices > -jnp.inf
        indexable &= ~(holds & (seen & ~strictly).any((0, 1)))
        indices = jnp.where(holds & strictly & ~seen, charge, indices)
        flipped = jnp.arange(len(crossings))[:, None] == crossings.argmax(0)
        acting ^= flipped.reshape(shape) & moving
        charge = jnp.where(holds, following, charge)
        return _Path(switches + 1, acting, charge, indices, indexable)

    def unfinished(path: _Path) -> Array:
        return (path.switches < 50 * longest * states) & (path.charge > -jnp.inf).any()

    nobody, unknown = jnp.zeros(shape, bool), jnp.full(shape, -jnp.inf)
    start = _Path(0, nobody, jnp.full(count, jnp.inf), unknown, jnp.ones(count, bool))
    path = jax.lax.while_loop(unfinished, switch, start)
    today = path.indices[horizon - 1, :, jnp.arange(count)]
    return today, path.indexable & (path.charge == -jnp.inf) & (today > -jnp.inf).all(1)


class _Search(NamedTuple):
    steps: Any
    charge: Array  # [state, arm]
    low: Array
    high: Array
    done: Any


def by_newton(
    transitions: Array, rewards: Array, discount: Any, horizon: Array, cooldown: int
) -> Array:
    """Find a charge [arm, state] at which calling and resting tie: the index, if there is one.

    Newton's method within a bracket finds it exactly, as the advantage is piecewise linear.
    """
    arms = _laid_out(transitions, rewards, rewards, discount, cooldown, 2)
    count, states = transitions.shape[:2]
    own = jnp.arange(states)
    most = jnp.ptp(rewards) * horizon.clip(1) + jnp.zeros((states, 1))  # that a call could add

    def advantage(charge: Array) -> tuple[Array, Array]:
        """Give each state's worth and work, under the policy that is optimal at its charge."""

        def calls(gap: Array) -> Array:
            return gap[:, 0] > charge * gap[:, 1]

        def back(left: Array, carry: tuple[_Values, Array]) -> tuple[_Values, Array]:
            values, gap = _round_earlier(arms, carry[0], left, calls)
            return values, jnp.where(left < horizon, gap, carry[1])

        end = _at_the_end(arms, (states, count))
        _, gaps = jax.lax.fori_loop(0, horizon.max(), back, (end, end.policy))
        gap = gaps[own, :, own]
        return gap[:, 0], gap[:, 1]

    def improve(search: _Search) -> _Search:
        steps, charge, low, high, _ = search
        worth, work = advantage(charge)
        above = worth > charge * work
        low, high = jnp.where(above, charge, low), jnp.where(above, high, charge)
        root = worth / jnp.where(work > _FLAT, work, 1)
        at_root = (work > _FLAT) & (jnp.abs(root - charge) <= 1e-12 * most)
        inside = (work > _FLAT) & (root > low) & (root < high)
        done = at_root | (high - low <= 1e-12 * most) | (horizon < 1)
        following = jnp.where(inside, root, (low + high) / 2)
        return _Search(steps + 1, jnp.where(done, charge, following), low, high, done.all())

    def unfinished(search: _Search) -> Array:
        return (search.steps < _NEWTON_STEPS) & ~search.done

    start = _Search(0, 0 * most, -_LOWEST * most, most, False)
    return jax.lax.while_loop(unfinished, improve, start).charge.T
