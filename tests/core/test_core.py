import errno
import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from support import within_error

from bayesbandit import InputError
from bayesbandit.core import compiling, draws, files, linalg
from bayesbandit.decisions.choice import best, top_k
from bayesbandit.decisions.propensity import Floor
from bayesbandit.decisions.refresh import due

pytestmark = pytest.mark.usefixtures("x64")


def keys(count):
    return jax.vmap(draws.fold, (None, 0))(draws.root(0), jnp.arange(count))


@pytest.mark.parametrize(("draw", "law"), [(draws.uniform, "uniform"), (draws.normal, "norm")])
def test_draws_follow_their_law_within_and_across_keys(draw, law):
    values = np.asarray(jax.vmap(lambda key: draw(key, (100,)))(keys(2000)))
    assert stats.kstest(values.ravel(), law).pvalue > 1e-4
    for one, other in ((values[1:], values[:-1]), (values[:, 1:], values[:, :-1])):
        assert abs(np.corrcoef(one.ravel(), other.ravel())[0, 1]) < 4 / np.sqrt(one.size)


@pytest.mark.parametrize("alpha", [(0.3, 0.6), (1, 1), (2.5, 40), (3000, 9000), (1, 2, 3)])
def test_dirichlet_margins_are_beta(alpha):
    values = np.asarray(draws.dirichlet(draws.root(1), jnp.tile(jnp.array(alpha), (50_000, 1))))
    assert stats.kstest(values[:, 0], stats.beta(alpha[0], sum(alpha[1:])).cdf).statistic < 0.011


def test_categorical_follows_its_weights():
    picked = draws.categorical(draws.root(2), jnp.array([1.0, 0, 3]), (20_000,))
    assert within_error(np.eye(3)[np.asarray(picked)], [0.25, 0, 0.75])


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
    cell, shares = jax.vmap(lambda key: best(scores[:, None], allowed[:, None], key))(keys(40_000))
    first = np.eye(arms)[cell]
    np.testing.assert_allclose(chances, 2 / arms)
    np.testing.assert_allclose(shares, 1 / arms)
    assert (chosen.sum(1) == 2).all()
    # Five errors, as up to 59 shares each have their chance to miss.
    assert within_error(chosen, 2 / arms, errors=5)
    assert within_error(chosen[:, :-1] & chosen[:, 1:], 2 / arms / (arms - 1), errors=5)
    assert within_error(first, 1 / arms, errors=5)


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


def test_linear_algebra_equals_numpys():
    matrix, sides = np.random.default_rng(0).normal(size=(2, 6, 6))
    matrix[0, 0] = 0  # needs a pivot
    np.testing.assert_allclose(linalg.solve(matrix, sides), np.linalg.solve(matrix, sides))
    precision = np.stack([matrix @ matrix.T, sides @ sides.T])
    root = linalg.inverse_root(precision)
    np.testing.assert_allclose(root @ root.mT, np.linalg.inv(precision), rtol=1e-6)


def test_the_automatic_refresh_slows_down():
    rounds = np.flatnonzero(due(jnp.arange(64), None, pace=4, longest=8))
    assert rounds.tolist() == [*range(8), 8, 10, 12, 14, 16, 20, 24, 28, 32, 40, 48, 56]


def test_a_full_disk_leaves_the_old_file(tmp_path, monkeypatch):
    path = tmp_path / "kept"
    path.write_text("old")

    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(InputError, match="No space left"):
        files.write_file(path, "new")
    assert [each.read_text() for each in tmp_path.iterdir()] == ["old"]


def test_bad_outputs_are_refused(tmp_path):
    log = tmp_path / "log.csv"
    log.touch()
    (tmp_path / "link").symlink_to(log)
    for outputs, message in (
        ([tmp_path / "link"], "is an input"),
        ([tmp_path / "a", tmp_path / "a"], "another output"),
        ([tmp_path], "a folder"),
        ([tmp_path / "missing" / "a"], "does not exist"),
    ):
        with pytest.raises(InputError, match=message):
            files.check_outputs(outputs, [log])


def test_loops_compile_without_ynnpack_and_under_a_jax_that_lacks_the_option(monkeypatch):
    lowered = jax.jit(lambda x: (x @ x).sum(0)).lower(np.ones((500, 500), np.float32))
    assert "ynn_fusion" not in compiling.compile_loop(lowered).as_text()
    monkeypatch.setattr(compiling, "_WITHOUT_YNNPACK", {"xla_cpu_no_such_option": ""})
    assert compiling.compile_loop(lowered)(np.ones((500, 500), np.float32))[0] == 500**2
