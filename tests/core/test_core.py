import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from support import within_error

from bayesbandit.core import compiling, draws, linalg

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


def test_linear_algebra_equals_numpys():
    matrix, sides = np.random.default_rng(0).normal(size=(2, 6, 6))
    matrix[0, 0] = 0  # needs a pivot
    np.testing.assert_allclose(linalg.solve(matrix, sides), np.linalg.solve(matrix, sides))
    precision = np.stack([matrix @ matrix.T, sides @ sides.T])
    root = linalg.inverse_root(precision)
    np.testing.assert_allclose(root @ root.mT, np.linalg.inv(precision), rtol=1e-6)


def test_loops_compile_without_ynnpack_and_under_a_jax_that_lacks_the_option(monkeypatch):
    lowered = jax.jit(lambda x: (x @ x).sum(0)).lower(np.ones((500, 500), np.float32))
    assert "ynn_fusion" not in compiling.compile_loop(lowered).as_text()
    monkeypatch.setattr(compiling, "_WITHOUT_YNNPACK", {"xla_cpu_no_such_option": ""})
    assert compiling.compile_loop(lowered)(np.ones((500, 500), np.float32))[0] == 500**2
