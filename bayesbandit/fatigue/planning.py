"""What a schedule of sends is worth, and the best rule in the dose, by dynamic programming.

The *options* in a round are the types of message and, last, sending nothing. A person yields that
round's reward, and may then leave for good, after which they yield 0.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bayesbandit.models.dose import at_dose, dose_grid, next_dose

FINE = 1025  # doses on the grid of a fit's own plan. Every 32nd is a knot.
_COSTS = 257  # among which the Whittle index is sought


class Response(NamedTuple):
    """How people respond to each option at each dose."""

    reward: Any  # [option, knot]: the expected outcome, negated if it is to be minimised
    leaving: Any  # [option, knot]: the chance of leaving after that round
    half_life: Any  # of the dose, in rounds


class Worth(NamedTuple):
    value: Any  # a person's total reward, less the cost of their sends
    leavers: Any  # the share of people who have left by the end
    sends: Any  # to a person


def sends(options: int) -> np.ndarray:
    """Mark the options that send something."""
    return np.arange(options) < options - 1


def worth(response: Response, cost: Any, schedule: Array) -> Worth:
    """Follow a schedule of options [round] from a dose of 0."""
    nothing = len(response.reward) - 1

    def one_round(before: tuple[Array, Worth], option: Array) -> tuple[tuple[Array, Worth], None]:
        dose, so_far = before
        sent, present = option < nothing, 1 - so_far.leavers
        so_far = Worth(
            so_far.value + present * (at_dose(response.reward, dose)[option] - cost * sent),
            so_far.leavers + present * at_dose(response.leaving, dose)[option],
            so_far.sends + present * sent,
        )
        return (next_dose(dose, sent, response.half_life), so_far), None

    return jax.lax.scan(one_round, (jnp.zeros(()), Worth(*jnp.zeros(3))), schedule)[0][1]


def option_values(response: Response, cost: Any, later: Any, dose: Any) -> Array:
    """Give each option's value [option, *dose]. `later` [point] is that of the next round's dose.

    This is the Bellman equation: the reward now, and what follows for those who stay.
    """
    sent = sends(len(response.reward)).reshape(-1, *[1] * jnp.ndim(dose))
    follows = at_dose(later, next_dose(dose, sent, response.half_life))
    stays = 1 - at_dose(response.leaving, dose)
    return at_dose(response.reward, dose) - cost * sent + stays * follows


def values_to_go(response: Response, cost: Any, horizon: int, points: int) -> Array:
    """Give the best total [rounds to go, point] from each dose of a grid, for 0 to `horizon` − 1
    rounds to go. The only error is that of a straight line between the grid's points."""

    def one_more_round(later: Array, _: None) -> tuple[Array, Array]:
        return option_values(response, cost, later, jnp.asarray(dose_grid(points))).max(0), later

    return jax.lax.scan(one_more_round, jnp.zeros(points), length=horizon)[1]


def best_option(values: Array) -> Array:
    """Choose along the first axis. A tie goes to the last option, which sends nothing."""
    return len(values) - 1 - values[::-1].argmax(0)


def best_schedule(response: Response, cost: Any, horizon: int, points: int = FINE) -> Array:
    """Give the options [round] that the best rule takes from a dose of 0."""

    def one_round(dose: Array, later: Array) -> tuple[Array, Array]:
        option = best_option(option_values(response, cost, later, dose))
        return next_dose(dose, option < len(response.reward) - 1, response.half_life), option

    later = values_to_go(response, cost, horizon, points)[::-1]
    return jax.lax.scan(one_round, jnp.zeros(()), later)[1]


def advantage(response: Response, cost: Any, horizon: int, points: int) -> Array:
    """Give what the best send adds over none [point], with the whole horizon to go."""
    later = values_to_go(response, cost, horizon, points)[-1]
    values = option_values(response, cost, later, jnp.asarray(dose_grid(points)))
    return values[:-1].max(0) - values[-1]


def whittle_index(response: Response, horizon: int, points: int) -> Array:
    """Give the least cost of a send [point] at which it is as good to send nothing at that dose.

    Where even a free send does not pay, give what it loses, which is negative.
    """

    def at_cost(cost: Array) -> Array:
        return advantage(response, cost, horizon, points)

    free = at_cost(jnp.zeros(()))
    too_dear = jax.lax.while_loop(
        lambda cost: (at_cost(cost) > 0).any(), lambda cost: 2 * cost, free.max().clip(1e-12)
    )
    costs = jnp.linspace(0, too_dear, _COSTS)
    gains = jax.vmap(at_cost)(costs)
    first, point = (gains <= 0).argmax(0), jnp.arange(points)
    above, below = gains[first - 1, point], gains[first, point]
    return jnp.where(free > 0, costs[first - 1] + costs[1] * above / (above - below), free)
