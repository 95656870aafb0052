"""The regret theorems of Wang et al., tested on the threshold policy that they are about."""

import itertools
from typing import Any

import numpy as np
from scipy.optimize import brentq

from bayesbandit.restless.generators import GENERATORS
from bayesbandit.restless.threshold import threshold_policy
from studies.evidence import Figure, exact
from studies.yardstick import Check, Claim, claims_table

ARMS, BUDGET, EPISODE, DISCOUNT, REPLICATES = 8, 3, 20, 0.9, 30  # as in the paper's Figure 1
EARLY, LATE = 10_000, 100_000  # episodes
CHARGE = 0.2  # Theorem 6.5 is about any charge

Problem = tuple[np.ndarray, np.ndarray]  # the transitions, and each arm's first state


def wide_margin(replicate: int) -> Problem:
    rng = np.random.default_rng([0, replicate])
    return GENERATORS["wide-margin"](ARMS, 2, rng).transitions, rng.integers(2, size=ARMS)


def counterexample() -> Problem:
    """Give three arms on which Theorem 6.6 fails, with a budget of 1.

    Acting on the first two in state 0 more than spends the budget, so the third should always rest.
    But one of those two does not spend it, even with the third's state 0, so their optimistic
    indices set the charge. They act at that tie and seldom rest, and only resting would raise those
    indices. The charge stays too low, and the third arm is acted on in state 0 for ever.
    """
    needy, steady = [[0.1, 0.4], [0.45, 0.46]], [[0.5, 0.7], [0.8, 0.81]]
    to_good = np.array([needy, needy, steady])  # [arm, state, action]
    return np.stack([1 - to_good, to_good], -1), np.zeros(3, int)


def ergodicity(transitions: np.ndarray, start: np.ndarray) -> float:
    """Give the ε of Assumption E.1: the least chance of any state from round H on.

    With two states a chance nears its limit from one side or from each in turn, so its extremes are
    among the first two and that limit.
    """
    chances = []
    for policy in itertools.product(range(2), repeat=2):
        chain = transitions[:, range(2), policy]
        for steps in (EPISODE, EPISODE + 1, 2**20):
            chances.append(np.linalg.matrix_power(chain, steps)[range(len(start)), start])
    return float(np.min(chances))


def trivial_bound(arms: int, episodes: float) -> float:
    """Give the paper's bound for a policy that learns nothing: N·R_max/(1 − γ) in each episode."""
    return arms * episodes / (1 - DISCOUNT)


def proved_bound(problem: Problem, episodes: float) -> float:
    """Give the sum of (23) and (31), with |S| = |A| = 2 and R_max = 1."""
    arms = len(problem[1])
    unseen_rounds = 1 + DISCOUNT**EPISODE / (ergodicity(*problem) * (1 - DISCOUNT))
    radius = np.sqrt(4 * np.log(4 * arms * episodes))
    visits = (np.sqrt(EPISODE + 1) + 1) * np.sqrt(4 * episodes * EPISODE)
    within_the_set = 2 * arms * unseen_rounds * radius * visits / (1 - DISCOUNT)
    return float(trivial_bound(arms, np.sqrt(episodes)) + within_the_set)


def vacuous_until(problem: Problem) -> float:
    """Give the number of episodes at which the proved bound falls below the trivial one."""

    def excess(power: float) -> float:
        return proved_bound(problem, 10**power) / trivial_bound(len(problem[1]), 10**power) - 1

    return 10 ** brentq(excess, 0, 40)


def regrets(problems: list[Problem], **rule: Any) -> np.ndarray:
    """Give the cumulative regret [replicate, episode]."""
    shared = {"episodes": LATE, "episode": EPISODE, "discount": DISCOUNT} | rule
    return np.array(
        [
            threshold_policy(transitions, [0, 1], start=start, seed=seed, **shared).regret.cumsum()
            for seed, (transitions, start) in enumerate(problems)
        ]
    )


def _growth(regret: np.ndarray, case: str) -> Check:
    rate = np.sqrt(LATE * np.log(LATE) / (EARLY * np.log(EARLY)))
    growth = Figure(regret[:, LATE - 1]).over(Figure(regret[:, EARLY - 1]))
    return Check(f"Regret after {LATE:,} episodes ÷ after {EARLY:,}, {case}", growth, "≤", rate)


def _within_bound(problems: list[Problem], regret: np.ndarray) -> Check:
    shares = [
        path[episodes - 1] / proved_bound(problem, episodes)
        for problem, path in zip(problems, regret, strict=True)
        for episodes in np.geomspace(1, LATE, 21).round().astype(int)
    ]
    return Check("Regret ÷ the proof's bound, at its highest", exact(max(shares)), "≤", 1)


def claims() -> list[Claim]:
    wide = [wide_margin(replicate) for replicate in range(REPLICATES)]
    hard = [counterexample()] * REPLICATES
    fixed, saddle = regrets(wide, charge=CHARGE), regrets(wide, budget=BUDGET)
    vacuous = exact(min(map(vacuous_until, wide)))
    return [
        Claim(
            "At a given charge, regret grows at most as √(T log T) (Theorem 6.5)",
            [
                _growth(fixed, f"wide margin, charge {CHARGE}"),
                _within_bound(wide, fixed),
                Check("Episodes until that bound beats the trivial one, at the least", vacuous, ""),
            ],
        ),
        Claim(
            "With a learned charge it does so on the wide margin",
            [_growth(saddle, "wide margin"), _within_bound(wide, saddle)],
        ),
        Claim(
            "With a learned charge it does so on every problem (Theorem 6.6)",
            [_growth(regrets(hard, budget=1), "our three arms")],
        ),
        Claim(
            "It does so if ties are randomised (our repair)",
            [
                _growth(regrets(hard, budget=1, ties="randomise"), "our three arms"),
                _growth(regrets(wide, budget=BUDGET, ties="randomise"), "wide margin"),
            ],
        ),
    ]


if __name__ == "__main__":
    print(claims_table(claims()))
