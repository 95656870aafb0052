"""A simulated log in which each round calls some people at random."""

import numpy as np


def call_at_random(
    transitions: np.ndarray, start: np.ndarray, rounds: int, budget: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Give the states [round + 1, arm], from `start` on, and the actions [round, arm]."""
    arms, edges = np.arange(len(start)), transitions.cumsum(-1)[..., :-1]
    states, actions = np.tile(start, (rounds + 1, 1)), np.zeros((rounds, len(arms)), int)
    for round in range(rounds):
        actions[round] = rng.permutation(arms) < budget
        luck = rng.random((len(arms), 1))
        states[round + 1] = (edges[arms, states[round], actions[round]] < luck).sum(1)
    return states, actions
