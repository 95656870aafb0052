"""The frequentist recharging learners: the paper's explore-then-commit, a UCB, and KL-UCB."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from bayesbandit.core import draws
from bayesbandit.curves.learning.estimators import from_tally
from bayesbandit.curves.learning.kl_bounds import from_kl_bounds
from bayesbandit.curves.learning.rewards import Evidence
from bayesbandit.decisions.choice import Picked, either
from bayesbandit.decisions.protocol import Choice, Feedback, Learner, Observation
from bayesbandit.decisions.refresh import Refresh, when
from bayesbandit.decisions.settings import Settings
from bayesbandit.decisions.tally import Tally, start_tally, tally_of
from bayesbandit.recharging.learners.replanning import Payoffs, replan
from bayesbandit.recharging.planning.planners import Plan, interleave, play
from bayesbandit.recharging.problem import Known

_FIRST_EPOCH = 256


def _tightened(known: Known, evidence: Evidence, upper: Array) -> Payoffs:
    """Lower each bound to any smaller one at a longer delay, as rest never lowers a payoff."""
    tried = evidence.tally.tried
    untried = jnp.maximum(evidence.scale, jnp.where(tried, upper, 0).max())
    expected = None if known.fitted is None else known.fitted.mean
    return Payoffs(jax.lax.cummin(jnp.where(tried, upper, untried), 1, reverse=True), expected)


def ucb(
    known: Known, *, exploration: float = 1.0, planner: str = "index", refresh: Refresh = 1
) -> Learner:
    """Plan on upper bounds mean + 2σ·√(log T/(1 + n)), tightened by the curves being monotone."""
    radius = 2 * exploration * jnp.sqrt(jnp.log(known.rounds))

    def score(evidence: Evidence) -> Payoffs:
        tally = evidence.tally
        upper = tally.mean + radius * evidence.noise / jnp.sqrt(1 + tally.count)
        return _tightened(known, evidence, upper)

    return replan(known, from_tally(known, score), planner, refresh)


def kl_ucb(
    known: Known, *, exploration: float = 1.0, planner: str = "index", refresh: Refresh = 1
) -> Learner:
    """Plan as `ucb` does, on the bounds of KL-UCB (Garivier and Cappé 2011)."""
    bernoulli = known.bernoulli or known.outcome == "bernoulli"
    bounds = from_kl_bounds(known, bernoulli, exploration, functools.partial(_tightened, known))
    return replan(known, bounds, planner, refresh)


def samples_needed(known: Known, horizon: Any, exploration: Any) -> Array:
    """Give Lemma 5.2's m, with δ = 1/T and ε = (n·τmax²·ln(τmax·n·T)/(kT))^(1/3)."""
    cells = known.arms * known.max_delay * jnp.asarray(horizon, float)
    cube = known.arms * known.max_delay**2 * jnp.log(cells + 1) / (known.budget * horizon)
    samples = exploration**2 * jnp.log(2 * cells) / (2 * cube ** (2 / 3))
    return jnp.maximum(jnp.ceil(samples), 1).astype(int)


def exploration_ends(known: Known, samples: Array) -> Array:
    """Give the round at which the exploration of each delay is over."""
    delay = jnp.arange(1, known.max_delay + 1)
    groups = -(-known.arms // (known.budget * delay))
    return jnp.cumsum(groups * delay * (samples + 1))


def exploring(known: Known, samples: Array, round: Array) -> Array:
    """Mark the arms to play.

    For each delay τ, groups of k·τ arms take turns with period τ, for one pass that sets their
    delays and then `samples` passes at exactly τ.
    """
    ends = exploration_ends(known, samples)
    delay = 1 + (round >= ends).sum()
    group, time = jnp.divmod(round - jnp.where(round >= ends, ends, 0).max(), delay * (samples + 1))
    return jnp.arange(known.arms) // known.budget == group * delay + time % delay


class ExploreCommit(NamedTuple):
    tally: Tally
    plan: Plan


def explore_commit(known: Known, *, exploration: float = 1.0, horizon: str = "known") -> Learner:
    """Follow section 5. With horizon = "unknown", start over in doubling epochs, with the data."""

    def init(key: Array) -> ExploreCommit:
        tally = start_tally(known.pilot, known.arms, known.max_delay)
        ones = jnp.ones(known.arms, int)
        return ExploreCommit(tally, Plan(tally.mean, ones, 0 * ones))

    def act(state: ExploreCommit, observation: Observation, key: Array) -> Choice:
        round, length = observation.round, jnp.asarray(known.rounds)
        if horizon == "unknown":
            length = _FIRST_EPOCH << (63 - jax.lax.clz(round // _FIRST_EPOCH + 1))
            round -= length - _FIRST_EPOCH
        samples = samples_needed(known, length, exploration)
        end = exploration_ends(known, samples)[-1]
        plan = when(
            round == end, lambda: interleave(state.tally.mean, known.budget, key), state.plan
        )
        committed = play(plan, observation, known.budget, draws.fold(key, 9))
        turn = observation.available & exploring(known, samples, round)
        picked = either(round < end, Picked(turn, turn[None]), committed)
        return Choice(state._replace(plan=plan), picked)

    def update(
        state: ExploreCommit, observation: Observation, action: Array, feedback: Feedback
    ) -> ExploreCommit:
        new = tally_of(known.max_delay, feedback.seen, observation.state - 1, feedback.reward)
        return state._replace(tally=state.tally + new)

    return Learner(init, act, update)


def never_commits(known: Known, settings: Settings) -> str | None:
    def end(length: int) -> int:
        samples = samples_needed(known, length, settings.get("exploration", 1.0))
        return int(exploration_ends(known, samples)[-1])

    epochs = [(0, known.rounds)]
    if settings.get("horizon") == "unknown":
        lengths = [_FIRST_EPOCH << i for i in range(known.rounds.bit_length())]
        epochs = [(length - _FIRST_EPOCH, length) for length in lengths]
    if any(end(length) < min(length, known.rounds - start) for start, length in epochs):
        return None
    return f"explore-commit never commits: its exploration outlasts the {known.rounds:,} rounds."
