import itertools

import numpy as np
import pytest
from scipy.sparse.csgraph import connected_components

from bayesbandit import InputError
from bayesbandit.restless import whittle_index

ARM = np.array([[[0.8, 0.2], [0.3, 0.7]], [[0.4, 0.6], [0.1, 0.9]]])


def brute_force(transitions, passive, active, discount):
    """Indices and indexability from all 2^S policies' values, which are linear in the charge."""
    states = len(transitions)
    policies = np.array(list(itertools.product([0, 1], repeat=states)))
    inverse = np.linalg.inv(np.eye(states) - discount * transitions[np.arange(states), policies])
    worth = np.einsum("pij,pj->pi", inverse, np.where(policies, active, passive))
    work = np.einsum("pij,pj->pi", inverse, policies)
    change = discount * (transitions[:, 1] - transitions[:, 0])
    # A state's advantage can only reach 0 where it does so under some fixed policy.
    slope = 1 + work @ change.T
    roots = np.unique(
        ((active - passive + worth @ change.T) / np.where(abs(slope) > 1e-9, slope, 1)).round(11)
    )
    roots = roots[np.diff(roots, prepend=-np.inf) > 1e-9]
    charges = np.append((roots[:-1] + roots[1:]) / 2, roots[-1] + 1)[:, None]
    values = (worth[None] - charges[:, None] * work[None]).max(1)
    resting = active - passive - charges + values @ change.T <= 1e-11
    stays = np.logical_and.accumulate(resting[::-1])[::-1]
    return roots[stays.argmax(0)], bool((resting == stays).all())


def arms_of(kind, count, states, rng):
    shape = (count, states, 2, states)
    if kind == "deterministic":
        return np.eye(states)[rng.integers(states, size=shape[:-1])]
    weights = rng.random(shape)
    if kind == "sparse":
        weights *= weights >= np.sort(weights)[..., [-2]]
    return weights / weights.sum(-1, keepdims=True)


def test_the_worked_example():
    np.testing.assert_allclose(whittle_index(ARM, [0, 1]).indices, [0.703125, 0.329268], atol=1e-6)
    np.testing.assert_allclose(whittle_index(ARM, [0, 1], 1).indices, [0.833333, 0.375], atol=1e-6)


@pytest.mark.parametrize("kind", ["dense", "sparse", "deterministic"])
@pytest.mark.parametrize("states", [2, 3, 5])
@pytest.mark.parametrize("rewards", ["shared", "by action", "tied"])
@pytest.mark.parametrize("discount", [0.5, 0.9, 0.99])
def test_indices_equal_brute_force(kind, states, rewards, discount):
    rng = np.random.default_rng(states)
    transitions = arms_of(kind, 60, states, rng)
    passive = rng.integers(2, size=(60, states)) if rewards == "tied" else rng.random((60, states))
    active = passive if rewards == "shared" else rng.permuted(passive, axis=1)
    result = whittle_index(transitions, passive, discount, active)
    expected = [
        brute_force(*arm, discount) for arm in zip(transitions, passive, active, strict=True)
    ]
    np.testing.assert_allclose(result.indices, [each[0] for each in expected], atol=1e-8, rtol=0)
    assert result.indexable.tolist() == [each[1] for each in expected]


def test_non_indexable_arms_are_found_and_flagged():
    rng = np.random.default_rng(0)
    transitions, passive, active = arms_of("sparse", 4000, 4, rng), *rng.random((2, 4000, 4))
    result = whittle_index(transitions, passive, 0.99, active)
    flagged = np.flatnonzero(~result.indexable)
    assert len(flagged) > 10
    for arm in flagged[:40]:
        indices, indexable = brute_force(transitions[arm], passive[arm], active[arm], 0.99)
        assert not indexable
        np.testing.assert_allclose(result.indices[arm], indices, atol=1e-8)


def has_two_closed_classes(chain):
    count, label = connected_components(chain > 0, connection="strong")
    return sum(not chain[label == each][:, label != each].any() for each in range(count)) > 1


@pytest.mark.parametrize("kind", ["dense", "sparse", "deterministic"])
@pytest.mark.parametrize("states", [2, 4])
def test_average_reward_is_the_limit_unless_multichain(kind, states):
    rng = np.random.default_rng(1)
    transitions, rewards = arms_of(kind, 60, states, rng), rng.random((60, states))
    result = whittle_index(transitions, rewards, 1)
    policies = list(itertools.product([0, 1], repeat=states))
    split = np.array(
        [
            any(has_two_closed_classes(arm[range(states), p]) for p in policies)
            for arm in transitions
        ]
    )
    assert result.multichain.tolist() == split.tolist()
    assert np.isnan(result.indices[split]).all()
    assert not result.indexable[split].any()
    limit = whittle_index(transitions[~split], rewards[~split], 1 - 1e-9).indices
    np.testing.assert_allclose(result.indices[~split], limit, atol=1e-5, rtol=1e-5)


def test_a_large_multichain_arm_is_flagged():
    transitions = arms_of("dense", 1, 20, np.random.default_rng(0))[0]
    transitions[:, 0] = np.eye(20)
    assert whittle_index(transitions, np.arange(20), 1).multichain


def test_leading_axes_broadcast():
    transitions = arms_of("dense", 6, 3, np.random.default_rng(0)).reshape(2, 3, 3, 2, 3)
    rewards = np.array([[[0, 1, 2]], [[0, 2, 4]]])
    result = whittle_index(transitions, rewards)
    assert result.indexable.shape == (2, 3)
    np.testing.assert_allclose(
        result.indices[1, 2], 2 * whittle_index(transitions[1, 2], [0, 1, 2]).indices
    )
    assert whittle_index(np.empty((0, 3, 2, 3)), [0, 1, 2]).indices.shape == (0, 3)
    assert whittle_index([[[1], [1]]], [1], active_rewards=[3]).indices.tolist() == [2]


@pytest.mark.parametrize("row", [[0.5, 0.6], [1.5, -0.5], [np.nan, 1], [np.inf, 0]])
def test_an_improper_row_is_named(row):
    transitions = np.tile(ARM, (20_000, 1, 1, 1))
    transitions[19_000, 1, 0] = row
    with pytest.raises(InputError, match="arm 19000, state 1, action 0"):
        whittle_index(transitions, [0, 1])


@pytest.mark.parametrize(
    "arguments", [(ARM[0], [0, 1]), (ARM, [0, 1, 2]), (ARM, [0, 1], 1.5), (ARM, [0, np.nan])]
)
def test_bad_arguments_are_refused(arguments):
    with pytest.raises(InputError):
        whittle_index(*arguments)
