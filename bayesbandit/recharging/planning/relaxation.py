"""The linear program LP_k of Papadigenopoulos, Caramanis and Shakkottai, through its dual.

Maximise Σ p_i(τ)·x_iτ, subject to Σ x_iτ ≤ k and, for each arm, Σ_τ τ·x_iτ ≤ 1. The paper's p is
`payoffs`, k the `budget` and x the `rates`. At a price λ for a play, each arm takes the delay that
maximises (p(τ) − λ)/τ, or sits out, so the dual is a search for one number.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from bayesbandit.core.errors import check_array, check_number
from bayesbandit.core.precision import float64


class Relaxation(NamedTuple):
    value: Any  # V*, a bound on any schedule's payoff a round
    rates: Any  # [arm, delay]: the share of rounds in which the arm plays at delay 1, 2, ...
    price: Any  # λ, what one more play a round would add


class _Response(NamedTuple):
    """A response is what the arms do at a price. A `busy` one overspends, and an `idle` one not."""

    price: Array
    rate: Array  # [arm]: 1/delay, or 0 for an arm that sits out
    gain: Array  # Σ (p − price)·rate


def solve(payoffs: Array, budget: Any) -> Relaxation:
    """Find an extreme point. The dual is convex and piecewise linear, so it is cut with the
    tangents on both sides of its minimum until they meet on it."""
    rates = 1 / jnp.arange(1, payoffs.shape[1] + 1)
    scale = jnp.maximum(payoffs.max(), 0)

    def respond(price: Array) -> _Response:
        gains = (payoffs.T - price) * rates[:, None]
        best = gains.max(0)
        rate = jnp.where(gains >= best, rates[:, None], 1).min(0) * (best > 0)
        return _Response(price, rate, jnp.maximum(best, 0).sum())

    def cut(carry: tuple[_Response, _Response, Array]) -> tuple[_Response, _Response, Array]:
        busy, idle, _ = carry
        # The two tangents meet where the price has risen by so much from the busy one's.
        more = busy.rate.sum() - idle.rate.sum()
        rise = (busy.gain - idle.gain - idle.rate.sum() * (idle.price - busy.price)) / more
        new = respond(jnp.clip(busy.price + rise, busy.price, idle.price))
        used = new.rate.sum()
        gap = new.gain - (busy.gain - busy.rate.sum() * rise)
        continues = (
            (gap > 1e-14 * scale * more) & (used < busy.rate.sum()) & (used > idle.rate.sum())
        )
        overspends = used > budget
        # The last cut only fixes the price: both old responses are optimal at it.
        busy = jax.tree.map(lambda a, b: jnp.where(continues & overspends, a, b), new, busy)
        idle = jax.tree.map(lambda a, b: jnp.where(continues & ~overspends, a, b), new, idle)
        return busy, idle._replace(price=jnp.where(continues, idle.price, new.price)), continues

    free = respond(0 * scale)
    binds = free.rate.sum() > budget
    busy, idle, _ = jax.lax.while_loop(
        lambda carry: carry[2], cut, (free, _Response(scale, 0 * free.rate, 0 * scale), binds)
    )
    # Arms that tie at the price take their busier delay in turn, until the budget runs out in one.
    extra = busy.rate - idle.rate
    spare = budget - idle.rate.sum() - (jnp.cumsum(extra) - extra)
    share = jnp.clip(spare / jnp.where(extra > 0, extra, 1), 0, 1)
    share = jnp.where(share < 1e-11, 0, jnp.where((share > 1 - 1e-11) | ~binds, 1, share))[:, None]
    time = share * (busy.rate[:, None] == rates) + (1 - share) * (idle.rate[:, None] == rates)
    return Relaxation((time * rates * payoffs).sum(), time * rates, jnp.where(binds, idle.price, 0))


_solve = jax.jit(solve)


@float64
def relax(payoffs: ArrayLike, budget: float) -> Relaxation:
    """Find the best rates of play if the budget had to hold only on average.

    This is the LP relaxation, whose value bounds that of any schedule. Its solution has at most
    one irregular item: every other plays at one delay τ, with rate 1/τ.

    Parameters
    ----------
    payoffs : array_like [arm, delay]
        What each item pays at each delay from 1.
    budget : float
        The plays in an average round.

    Returns
    -------
    Relaxation
        Its `value` a round, the `rates` [arm, delay] as shares of the rounds, and the `price`,
        which is what one more play a round would add.

    Examples
    --------
    >>> relax([[0.2, 1.0], [0.5, 0.5]], budget=1).value
    0.75
    """
    value, rates, price = _solve(
        check_array("payoffs", payoffs, ("arm", "delay")), check_number("budget", budget, 0)
    )
    return Relaxation(float(value), np.array(rates), float(price))


@float64
@jax.jit
def relax_draws(payoffs: Array, budget: float) -> Relaxation:
    """Solve the linear program for each of payoffs [draw, arm, delay]."""
    return jax.lax.map(lambda each: solve(each, budget), payoffs)
