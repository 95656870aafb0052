"""The policy that the regret theorems of Wang et al. are about, for arms with two states.

It acts on every arm whose optimistic index reaches a charge, however many those are. A learner
must keep to the budget in each round, so this is no learner, and it has its own simulation.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from bayesbandit.core import draws, limits
from bayesbandit.core.errors import (
    InputError,
    check_array,
    check_choice,
    check_number,
    check_seed,
    check_whole,
)
from bayesbandit.core.precision import float64
from bayesbandit.decisions import settings
from bayesbandit.decisions.tally import pick
from bayesbandit.restless.learners import confidence
from bayesbandit.restless.planning.indices import two_states
from bayesbandit.transitions.matrices import check_transitions, refuse_improper

_ROUNDING = 1e-9  # an index may equal the charge, and a sum of shares the budget


class ThresholdRun(NamedTuple):
    """This is the result of `threshold_policy`."""

    regret: np.ndarray  # [episode]; the Lagrangian regret of each episode alone
    charge: np.ndarray  # [episode]; the λ that the policy used
    acting: np.ndarray  # [episode, arm, state]; where the policy acts
    counts: np.ndarray  # [arm, state, action, next_state]; all the moves that were seen


class Arms(NamedTuple):
    """A true or an optimistic model of the arms."""

    transitions: Array  # [arm, state, action, next_state]
    rewards: Array  # [state]
    start: Array  # [arm]
    discount: float

    def indices(self) -> Array:
        return two_states(self.transitions, self.rewards, self.rewards, self.discount)

    def reaching(self, charge: Array) -> Array:
        """Give the threshold policy [arm, state] of Definition 3.2, which acts at a tie."""
        return self.indices() >= charge - _ROUNDING * jnp.ptp(self.rewards)

    def exceeding(self, charge: Array) -> Array:
        """Give the threshold policy that rests at a tie."""
        return self.indices() > charge + _ROUNDING * jnp.ptp(self.rewards)

    def total(self, acting: Array, paid: Array) -> Array:
        """Give each arm's discounted total, for ever, of what its states are `paid`."""
        to_good = jnp.where(acting, self.transitions[..., 1, 1], self.transitions[..., 0, 1])
        persistence = to_good[:, 1] - to_good[:, 0]
        # The chance x of state 1 follows x' = p(0) + persistence·x, whose discounted sum is this.
        rounds = 1 / (1 - self.discount)
        inflow = self.discount * rounds * to_good[:, 0]
        good = (self.start + inflow) / (1 - self.discount * persistence)
        return (rounds - good) * paid[:, 0] + good * paid[:, 1]

    def work(self, acting: Array) -> Array:
        """Give each arm's discounted share of rounds in which it is acted on."""
        return (1 - self.discount) * self.total(acting, 1.0 * acting)

    def lagrangian(self, acting: Array, charge: Array) -> Array:
        """Give U of equation (2), less the constant λK/(1 − γ), which cancels in a regret."""
        return self.total(acting, self.rewards - charge * acting).sum()


def optimal_charge(arms: Arms, budget: int) -> Array:
    """Give the highest λ ≥ 0 that minimises the Lagrangian's optimum.

    That optimum is convex in λ, and falls while the states whose indices reach λ overspend.
    """
    indices = arms.indices()
    higher = jnp.arange(2) == indices.argmax(1, keepdims=True)
    share = arms.work(higher)[:, None]
    added_work = jnp.where(higher, share, 1 - share).ravel()  # as the charge falls past each index
    order = jnp.argsort(-indices.ravel())
    spent = jnp.cumsum(added_work[order]) >= budget - _ROUNDING
    return jnp.maximum(indices.ravel()[order[spent.argmax()]], 0)


def optimistic_arms(truth: Arms, counts: Array, episode: Array, radius: tuple) -> Arms:
    """Take the transitions that solve P_V, which with two states are the same at any λ."""
    ball = confidence.confidence_ball(counts, episode, *radius)
    return truth._replace(transitions=confidence.extreme_rows(ball, truth.rewards))


def chance_at_the_tie(arms: Arms, charge: Array, budget: int) -> Array:
    """Give the chance of acting where the index equals λ that spends the budget on average."""
    least, most = arms.work(arms.exceeding(charge)).sum(), arms.work(arms.reaching(charge)).sum()
    return jnp.clip((budget - least) / jnp.maximum(most - least, _ROUNDING), 0, 1)


def _observe(truth: Arms, acting: Array, rounds: int, key: Array) -> Array:
    """Count the moves [arm, state, action, next_state] of one episode."""
    to_good = jnp.where(acting, truth.transitions[..., 1, 1], truth.transitions[..., 0, 1])

    def move(state: Array, chance: Array) -> tuple[Array, Array]:
        reached = (chance < pick(to_good, state)).astype(int)
        return reached, 4 * state + 2 * pick(acting.astype(int), state) + reached

    cells = jax.lax.scan(move, truth.start, draws.uniform(key, (rounds, len(acting))))[1]
    return (cells[..., None] == jnp.arange(8)).sum(0).reshape(-1, 2, 2, 2)


@functools.partial(jax.jit, static_argnames=("episodes", "rounds", "randomise"))
def _run(
    truth: Arms,
    budget: int,
    given: float | None,
    radius: tuple[float, float],
    key: Array,
    episodes: int,
    rounds: int,
    randomise: bool,
) -> tuple[Array, ...]:
    true_charge = optimal_charge(truth, budget) if given is None else jnp.asarray(given)
    best = truth.lagrangian(truth.reaching(true_charge), true_charge)

    def play(counts: Array, episode: Array) -> tuple[Array, tuple]:
        coin, moves = (draws.fold(draws.fold(key, episode), use) for use in range(2))
        hoped = optimistic_arms(truth, counts, episode, radius)
        charge = optimal_charge(hoped, budget) if given is None else true_charge
        acting = hoped.reaching(charge)
        if randomise:
            at_the_tie = draws.uniform(coin) < chance_at_the_tie(hoped, charge, budget)
            acting = jnp.where(at_the_tie, acting, hoped.exceeding(charge))
        regret = best - truth.lagrangian(acting, true_charge)
        return counts + _observe(truth, acting, rounds, moves), (regret, charge, acting)

    nothing = jnp.zeros_like(truth.transitions)
    counts, by_episode = jax.lax.scan(play, nothing, jnp.arange(1, episodes + 1))
    return *by_episode, counts


@float64
def threshold_policy(
    transitions: ArrayLike,
    rewards: ArrayLike,
    *,
    start: ArrayLike,
    episodes: int,
    budget: int | None = None,
    charge: float | None = None,
    ties: str = "act",
    episode: int = 20,
    discount: float = 0.9,
    exploration: float = 1.0,
    delta: float = 0.001,
    seed: int = 0,
) -> ThresholdRun:
    """Simulate UCWhittle's threshold policy, and give its Lagrangian regret in each episode.

    An episode's regret is U(π*) − U(π), as in Definitions 4.1 and 4.2 of Wang et al. U is the
    expected discounted reward less charges, for ever, and is computed exactly.

    Parameters
    ----------
    transitions
        The true chances, as [arm, state, action, next_state], with two states.
    rewards
        The reward [state] that is paid on each arm's current state.
    start
        The state [arm] in which each arm begins every episode.
    episodes
        The number of episodes, T.
    budget
        The number of actions K that a round should have on average. Each episode's charge is then
        the saddle point of Theorem 6.6, and regret is measured at the true optimal charge.
    charge
        A fixed charge λ, as in Theorem 6.5. Give this or `budget`.
    ties
        What to do where an index equals the charge: "act", as in the paper, or "randomise" once an
        episode, so that the optimistic model spends exactly the `budget` on average.
    episode
        The number of rounds H that are seen in each episode.
    discount
        The worth of the next round against this one, γ.
    exploration
        A multiplier on the paper's confidence radius.
    delta
        The δ of that radius.
    seed
        The seed of the simulation.

    Returns
    -------
    ThresholdRun
        Each episode's `regret`, `charge` and policy (`acting`), and the final `counts` of moves.

    Examples
    --------
    >>> from bayesbandit.restless import threshold_policy
    >>> arm = [[[0.8, 0.2], [0.3, 0.7]], [[0.4, 0.6], [0.1, 0.9]]]  # indices 0.70 and 0.33
    >>> run = threshold_policy([arm], [0, 1], start=[0], charge=0.5, episodes=2000)
    >>> run.acting.mean(0).round()
    array([[1., 0.]])
    """
    truth = _check_arms(transitions, rewards, start, settings.fraction("discount", discount))
    arms = len(truth.start)
    check_choice("rule for ties", ties, ("act", "randomise"))
    if (budget is None) == (charge is None):
        raise InputError("Give either a `budget`, from which the charge is learned, or a `charge`.")
    if budget is None and ties == "randomise":
        raise InputError('ties="randomise" needs a `budget` to spend. Give one, and no `charge`.')
    episodes, episode = check_whole("episodes", episodes, 1), check_whole("episode", episode, 1)
    limits.check_size("Arms × episodes", arms * episodes, 10**8, "Use fewer episodes.")
    limits.check_size("Arms × rounds in an episode", arms * episode, 10**7, "Shorten `episode`.")
    run = _run(
        truth,
        arms if budget is None else check_whole("budget", budget, 1, arms),
        None if charge is None else check_number("charge", charge),
        (check_number("exploration", exploration, 0), settings.fraction("delta", delta)),
        draws.root(check_seed(seed)),
        episodes,
        episode,
        ties == "randomise",
    )
    return ThresholdRun(*map(np.asarray, run))


def _check_arms(
    transitions: ArrayLike, rewards: ArrayLike, start: ArrayLike, discount: float
) -> Arms:
    chains, paid = check_transitions(transitions), check_array("rewards", rewards, ("state",))
    first = check_array("start", start, ("arm",))
    if chains.shape[-1] != 2 or len(paid) != 2:
        raise InputError(
            "The threshold policy needs two states, each with a reward: with more, an optimistic "
            "arm may not be indexable. Use the learner `ucwhittle-value` instead."
        )
    if chains.shape[:-3] != first.shape or not np.isin(first, (0, 1)).all():
        raise InputError(
            "Give transitions as [arm, state, action, next_state], and a `start` of 0 or 1 for "
            "each arm."
        )
    refuse_improper(chains)
    return Arms(jnp.asarray(chains), jnp.asarray(paid), jnp.asarray(first, int), discount)
