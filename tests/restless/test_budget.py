"""What each budget adds, and lists that count the cost of a call."""

import dataclasses

import numpy as np
import pytest

import bayesbandit
from bayesbandit import Agent, InputError, next_round, report, restless
from bayesbandit.decisions.choice import Quotas
from bayesbandit.restless.advice import todays_list
from bayesbandit.restless.planning.lists import call_list, cutoffs

TODAY = np.array([0, 1, 0, 1, 0, 0])


def drawn(arms=6):
    """Acting helps each arm more than the one before, and a shared term ties them together."""
    rng = np.random.default_rng(0)
    effect = np.linspace(-0.1, 0.4, arms)[:, None, None] + rng.uniform(-0.1, 0.1, (200, 1, 1, 1))
    mean = np.array([[0.3], [0.45]]) + effect * [0, 1]
    good = rng.beta(60 * mean, 60 * (1 - mean))
    return np.stack([1 - good, good], -1)


def fit_of(budget=4, **keywords):
    return restless.from_draws(drawn(), [0, 1], states=TODAY, budget=budget, **keywords)


def figures(row, name):
    return row[[name, f"{name}_lower", f"{name}_upper"]].to_numpy(float)


def summarised(draws):
    return pytest.approx([draws.mean(), *np.quantile(draws, [0.05, 0.95])], abs=1e-5)


@pytest.mark.parametrize(("cost", "room"), [(None, 2**27), (None, 0), (0.15, 2**27)])
def test_each_budget_is_a_sum_over_its_list_in_every_draw(cost, room, monkeypatch):
    monkeypatch.setattr(todays_list, "_KEPT", room)
    draws, fit = drawn(), fit_of(cost=cost)
    adds = (draws[..., 1, 1] - draws[..., 0, 1])[:, range(6), TODAY]
    index = restless.whittle_index(draws, [0, 1]).indices[:, range(6), TODAY]
    mean = index.mean(0)
    order = [arm for arm in np.argsort(-mean) if cost is None or mean[arm] >= cost]
    assert fit.by_budget["budget"].tolist() == list(range(7))
    for budget, row in fit.by_budget.iterrows():
        listed, following = order[:budget], order[budget : budget + 1]
        for name, values in (("gain", adds), ("lasting_gain", index)):
            assert figures(row, name) == summarised(values[:, listed].sum(1))
            assert figures(row, f"marginal_{name}") == summarised(values[:, following].sum(1))
        if cost:
            assert figures(row, "net_gain") == summarised((index[:, listed] - cost).sum(1))
    assert set(fit.summary.query("listed")["arm"].astype(int)) == set(order[:4])
    assert ("nobody else is worth" if cost else "One more call would") in fit.details[0]


def test_many_arms_get_a_grid_with_the_fit_s_budget():
    fit = restless.from_draws(drawn(300)[:20], [0, 1], states=[0] * 300, budget=77)
    assert {0, 1, 77, 300} <= set(fit.by_budget["budget"])
    assert len(fit.by_budget) < 80


def test_a_quota_outranks_the_cost():
    index, eligible = np.array([0.5, 0.4, 0.3, 0.1, 0.05, 0.02]), np.ones(6, bool)
    quotas = Quotas(np.array([0, 0, 1, 1, 1, 0]), np.array([0, 2]))
    for budget, expected in ((2, [2, 3]), (3, [0, 2, 3]), (6, [0, 1, 2, 3])):
        listed = call_list(index, eligible, budget, 0, quotas, 0.2)
        assert np.flatnonzero(listed).tolist() == expected
        assert (listed == (index > cutoffs(index[None], budget, quotas, 0.2)[0])).all()


def test_the_budgets_keep_the_programme_s_rules():
    log = restless.simulate(arms=12, rounds=10).log
    log["group"] = np.where(log["arm"].str[7:].astype(int) % 2, "odd", "even")
    rules = {"cooldown": 1, "quota": {"odd": 3}, "prior": "independent"}
    table = restless.fit(log, budget=4, **rules).by_budget.set_index("budget")
    assert table.index.tolist() == [0, *range(3, 10)]  # three are resting
    for budget in (3, 6):
        listed = restless.fit(log, budget=budget, **rules).summary.query("listed")
        assert table.loc[budget, "lasting_gain"] == pytest.approx(listed["index"].sum(), abs=1e-5)


def test_the_verdict_counts_the_cost():
    cheap, dear = fit_of(cost=0.15), fit_of(cost=5)
    assert cheap.verdict == "act"
    assert "cost of 0.15" in " ".join(cheap.advice)
    assert (dear.verdict, dear.summary["listed"].sum()) == ("hold", 0)
    assert "cost of 5" in dear.reason
    assert next_round(dear, seed=0).decisions.empty
    assert Agent(dear).decide().arms == ()


def test_next_and_agents_inherit_the_cost(tmp_path):
    fit_of(cost=0.15).save(tmp_path / "fit.nc")
    fit = bayesbandit.load(tmp_path / "fit.nc")
    listed = set(fit.summary.query("listed")["arm"])
    assert 0 < len(listed) < 4
    chances = next_round(fit, seed=0).candidates.set_index("arm")["propensity"]
    assert chances.to_dict() == {arm: float(arm in listed) for arm in fit.arms}
    assert len(next_round(fit, cost=0, seed=0).decisions) == 4
    Agent(fit, "current-plan").save(tmp_path / "agent.nc")
    assert set(Agent.load(tmp_path / "agent.nc").decide().arms) == listed


@pytest.mark.thorough
@pytest.mark.parametrize("rules", [{}, {"group": {"0": "a", "1": "a"}, "quota": {"a": 1}}])
def test_propensities_are_true_under_a_cost_and_a_floor(rules):
    agent = Agent(fit_of(cost=0.15), "current-plan", floor=0.2, **rules)
    for _ in range(600):
        agent.decide()
    history = agent.history()
    chance = history["propensity"].where(history["action"] == 1, 1 - history["propensity"])
    assert chance.min() >= 0.2 - 1e-6
    assert (history["action"] - chance).groupby(history["arm"]).mean().abs().max() < 0.1


def test_mistakes():
    with pytest.raises(InputError, match="0 or more"):
        fit_of(cost=-1)
    with pytest.raises(InputError, match="no index"):
        Agent("restless", "random", arms=["a", "b"], budget=1, cost=0.1).decide({"a": 0, "b": 0})
    with pytest.raises(InputError, match="same length"):
        bayesbandit.backtest("restless", restless.simulate(arms=6).log, cost=0.1)
    fit = fit_of()
    with pytest.raises(InputError, match="net_gain"):
        report.plot_budget(fit, show="net_gain")
    with pytest.raises(InputError, match="earlier release"):
        report.plot_budget(dataclasses.replace(fit, tables={"summary": fit.summary}))


def test_the_plot_is_the_table():
    fit = fit_of()
    curve = report.plot_budget(fit, report.style.new_axes()).lines[0]
    np.testing.assert_array_equal(curve.get_xydata(), fit.by_budget[["budget", "gain"]])
