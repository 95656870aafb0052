"""An arm that must rest after each call, as an arm whose calls last several rounds.

Rewards are counted from those of never calling, so a rest earns 0 and a call earns all that it
will ever add. The call then moves the arm to where it is when it is free again.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from bayesbandit.core.errors import InputError, check_whole

ONCE = 2**30  # a cooldown that outlasts any programme


class Arm(NamedTuple):
    transitions: Any  # [state, action, next_state]
    passive: Any  # [state]: the reward at rest
    active: Any
    span: Any = 1.0  # the discounted rounds that a call takes


def read_cooldown(given: Any, name: str = "--cooldown") -> int:
    text = given.strip().casefold() if isinstance(given, str) else None
    try:
        number = int(given) if text and text.isdecimal() else given
        return ONCE if text == "once" else check_whole(name, number, 0, 10**6)
    except InputError:
        raise InputError(
            f'{name} is the rounds of rest after a call, from 0 to 1,000,000, or "once". '
            f"It cannot be {given!r}."
        ) from None


def after_rest(transitions: Array, discount: Any, cooldown: int) -> Array:
    """Give γᶜ·P₁·P₀ᶜ [..., state, next_state], for a call and c rounds of rest, by squaring."""
    reached, power = transitions[..., 1, :], discount * transitions[..., 0, :]
    if cooldown == ONCE:
        return 0 * reached

    def times(one: Array, other: Array) -> Array:
        return (one[..., None] * other[..., None, :, :]).sum(-2)

    for bit in range(cooldown.bit_length()):
        reached = times(reached, power) if cooldown >> bit & 1 else reached
        power = times(power, power)
    return reached


def with_cooldown(arm: Arm, discount: Any, cooldown: int, solve: Callable[..., Array]) -> Arm:
    """Give the arm with no cooldown that has the same indices."""
    if not cooldown:
        return arm
    resting, first = arm.transitions[:, 0], jnp.arange(len(arm.passive)) == 0
    # The values of never calling are measured from state 0's, so a discount of 1 works too.
    system = jnp.where(first, 1, jnp.eye(len(first)) - discount * resting)
    values = jnp.where(first, 0, solve(system, arm.passive[:, None])[:, 0])
    adds = arm.active - arm.passive + discount * (arm.transitions[:, 1] - resting) @ values
    lost = -jnp.expm1((cooldown + 1) * jnp.log(discount))  # 1 − γᶜ⁺¹
    return Arm(
        jnp.stack([resting, after_rest(arm.transitions, discount, cooldown)], 1),
        0 * adds,
        adds,
        jnp.where(discount < 1, lost / (1 - discount), cooldown + 1),
    )
