"""Top-k choice, ties, floors and the schedule of refreshes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import within_error

from bayesbandit.core import draws
from bayesbandit.decisions.choice import best_of_each, top_k
from bayesbandit.decisions.propensity import Floor
from bayesbandit.decisions.refresh import due

pytestmark = pytest.mark.usefixtures("x64")


def keys(count):
    return jax.vmap(draws.fold, (None, 0))(draws.root(0), jnp.arange(count))


@pytest.mark.parametrize("arms", [5, 70])
@pytest.mark.parametrize("budget", [1, 3, 100])
def test_top_k_matches_sorting(arms, budget):
    rng = np.random.default_rng(arms)
    scores, allowed = (
        rng.normal(size=arms) * 10.0 ** rng.integers(-9, 9, arms),
        rng.random(arms) < 0.8,
    )
    expected = [arm for arm in np.argsort(-scores) if allowed[arm]][:budget]
    action, [chances] = top_k(scores, allowed, budget, draws.root(0))
    assert set(np.flatnonzero(action)) == set(expected)
    assert (chances == action).all()


@pytest.mark.parametrize("arms", [4, 20])
def test_ties_are_broken_evenly(arms):
    scores, allowed = jnp.full(arms, 0.3).at[0].set(0.1 + 0.2), jnp.ones(arms, bool)
    chosen, chances = jax.vmap(lambda key: top_k(scores, allowed, 2, key))(keys(40_000))
    cell = jax.vmap(lambda key: best_of_each(scores[None], key)[0])(keys(40_000))
    only, shares = jax.vmap(lambda key: top_k(scores, allowed, 1, key))(keys(40_000))
    first = np.eye(arms)[cell]
    np.testing.assert_allclose(chances, 2 / arms)
    np.testing.assert_allclose(shares, 1 / arms)
    assert (chosen.sum(1) == 2).all()
    # Five errors, as up to 59 shares each have their chance to miss.
    assert within_error(chosen, 2 / arms, errors=5)
    assert within_error(chosen[:, :-1] & chosen[:, 1:], 2 / arms / (arms - 1), errors=5)
    assert within_error(first, 1 / arms, errors=5)
    assert within_error(only, 1 / arms, errors=5)


@pytest.mark.parametrize(
    ("slots", "wanted", "chance"),
    [(1, 1, 0.1), (3, 3, 0.2), (3, 1, 0.35), (7, 7, 0.1), (3, 0, 0.2)],
)
def test_a_floor_states_the_chances_that_it_gives(slots, wanted, chance):
    """The learner wants so many of eight options, and its last place is a tie."""
    scores, options = jnp.array([9, 8, 8, 8, 5, 4, 3, 3, 2.0]), jnp.arange(9) != 4
    floor = Floor(chance, options[None], slots)

    def one(key):
        picked = top_k(scores, options, wanted, key)
        return floor.action(picked, draws.fold(key, 0)), floor.chances(picked)[0]

    actions, [stated, *_] = jax.device_get(jax.jit(jax.vmap(one))(keys(2_000)))
    assert within_error(actions, stated, errors=5)
    assert (np.minimum(stated, 1 - stated)[options] > chance - 1e-9).all()
    assert stated[4] == 0
    assert wanted <= actions.sum(1).min() <= actions.sum(1).max() <= slots


def test_the_automatic_refresh_slows_down():
    rounds = np.flatnonzero(due(jnp.arange(64), None, pace=4, longest=8))
    assert rounds.tolist() == [*range(8), 8, 10, 12, 14, 16, 20, 24, 28, 32, 40, 48, 56]
