"""A fit from draws that were made elsewhere."""

import numpy as np
import pandas as pd
import pytest

import bayesbandit
from bayesbandit import Agent, InputError, next_round, report, restless

TODAY = [0, 1, 0, 1, 0, 0]


def drawn(shape=(400,)):
    """Acting helps each arm more than the one before."""
    mean = np.full((6, 2, 2), 0.3) + np.linspace(-0.1, 0.5, 6)[:, None, None] * [0, 1]
    good = np.random.default_rng(0).beta(60 * mean, 60 * (1 - mean), (*shape, 6, 2, 2))
    return np.stack([1 - good, good], -1)


def test_every_figure_is_that_of_the_draws():
    draws, arms = drawn(), np.arange(6)
    fit = restless.from_draws(draws, [0, 1], states=TODAY, budget=2)
    indices = restless.whittle_index(draws, [0, 1]).indices
    rows, adds = fit.summary, draws[..., 1, 1] - draws[..., 0, 1]
    np.testing.assert_allclose(rows["index"], indices.mean(0).ravel(), atol=1e-6)
    np.testing.assert_allclose(
        rows["index_upper"], np.quantile(indices, 0.95, 0).ravel(), atol=5e-3
    )
    np.testing.assert_allclose(rows["if_rested"], draws[..., 0, 1].mean(0).ravel(), atol=1e-6)
    np.testing.assert_allclose(rows["if_acted"], draws[..., 1, 1].mean(0).ravel(), atol=1e-6)
    np.testing.assert_allclose(rows["prob_harm"], (adds < 0).mean(0).ravel())
    ranks = (-indices[:, arms, TODAY]).argsort(1).argsort(1)
    np.testing.assert_allclose(rows.query("current")["prob_top"], (ranks < 2).mean(0))
    assert rows.query("listed")["arm"].tolist() == ["4", "5"]
    now = adds[:, arms, TODAY]
    assert fit.gain["mean"] == pytest.approx(now[:, 4:].sum(1).mean() - 2 * now.mean(), abs=1e-5)
    assert (fit.verdict, fit.warnings) == ("act", [])


def test_states_may_be_named_in_any_order_and_chains_may_come_first():
    draws = drawn((2, 200))
    plain = restless.from_draws(draws.reshape(400, 6, 2, 2, 2), [0, 1], states=TODAY, budget=2)
    today = dict(zip("abcdef", np.array(["poor", "well"])[TODAY], strict=True))
    named = restless.from_draws(
        draws[..., ::-1, :, ::-1], {"well": 1, "poor": 0}, states=today, budget=2
    )
    np.testing.assert_allclose(named.summary["index"], plain.summary["index"])
    assert named.summary.query("listed")[["arm", "state"]].values.tolist() == [
        ["e", "poor"],
        ["f", "poor"],
    ]


def test_states_that_name_the_arms_in_another_order_are_refused():
    today = pd.Series(TODAY, list("fedcba"))
    with pytest.raises(InputError, match="names the arms too"):
        restless.from_draws(drawn(), [0, 1], states=today, arms=list("abcdef"), budget=2)


def test_chains_that_disagree_give_no_verdict():
    draws = drawn((2, 200))
    draws[1, :, 4] = draws[1, :, 5]
    fit = restless.from_draws(draws, [0, 1], states=TODAY, budget=2)
    assert (fit.verdict, "not converged" in fit.reason) == ("unclear", True)


def test_rounded_rows_are_normalised_with_a_note():
    draws = np.random.default_rng(0).dirichlet(np.ones(3), (100, 4, 3, 2)).round(3)
    fit = restless.from_draws(draws, [0, 1, 2], states=[0, 1, 2, 0], budget=1)
    assert "were normalised" in fit.warnings[0]
    np.testing.assert_allclose(fit.posterior["transitions"].sum("next_state"), 1)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"transitions": drawn()[0]}, r"\[draw, arm, state, action, next_state\]"),
        ({"transitions": drawn()[:5]}, "at least 20"),
        ({"transitions": 1.2 * drawn()}, "sum to 1"),
        ({"rewards": [0, 1, 2]}, "rewards has 3"),
        ({"states": [0, 1]}, "6 arms"),
        ({"states": [0, 1, 0, 1, 0, 7]}, "7"),
        ({"arms": list("aabcde")}, "named twice"),
    ],
)
def test_bad_draws_are_refused(change, message):
    given = {"transitions": drawn(), "rewards": [0, 1], "states": TODAY, "budget": 2}
    with pytest.raises(InputError, match=message):
        restless.from_draws(**given | change)


def test_it_is_saved_reported_and_deployed_like_any_fit(tmp_path):
    restless.from_draws(drawn(), [0, 1], states=TODAY, budget=2).save(tmp_path / "fit.nc")
    fit = bayesbandit.load(tmp_path / "fit.nc")
    report.write_report(fit, tmp_path / "fit.html")
    assert "5 is in state 0" in (tmp_path / "fit.html").read_text()
    today = pd.DataFrame({"arm": ["0", "3", "1"], "state": [0, 0, 1]})
    assert next_round(fit, today, budget=1).decisions["arm"].tolist() == ["3"]
    assert set(Agent(fit, "current-plan").decide().arms) == {"4", "5"}
