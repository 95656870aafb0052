"""Planners: from payoff curves to a plan, and from a plan to the arms to play now."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from bayesbandit.core import draws
from bayesbandit.decisions.choice import Picked, top_k
from bayesbandit.decisions.protocol import Observation
from bayesbandit.decisions.tally import pick
from bayesbandit.recharging.planning.relaxation import solve


class Plan(NamedTuple):
    """An arm is a candidate when round mod period = offset. The best candidates play."""

    priority: Array  # [arm, delay]; minus infinity where a play would pay nothing
    period: Array  # [arm]
    offset: Array  # [arm]; -1 for an arm that sits out


Planner = Callable[[Array, Any, Array], Plan]  # payoffs, budget, key


def guarantee(budget: int) -> float:
    """γ_k = 1 − k^k/(e^k·k!), the share of the LP bound that `interleave` earns in expectation."""
    return 1 - math.exp(budget * math.log(budget) - budget - math.lgamma(budget + 1))


def delay_index(payoffs: Array) -> Array:
    """[arm, delay]: the highest price of a play at which waiting any longer does not pay.

    That is the least of p(a) and (b·p(a) − a·p(b))/(b − a) over b > a, made monotone in a.
    """
    now = jnp.arange(1, payoffs.shape[1] + 1)

    def against(later: Array, index: Array) -> Array:
        price = (later * payoffs - now * payoffs[:, later - 1, None]) / jnp.maximum(later - now, 1)
        return jnp.where(later > now, jnp.minimum(index, price), index)

    index = jax.lax.fori_loop(2, len(now) + 1, against, payoffs, unroll=len(now) <= 16)
    return jax.lax.cummax(index, 1)


def _every_round(priority: Array, payoffs: Array) -> Plan:
    ones = jnp.ones(len(payoffs), int)
    return Plan(jnp.where(payoffs > 0, priority, -jnp.inf), ones, 0 * ones)


def greedy(payoffs: Array, budget: Any, key: Array) -> Plan:
    return _every_round(payoffs, payoffs)


def eager_index(payoffs: Array, budget: Any, key: Array) -> Plan:
    return _every_round(delay_index(payoffs), payoffs)


def patient(plan: Plan, payoffs: Array) -> Plan:
    """Without the plays that are not worth making even in a free slot, as resting on pays more.
    Both the plan and these payoffs must say so."""
    early = jnp.maximum(plan.priority, delay_index(payoffs)) < -1e-9 * jnp.abs(payoffs).max()
    return plan._replace(priority=jnp.where(early, -jnp.inf, plan.priority))


def index(payoffs: Array, budget: Any, key: Array) -> Plan:
    return patient(eager_index(payoffs, budget, key), payoffs)


def interleave(payoffs: Array, budget: Any, key: Array) -> Plan:
    """Algorithm 1, Randomize-Then-Interleave. The same key gives the same rounding and offsets."""
    arms, delays = payoffs.shape
    # τ·x is 1 at a regular arm's critical delay, and the irregular arm's chance of each of its two.
    chances = solve(payoffs, budget).rates * jnp.arange(1, delays + 1)
    rest = jnp.maximum(1 - chances.sum(1, keepdims=True), 0)
    period = 1 + draws.categorical(draws.fold(key, 0), jnp.hstack([chances, rest]))
    offset = (draws.uniform(draws.fold(key, 1), (arms,)) * period).astype(int)
    return Plan(
        jnp.where(payoffs > 0, payoffs, -jnp.inf), period, jnp.where(period > delays, -1, offset)
    )


PLANNERS: dict[str, Planner] = {"index": index, "interleave": interleave, "greedy": greedy}


def play(plan: Plan, observation: Observation, budget: Any, key: Array) -> Picked:
    priority = pick(plan.priority, observation.state - 1)
    candidate = (observation.round % plan.period == plan.offset) & (priority > -jnp.inf)
    return top_k(priority, observation.available & candidate, budget, key)


def advance(max_delay: int, delays: Any, action: Any) -> Any:
    """Delays stop at `max_delay`, where every arm has recovered."""
    return (delays * (action == 0) + 1).clip(max=max_delay)


def follow(plan: Plan, budget: Any, delays: Array, rounds: int, key: Array) -> Array:
    """[round, arm]: the delay at which each arm plays under a plan, or 0 where it rests."""

    def one_round(delays: Array, round: Array) -> tuple[Array, Array]:
        observation = Observation(round, jnp.ones(len(delays), bool), delays)
        action = play(plan, observation, budget, draws.fold(key, round)).action
        return advance(plan.priority.shape[1], delays, action), delays * action

    return jax.lax.scan(one_round, delays, jnp.arange(rounds))[1]


def earnings(payoffs: Array, played: Array) -> Array:
    """[round, arm], for what `follow` returns."""
    return jnp.where(played > 0, payoffs[jnp.arange(len(payoffs)), played - 1], 0)


def better_plan(payoffs: Array, budget: Any, key: Array, delays: Array, rounds: int) -> Plan:
    """Whichever of `index` and `interleave` earns more, so that the guarantee still holds."""
    plans = jax.tree.map(
        lambda *both: jnp.stack(both), index(payoffs, budget, key), interleave(payoffs, budget, key)
    )
    earned = jax.vmap(
        lambda plan: earnings(payoffs, follow(plan, budget, delays, rounds, key)).sum()
    )
    winner = earned(plans).argmax()
    return jax.tree.map(lambda both: both[winner], plans)
