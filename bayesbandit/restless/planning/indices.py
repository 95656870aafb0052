"""The arithmetic of exact Whittle indices, for one arm and under `jit`.

It follows Gast, Gaujal and Khun: start with every state active, raise the charge on acting, and
turn each state passive as its advantage reaches 0, by one rank-one update.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from bayesbandit.core import linalg
from bayesbandit.restless.planning import horizon
from bayesbandit.restless.planning.cooldown import ONCE, Arm, with_cooldown

_TOLERANCE = 1e-10
LONGEST = 2_000  # rounds left that an index can count


class Charges(NamedTuple):
    indices: Array  # [state]
    indexable: Array
    doubtful: Array  # a tie or a near-singular step, which this path does not resolve


def two_states(transitions: Array, passive: Array, active: Array, discount: Any) -> Array:
    """Give the indices of a batch of two-state arms, in closed form.

    That is δr(s) + γ·Δ(s)·(V(1) − V(0)), where acting adds δr(s) to the reward and Δ(s) to the
    chance of state 1. The lower index takes the values V of always acting, and the other those of
    always resting.
    """

    def p(state: int, action: int) -> Array:
        return transitions[..., state, action, 1]

    def charges(action: int, reward: Array) -> list[Array]:
        gap = (reward[..., 1] - reward[..., 0]) / (1 - discount * (p(1, action) - p(0, action)))
        return [
            active[..., s] - passive[..., s] + discount * (p(s, 1) - p(s, 0)) * gap for s in (0, 1)
        ]

    first, last = charges(1, active), charges(0, passive)
    lower = first[0] <= first[1]
    return jnp.stack([jnp.where(lower, first[0], last[0]), jnp.where(lower, last[1], first[1])], -1)


def _sensitivity(arm: Arm, discount: Any, solve: Callable[..., Array]) -> Array:
    """Give X, such that X·r is what acting adds to the future in each state, if all are active.

    Values are measured from state 0's, whose column carries the gain instead. That keeps the
    system well conditioned up to and including a discount of 1.
    """
    transitions, first = arm.transitions, jnp.arange(len(arm.passive)) == 0
    system = jnp.where(first, arm.span, jnp.eye(len(first)) - discount * transitions[:, 1])
    change = jnp.where(first, 1 - arm.span, discount * (transitions[:, 1] - transitions[:, 0]))
    return solve(system.T, change.T).T


def follow_path(arm: Arm, discount: Any, solve: Callable[..., Array] = linalg.solve) -> Charges:
    """Give one arm's indices.

    In each state acting has the advantage worth − charge·work, where the *worth* is the reward that
    it adds, now and later, and the *work* is the number of actions that it adds.
    """
    states, passive, active = len(arm.passive), arm.passive, arm.active
    x = _sensitivity(arm, discount, solve)
    tolerance = _TOLERANCE * (jnp.abs(active).max() + jnp.abs(passive).max())

    def turn_one(carry: tuple, _: None) -> tuple[tuple, None]:
        x, worth, work, acting, (indices, indexable, doubtful) = carry
        can_turn = acting & (work > _TOLERANCE)
        charges = jnp.where(can_turn, worth / jnp.where(work > 0, work, 1), jnp.inf)
        state = charges.argmin()
        charge, chosen = charges[state], jnp.arange(states) == state
        indexable &= (acting | (worth - charge * work <= tolerance * (1 + jnp.abs(work)))).all()

        # Turning one state passive changes X by rank one (Sherman and Morrison).
        pivot = 1 + x[state, state]
        doubtful |= ~(jnp.abs(pivot) > 1e-7) | (acting & (jnp.abs(work) < 1e-7)).any()
        column = x[:, state] / pivot
        path = Charges(jnp.where(chosen, charge, indices), indexable, doubtful)
        worth, work = worth - column * worth[state], work - column * work[state]
        return (x - jnp.outer(column, x[state]), worth, work, acting & ~chosen, path), None

    start = Charges(jnp.full(states, jnp.nan), jnp.array(True), ~(jnp.abs(x).max() < 1e9))
    work = jnp.ones(states) / arm.span  # as the first column of the system is all `span`
    carry = x, active - passive + x @ active, work, jnp.ones(states, bool), start
    path = jax.lax.scan(turn_one, carry, length=states)[0][-1]
    return path._replace(doubtful=path.doubtful | ~jnp.isfinite(path.indices).all())


def ranking(transitions: Array, rewards: Array, discount: Any, cooldown: int = 0) -> Array:
    """Give a learner's indices [arm, state]. A non-indexable arm gets the charges on the path."""
    if transitions.shape[-1] == 2 and not cooldown:
        return two_states(transitions, rewards, rewards, discount)

    def one(each: Array) -> Array:
        arm = with_cooldown(Arm(each, rewards, rewards), discount, cooldown, linalg.solve)
        return follow_path(arm, discount).indices

    indices = jax.vmap(one)(transitions)
    return jnp.where(jnp.isfinite(indices), indices, 0)


def in_sight(left: Any, discount: Any) -> Any:
    """Say whether an end is near enough to count: the rounds after it weigh over a thousandth."""
    return (left <= LONGEST) & (discount ** (1.0 * left.clip(0, LONGEST)) > 1e-3)


def indices_until(
    transitions: Array, rewards: Array, discount: Any, left: Array, cooldown: int
) -> Array:
    """Give a learner's indices [arm, state], for arms with so many rounds `left`."""
    near = in_sight(left, discount)
    rest = ONCE if cooldown >= LONGEST else cooldown
    ending = horizon.by_newton(transitions, rewards, discount, left.clip(0) * near, rest)
    return jnp.where(near[:, None], ending, ranking(transitions, rewards, discount, cooldown))
