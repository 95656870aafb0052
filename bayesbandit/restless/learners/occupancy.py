"""OMR, the policy of the finite-horizon occupancy LP, and its learner (Xiong et al. 2022)."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from bayesbandit.decisions.protocol import Choice, Feedback, Learner, Observation, ignore_feedback
from bayesbandit.decisions.refresh import when
from bayesbandit.restless.learners import confidence
from bayesbandit.restless.learners.ranking import act_on_top, moves, start_counts
from bayesbandit.restless.problem import Known

_SWEEPS = 120
_ENDS = 20  # a longer horizon is solved as this many rounds at each end, and one steady round


def solve_occupancy(transitions: Array, rewards: Array, budget: Any, horizon: int) -> Array:
    """Give the chance of acting [round, arm, state], with `budget` arms acted on in expectation.

    The arms start in uniform states. Each sweep of mirror ascent moves the log-odds of acting by
    its advantage, and then shifts each round's log-odds until the budget holds exactly. That shift
    is the round's multiplier.
    """
    arms, states = transitions.shape[:2]
    # Arms go last, so that the sums over states vectorise.
    passive, change = (
        each.transpose(1, 2, 0)
        for each in (transitions[:, :, 0], transitions[:, :, 1] - transitions[:, :, 0])
    )
    paid = (rewards / jnp.maximum(jnp.ptp(rewards), 1e-300))[:, None]
    target = jnp.minimum(budget, arms * (1 - 1e-9))

    def sweep(carry: tuple[Array, Array], rate: Array) -> tuple[tuple[Array, Array], None]:
        odds, charges = carry

        def backward(value: Array, now: tuple[Array, Array]) -> tuple[Array, Array]:
            advantage = (change * value).sum(1) - now[1]
            return paid + (passive * value).sum(1) + jax.nn.sigmoid(now[0]) * advantage, advantage

        def forward(occupancy: Array, proposed: Array) -> tuple[Array, tuple]:
            def newton(_: Array, shift: Array) -> Array:
                acting = jax.nn.sigmoid(proposed - shift)
                slope = (occupancy * acting * (1 - acting)).sum() + 1e-12
                return shift + jnp.clip(((occupancy * acting).sum() - target) / slope, -1, 1)

            shift = jax.lax.fori_loop(0, 4, newton, jnp.zeros(()))
            chain = passive + jax.nn.sigmoid(proposed - shift)[:, None] * change
            return (occupancy[:, None] * chain).sum(0), (proposed - shift, shift)

        _, advantage = jax.lax.scan(backward, jnp.zeros((states, arms)), carry, reverse=True)
        uniform = jnp.full((states, arms), 1 / states)
        _, (odds, shifts) = jax.lax.scan(forward, uniform, odds + rate * advantage)
        return (odds.clip(-12, 12), charges + shifts / rate), None

    start = jnp.full((horizon, states, arms), jnp.log(target / (arms - target))), jnp.zeros(horizon)
    odds = jax.lax.scan(sweep, start, jnp.geomspace(2, 20, _SWEEPS))[0][0]
    return jax.nn.sigmoid(odds).swapaxes(1, 2)


def _plan(known: Known, transitions: Array) -> Array:
    horizon = min(known.episode or known.rounds, 2 * _ENDS + 1)
    # Rounded, so that the LP's zeros and ones tie as they would in an exact solution.
    return solve_occupancy(transitions, known.rewards, known.budget, horizon).round(2)


def _chances(known: Known, plan: Array, round: Array) -> Array:
    horizon = known.episode or known.rounds
    time = round % horizon
    return plan[jnp.maximum(jnp.minimum(time, _ENDS), time - horizon + len(plan))]


def omr(known: Known) -> Learner:
    """Rank by the LP's chance of acting in this state and round."""

    def act(plan: Array, observation: Observation, key: Array) -> Choice:
        return Choice(
            plan, act_on_top(known, _chances(known, plan, observation.round), observation, key)
        )

    return Learner(lambda key: _plan(known, known.transitions), act, ignore_feedback)


class Exploring(NamedTuple):
    counts: Array  # [arm, state, action, next_state]
    plan: Array  # [arm, round, state]; all ties until the exploration ends


def rmab_ucb(known: Known, *, exploration: float = 1.0, delta: float = 0.001) -> Learner:
    """Act at random for √T·|S| rounds, then follow `omr` on the optimistic model."""
    end = round(known.rounds**0.5 * known.states)

    def plan(counts: Array) -> Array:
        ball = confidence.confidence_ball(counts, 1, exploration, delta)
        best = confidence.optimistic_value(ball, known.rewards, 0.0, known.discount)
        return _plan(known, best).swapaxes(0, 1)

    def init(key: Array) -> Exploring:
        counts = start_counts(known)
        return Exploring(counts, jnp.zeros(jax.eval_shape(plan, counts).shape))

    def act(state: Exploring, observation: Observation, key: Array) -> Choice:
        state = state._replace(
            plan=when(observation.round == end, lambda: plan(state.counts), state.plan)
        )
        scores = _chances(known, state.plan.swapaxes(0, 1), observation.round)
        return Choice(state, act_on_top(known, scores, observation, key))

    def update(
        state: Exploring, observation: Observation, action: Array, feedback: Feedback
    ) -> Exploring:
        return state._replace(counts=state.counts + moves(known, observation, action, feedback))

    return Learner(init, act, update)
