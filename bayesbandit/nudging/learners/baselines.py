"""The oracle, the fit's plan, `random`, and the paper's benchmarks that look at one round alone."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from bayesbandit.core import draws
from bayesbandit.curves.learning.estimators import fitted_mean, plug_in, start_rewards
from bayesbandit.curves.learning.rewards import Evidence, Rewards
from bayesbandit.decisions.choice import either, top_k
from bayesbandit.decisions.estimator import fixed
from bayesbandit.decisions.forgetting import REMEMBERED
from bayesbandit.decisions.protocol import PLAY, RENEW, Choice, Feedback, Learner, Observation
from bayesbandit.decisions.tally import pick
from bayesbandit.nudging.learners.commitment import (
    WithMean,
    commit,
    commit_by_the_mean,
    rewards_of,
    send,
    within_limit,
)
from bayesbandit.nudging.learners.optimistic import Weights, beyond_all, stratify
from bayesbandit.nudging.planning.cycles import cycle_values
from bayesbandit.nudging.problem import Known, is_idle

Deviations = Callable[[Array, tuple[int, ...]], Array]  # key, shape -> standard errors to add


def oracle(known: Known) -> Learner:
    """Follow the cyclic policy of Theorem 1."""
    return commit(known, fixed(cycle_values(known.curves, known.costs)))


def current_plan(known: Known) -> Learner:
    """Deploy the fit's best cycle, and stop learning."""
    mean = fitted_mean(known)
    plan = WithMean(cycle_values(mean, known.costs), mean, finishes_cycles=False)
    return commit_by_the_mean(known, fixed(plan), refresh=1, margin=0)


def random(known: Known) -> Learner:
    """Draw a type and a cycle length uniformly, again and again."""
    return commit(known, fixed(jnp.zeros((known.arms, known.max_life))))


def _myopic(known: Known, decay: str, weights: Weights, deviations: Deviations) -> Learner:
    strata = stratify(known, weights) if decay == "known" else None

    def payoffs(evidence: Evidence, ages: Array, key: Array) -> tuple[Array, Array]:
        """Give what each type's live nudge would pay, and what a new one would before cost."""
        tally = evidence.tally

        def perturbed(mean: Array, count: Array, key: Array) -> Array:
            error = evidence.noise / jnp.sqrt(jnp.maximum(count, 1e-9))
            moved = mean + error * deviations(key, mean.shape)
            return jnp.where(count >= REMEMBERED, moved, beyond_all(known, evidence))

        if strata is not None:
            height = perturbed(strata.height(tally), tally.count.sum(1), key)
            return height * pick(known.kernels, ages), height
        live = perturbed(pick(tally.mean, ages), pick(tally.count, ages), draws.fold(key, 0))
        return live, perturbed(tally.mean[:, 0], tally.count[:, 0], key)

    def act(rewards: Rewards, observation: Observation, key: Array) -> Choice:
        round, available, ages = observation
        live, new = payoffs(plug_in(known, rewards), ages, key)
        new = jnp.where(is_idle(known), 0, new - known.costs)
        opening = (round < 2 * known.arms) & (known.pilot is None)  # in which the types take turns
        turn = -((jnp.arange(known.arms) - round) % known.arms)
        best_live = top_k(live, available & (ages < known.max_life), 1, draws.fold(key, 1))
        best_new = top_k(jnp.where(opening, turn, new), available, 1, draws.fold(key, 2))
        keeps = ~opening & (live > new)
        picked = either(
            (best_live.action * keeps).any(), send(PLAY, *best_live), send(RENEW, *best_new)
        )
        kept = best_live.chances * keeps
        chances = jnp.vstack([kept, (1 - kept.sum()).clip(0) * best_new.chances])
        return Choice(rewards, picked._replace(chances=chances))

    def update(
        rewards: Rewards, observation: Observation, action: Array, feedback: Feedback
    ) -> Rewards:
        return rewards + rewards_of(known, observation, action, feedback)

    return Learner(lambda key: start_rewards(known), within_limit(known, act), update)


def myopic_ucb(
    known: Known, *, decay: str = "unknown", exploration: float = 1.0, weights: Weights = "age-0"
) -> Learner:
    """Run Algorithm 5 or, with the decay unknown, its rule on the mean of each type and age."""
    radius = 2 * exploration * jnp.sqrt(jnp.log(known.rounds))
    return _myopic(known, decay, weights, lambda key, shape: radius)


def myopic_thompson(known: Known, *, decay: str = "unknown", weights: Weights = "age-0") -> Learner:
    """Run Algorithm 6, comparing θ·g(age) with θ − c as Algorithm 5 does."""
    return _myopic(known, decay, weights, draws.normal)
