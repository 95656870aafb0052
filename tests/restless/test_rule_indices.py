"""Indices with a cooldown or a horizon, against dynamic programming on the enlarged arm."""

import jax
import numpy as np
import pytest

from bayesbandit import InputError
from bayesbandit.restless import whittle_index
from bayesbandit.restless.planning import indices
from bayesbandit.restless.planning.cooldown import read_cooldown


def enlarged(arm, cooldown):
    """[action, place, place], where a place is a state and the rounds of rest that are owed."""
    clocks = 2 if cooldown == "once" else cooldown + 1
    ticks = np.eye(clocks)[[0, 1] if cooldown == "once" else [0, *range(clocks - 1)]]
    return np.kron(ticks, arm[:, 0]), np.kron(np.eye(clocks)[[-1] * clocks], arm[:, 1]), clocks


def advantages(arm, passive, active, discount, cooldown, horizon, charges):
    """[rounds left - 1, charge, state]. Without a horizon, one row, by policy iteration."""
    (rest, call, clocks), states = enlarged(arm, cooldown), len(arm)
    resting, free = np.tile(passive, clocks), np.arange(clocks * states) < states
    calling, value = np.tile(active, clocks) - charges[:, None], np.zeros((len(charges), len(free)))
    found = []
    for _ in range(horizon or 12):
        wait, act = resting + discount * value @ rest.T, calling + discount * value @ call.T
        found.append((act - wait)[:, :states])
        acting = free & (act > wait)
        value = np.where(acting, act, wait)
        if horizon is None:
            system = np.eye(len(free)) - discount * np.where(acting[..., None], call, rest)
            value = np.linalg.solve(system, np.where(acting, calling, resting)[..., None])[..., 0]
    return np.array(found if horizon else found[-1:])


def brute_force(*case):
    """The highest charge at which calling is best, and whether a state ever came back."""
    grid = np.sinh(np.linspace(-6, 6, 1_501)) / 4
    calls = advantages(*case, grid) > 1e-12
    top = len(grid) - 1 - calls[-1, ::-1].argmax(0)
    low, high = grid[top], grid[(top + 1).clip(max=len(grid) - 1)]
    for _ in range(40):
        middle = (low + high) / 2
        above = advantages(*case, middle)[-1].diagonal() > 0
        low, high = np.where(above, middle, low), np.where(above, high, middle)
    return low, bool((calls[:, 1:] > calls[:, :-1]).any())


@pytest.mark.parametrize("states", [2, 3])
@pytest.mark.parametrize(
    ("cooldown", "horizon"), [(2, None), ("once", None), (0, 9), (3, 12), ("once", 6)]
)
def test_indices_equal_brute_force(states, cooldown, horizon):
    rng = np.random.default_rng([states, horizon or 0])
    arms, paid = rng.dirichlet(np.ones(states), (8, states, 2)), rng.random((2, 8, states))
    found = whittle_index(arms, paid[0], 0.9, paid[1], cooldown, horizon)
    for at, arm in enumerate(arms):
        expected, came_back = brute_force(arm, *paid[:, at], 0.9, cooldown, horizon)
        np.testing.assert_allclose(found.indices[at], expected, rtol=0, atol=1e-8)
        assert not (came_back and found.indexable[at])


@pytest.mark.parametrize(("cooldown", "horizon"), [(2, None), (0, 9), (3, 12)])
def test_arms_that_are_not_indexable_are_flagged(cooldown, horizon):
    rng = np.random.default_rng(0)
    arms, paid = rng.dirichlet(np.full(3, 0.15), (1_500, 3, 2)), rng.random((1_500, 3))
    found = whittle_index(arms, paid, 0.99, None, cooldown, horizon)

    def came_back(chosen):
        cases = [(arms[i], paid[i], paid[i], 0.99, cooldown, horizon) for i in chosen[:12]]
        return np.array([brute_force(*case)[1] for case in cases])

    # The grid of charges misses a state that comes back only briefly.
    assert came_back(np.flatnonzero(~found.indexable)).mean() > 0.3
    assert not came_back(np.flatnonzero(found.indexable)).any()


def test_average_reward_is_the_limit_of_discounting():
    arms = np.random.default_rng(0).dirichlet(np.ones(3), (8, 3, 2))
    near, limit = (whittle_index(arms, [0, 1, 3], each, cooldown=2) for each in (1 - 1e-8, 1))
    np.testing.assert_allclose(near.indices, limit.indices, atol=1e-6)
    assert whittle_index(arms, [0, 1, 3], 1, cooldown="once").multichain.all()


@pytest.mark.parametrize("cooldown", [0, 3, "once"])
def test_learners_rank_by_the_same_indices(x64, cooldown):
    rng, rewards = np.random.default_rng(0), np.array([0.0, 1.0])
    arms, left = rng.dirichlet(np.ones(2), (8, 2, 2)), np.array([1, 2, 3, 5, 8, 12, 16, 10**6])
    exact = whittle_index(arms[:7], rewards, 0.9, None, cooldown, left[:7])
    unending = whittle_index(arms[7], rewards, cooldown=cooldown).indices
    rank = jax.jit(indices.indices_until, static_argnums=4)
    found = np.asarray(rank(arms, rewards, 0.9, left, read_cooldown(cooldown)))
    assert exact.indexable.sum() > 3
    np.testing.assert_allclose(
        found[:7][exact.indexable], exact.indices[exact.indexable], atol=1e-9
    )
    np.testing.assert_allclose(found[7], unending, atol=1e-9)


@pytest.mark.parametrize(
    "given",
    [
        {"cooldown": -1},
        {"cooldown": "twice"},
        {"horizon": 0},
        {"horizon": 2.5},
        {"horizon": [1] * 3},
    ],
)
def test_bad_rules_are_refused(given):
    with pytest.raises(InputError, match=next(iter(given))):
        whittle_index(np.full((2, 2, 2, 2), 0.5), [0, 1], **given)
