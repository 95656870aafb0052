"""A restless posterior as tables: indices by arm, the chance of the top K, and checks."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesbandit.inference.decisions import top_mask
from bayesbandit.inference.summaries import Interval, interval
from bayesbandit.restless.fitting.log import RestlessLog
from bayesbandit.restless.fitting.posterior import ArmPosterior
from bayesbandit.restless.planning.indices import increments

_CHECKED_ARMS, _CHECKED_DRAWS, _CHECKED_CELLS = 2_000, 200, 12


class ByArm(NamedTuple):
    indices: Interval  # [arm, state]
    indexable: np.ndarray  # [arm]
    # [arm, state]: the share of a newcomer's variance that the arm's own data leave, over both
    # actions. For a lone Dirichlet that is about the prior's weight in the estimate.
    borrowed: np.ndarray


def arm_indices(posterior: ArmPosterior, arms: np.ndarray, seed: int) -> ByArm:
    def work(part: np.ndarray, transitions: np.ndarray) -> tuple[np.ndarray, ...]:
        values, indexable = posterior.indices(transitions)
        left = transitions.var(0).sum(-1) / (posterior.prior_variance(part) + 1e-300)
        return *interval(values), indexable.mean(0), left.mean(-1).clip(0, 1)

    parts = zip(*posterior.by_arms(arms, seed, work), strict=True)
    *index, indexable, borrowed = map(np.concatenate, parts)
    return ByArm(Interval(*index), indexable, borrowed)


class Competition(NamedTuple):
    prob_top: np.ndarray  # [arm, state], with all other arms in their current states
    gain: Interval  # of the list over a random one, in the next round's reward
    lasting_gain: Interval  # the same in Whittle indices, which count later rounds too


def compete(
    posterior: ArmPosterior, current: np.ndarray, listed: np.ndarray, budget: int, seed: int
) -> Competition:
    arms, present = np.arange(posterior.arms), current >= 0
    weight = listed - present * listed.sum() / present.sum()
    top = np.zeros(posterior.counts.shape[:2])

    def work(transitions: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
        values = posterior.indices(transitions)[0]
        values += 1e-12 * np.abs(values).max() * rng.random((*values.shape[:2], 1)) + 1e-300  # ties
        now = values[:, arms, current]
        rivals = np.pad(np.where(present, now, -np.inf), ((0, 0), (1, 0)), constant_values=-np.inf)
        at = max(len(arms) + 1 - budget, 1)
        edge = np.partition(rivals, [at - 1, at], axis=1)[:, at - 1 : at + 1]
        first_out, last_in = edge.T[..., None]
        inside = np.atleast_2d((rivals[:, 1:] >= last_in) | (budget >= len(arms)))
        bar = np.expand_dims(np.where(inside, first_out, last_in), -1)
        gains = increments(transitions[:, arms, current], posterior.rewards)
        return (values > bar).sum(0, dtype=np.uint16), gains @ weight, now @ weight

    gains = []
    for wins, *gain in posterior.by_draws(arms, seed, work):
        top += wins
        gains.append(np.column_stack(gain))
    gain, lasting = np.vstack(gains).T
    return Competition(top / len(posterior.draws), interval(gain), interval(lasting))


def call_list(index: np.ndarray, current: np.ndarray, budget: int, seed: int) -> np.ndarray:
    """[arm]: the top mean indices in the current states."""
    now = np.where(current >= 0, index[np.arange(len(current)), current], -np.inf)
    return top_mask(now[None], budget, np.random.default_rng(seed))[0]


def population_table(log: RestlessLog, population: np.ndarray) -> pd.DataFrame:
    names = ["state", "action", "next_state"]
    cells = pd.MultiIndex.from_product([log.states, log.actions, log.states], names=names)
    return cells.to_frame(index=False).assign(
        count=log.counts.sum(0).ravel(), **interval(population).columns()
    )


def checks_table(log: RestlessLog, posterior: ArmPosterior, seed: int) -> pd.DataFrame:
    """The arms' moves, simulated again from the posterior, against those in the log."""
    rng = np.random.default_rng(seed)
    most = max(10, _CHECKED_ARMS * 4 // len(log.states) ** 2)
    arms = np.sort(rng.permutation(posterior.arms)[:most])
    draws = posterior.draws[:: max(1, len(posterior.draws) // _CHECKED_DRAWS)]
    counts = log.counts[arms]
    visits = counts.sum(-1)
    chances = posterior.transitions(draws, arms, rng).clip(0)
    simulated = rng.multinomial(visits, chances / chances.sum(-1, keepdims=True))
    rows = []
    for cell in np.sort(np.argsort(-visits.sum(0).ravel(), kind="stable")[:_CHECKED_CELLS]):
        state, action = divmod(int(cell), 2)
        seen = visits[:, state, action] > 0
        if seen.sum() < 2:
            continue
        both = np.concatenate(
            [counts[None, seen, state, action], simulated[:, seen, state, action]]
        )
        means = both @ log.rewards / visits[seen, state, action]
        where = f"from state {log.states[state]}, action {log.actions[action]}"
        for name, values in (
            ("Mean next reward", means.mean(1)),
            ("Its spread between arms", means.std(1)),
        ):
            _, lower, upper = interval(values[1:])
            rows.append((f"{name}, {where}", values[0], lower, upper))
    table = pd.DataFrame(rows, columns=["check", "observed", "lower", "upper"])
    return table.astype({"check": "str", "observed": float, "lower": float, "upper": float})
