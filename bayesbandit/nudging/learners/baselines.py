"""The oracle, `random`, and the paper's myopic benchmarks, which compare this round alone."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from bayesbandit.core import draws
from bayesbandit.curves.learning.estimators import as_told, fixed, start_rewards
from bayesbandit.curves.learning.rewards import Evidence, Rewards
from bayesbandit.decisions.choice import either, top_k
from bayesbandit.decisions.forgetting import REMEMBERED
from bayesbandit.decisions.protocol import PLAY, RENEW, Choice, Feedback, Learner, Observation
from bayesbandit.decisions.registry import fitted
from bayesbandit.decisions.tally import pick
from bayesbandit.nudging.learners.commitment import commit, on_the_mean, send, within_limit
from bayesbandit.nudging.learners.optimistic import Weights, beyond_all, stratify
from bayesbandit.nudging.planning.cycles import cycle_values
from bayesbandit.nudging.problem import Known, age_sent


def oracle(known: Known) -> Learner:
    """Theorem 1's cyclic policy."""
    return commit(known, fixed(cycle_values(known.curves, known.costs)))


def current_plan(known: Known) -> Learner:
    """Deploy the fit's best cycle, and stop learning."""
    mean = fitted(known).mean
    return commit(known, fixed((cycle_values(mean, known.costs), mean)), 1, on_the_mean(known, 0))


def _myopic(
    known: Known, decay: str, weights: Weights, reach: Callable[[Array, tuple[int, ...]], Array]
) -> Learner:
    """`reach` gives the number of standard errors by which to move each estimate."""
    strata = stratify(known, weights) if decay == "known" else None

    def values(seen: Evidence, ages: Array, key: Array) -> tuple[Array, Array]:
        """What each type's live nudge would pay, and what a new one would before cost."""
        tally = seen.tally

        def moved(mean: Array, count: Array, key: Array) -> Array:
            error = seen.noise / jnp.sqrt(jnp.maximum(count, 1e-9))
            untried = beyond_all(known, seen)
            return jnp.where(count >= REMEMBERED, mean + error * reach(key, mean.shape), untried)

        if strata is not None:
            height = moved(strata.height(tally), tally.count.sum(1), key)
            return height * pick(known.kernels, ages), height
        live = moved(pick(tally.mean, ages), pick(tally.count, ages), draws.fold(key, 0))
        return live, moved(tally.mean[:, 0], tally.count[:, 0], key)

    def act(rewards: Rewards, observation: Observation, key: Array) -> Choice:
        round, available, ages = observation
        live, new = values(as_told(known, rewards), ages, key)
        new -= known.costs
        leader = top_k(live, available & (ages < known.max_life), 1, draws.fold(key, 1))
        opening = (round < 2 * known.arms) & (known.pilot is None)
        turn = -((jnp.arange(known.arms) - round) % known.arms)
        fresh = top_k(jnp.where(opening, turn, new), available, 1, draws.fold(key, 2))
        keeps = ~opening & (live > new)
        picked = either((leader.action * keeps).any(), send(PLAY, *leader), send(RENEW, *fresh))
        kept = leader.chances * keeps
        chances = jnp.vstack([kept, (1 - kept.sum()).clip(0) * fresh.chances])
        return Choice(rewards, picked._replace(chances=chances))

    def update(
        state: Rewards, observation: Observation, action: Array, feedback: Feedback
    ) -> Rewards:
        return state.add(feedback.seen, age_sent(observation.state, action), feedback.reward)

    return Learner(
        lambda key: start_rewards(known, known.max_life), within_limit(known, act), update
    )


def myopic_ucb(
    known: Known, *, decay: str = "unknown", exploration: float = 1.0, weights: Weights = "age-0"
) -> Learner:
    """Algorithm 5. With the decay unknown, the same rule on the mean of each type and age."""
    reach = 2 * exploration * jnp.sqrt(jnp.log(known.rounds))
    return _myopic(known, decay, weights, lambda key, shape: reach)


def myopic_thompson(known: Known, *, decay: str = "unknown", weights: Weights = "age-0") -> Learner:
    """Algorithm 6, comparing θ·g(age) with θ − c as Algorithm 5 does."""
    return _myopic(known, decay, weights, draws.normal)


def random(known: Known) -> Learner:
    """A type and a cycle length drawn uniformly, again and again."""
    ties = jnp.zeros((known.arms, known.max_life))
    return commit(known, fixed(ties))
