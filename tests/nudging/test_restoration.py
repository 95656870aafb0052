"""How much a new nudge restores, what follows for the plan, and a limit on new nudges."""

import itertools

import numpy as np
import pandas as pd
import pytest
from support import final, nudging_log

import bayesbandit
from bayesbandit import Agent, InputError, next_round, nudging
from bayesbandit.nudging import restoration
from bayesbandit.nudging.planning.exact import optimal_totals

pytestmark = pytest.mark.thorough

DAYS = 24
KERNEL = 0.3 + 0.5 ** (np.arange(DAYS) / 3)


def pilot(share, cycle=6, noise=0.3, seed=0):
    rng = np.random.default_rng(seed)
    unit, day = np.indices((150, DAYS)).reshape(2, -1)
    sent, age = rng.random(len(unit)) < 0.7, day % cycle
    effect = share * KERNEL[age] + (1 - share) * KERNEL[day]
    reward = sent * effect + rng.normal(size=150)[unit] + noise * rng.normal(size=len(unit))
    log = {"unit": unit, "time": day + unit % 5, "age": age, "reward": reward}
    return pd.DataFrame(log).assign(arm=np.where(sent, "a", "none"))


@pytest.mark.parametrize("share", [0, 0.5, 1])
def test_the_share_is_recovered(share):
    found = restoration.estimate(nudging_log(pilot(share), "none"))
    assert found.chances @ restoration.SHARES == pytest.approx(share, abs=0.2)
    assert found.partial == (share < 1)


def test_people_who_join_later_are_no_replacements():
    log = pilot(1, cycle=DAYS)
    assert restoration.estimate(nudging_log(log, "none")) is None
    assert restoration.estimate(nudging_log(log.drop(columns="unit"), "none")) is None


def test_where_nothing_is_restored_nothing_is_replaced():
    fit = nudging.fit(pilot(0), control="none", cost=1)
    assert not fit.plan["replace"]
    assert "do not replace" in fit.advice[1]
    assert "does not settle" not in " ".join(fit.advice)
    assert fit.restoration["upper"] < 0.25
    np.testing.assert_allclose(fit.curves["mean"], KERNEL, atol=0.15)
    assert set(next_round(fit).decisions["action"]) == {"keep"}
    old = next_round(fit, {"a": 500}, policy="mean")
    assert old.decisions["action"].item() == "keep"
    assert "older than 23, the last fitted age" in " ".join(old.warnings)
    for age in (23, 24):
        many = next_round(fit, pd.DataFrame({"unit": [1, 2], "arm": "a", "age": [3, age]}))
        assert ("older than 23" in " ".join(many.warnings)) == (age > 23)


@pytest.mark.parametrize(("noise", "doubted"), [(1, True), (0.01, False)])
def test_only_a_telling_pilot_settles_that_replacing_does_not_pay(noise, doubted):
    day = np.arange(96)
    log = {"time": day, "age": day % 12, "reward": 1 + noise * (-1.0) ** (day + day // 12)}
    fit = nudging.fit(pd.DataFrame(log).assign(arm="a"), cost=0.3)
    assert not fit.plan["replace"]
    assert ("does not settle whether replacing it pays" in " ".join(fit.advice)) == doubted
    assert ("do not replace it until it is at least 12 rounds old" in fit.advice[1]) != doubted
    assert fit.verdict == ("unclear" if doubted else "hold")
    assert ("cannot show whether replacing an older nudge pays" in fit.advice[-1]) != doubted
    assert "A longer cycle may be better" in " ".join(fit.details)


def test_the_longest_fitted_cycle_bounds_no_interval():
    day = np.arange(60)
    log = {"time": day, "age": day % 6, "reward": 5 - 0.1 * (day % 6) + 0.01 * np.sin(day)}
    fit = nudging.fit(pd.DataFrame(log).assign(arm="a").drop(columns="time"), cost=5)
    assert "within the 6 rounds that were fitted" in fit.advice[0]  # the true best is 10
    assert (fit.plan["cycle"], fit.plan["replace"]) == (6, True)


@pytest.fixture(scope="module")
def once():
    return pilot(1, cycle=DAYS, noise=0.1)


def test_a_given_share_plans_as_a_higher_cost_would(once):
    fit = nudging.fit(once, control="none", cost=0.5, restoration=0.25)
    mean = fit.curves["mean"].to_numpy()
    assert fit.plan["cycle"] == nudging.best_cycle([mean], 0.5 / 0.25).cycle
    assert fit.restoration["break_even"] == pytest.approx(0.5 / (KERNEL - 0.3).sum(), rel=0.2)
    assert (fit.restoration["mean"], fit.restoration["lower"]) == (0.25, None)


@pytest.fixture(scope="module")
def limited(once):
    return nudging.fit(once, control="none", cost=0.1, renewals=0.2)


def test_a_limit_lengthens_the_cycle_and_has_a_price(limited):
    values = (KERNEL.cumsum() - 0.1) / np.arange(1, DAYS + 1)
    assert limited.plan["cycle"] == 5
    worth = (values[3] - values[4]) / (1 / 4 - 1 / 5)
    assert limited.plan["renewal_worth"] == pytest.approx(worth, rel=0.15)
    today = {"unit": ["x", "y"], "arm": ["a", "a"], "age": [2, 5]}
    options = next_round(limited, today, floor=0.1).candidates.groupby("unit", observed=True)[
        "action"
    ]
    assert {k: set(v) for k, v in options} == {
        "x": {"keep", "none"},
        "y": {"keep", "replace", "none"},
    }


def test_learners_keep_to_the_limit(limited):
    agent = Agent(limited, "myopic-thompson", floor=0.2)
    renewed = [round for round in range(40) if agent.decide().new]
    assert len(renewed) > 2
    assert np.diff(renewed).min() >= 5
    found = bayesbandit.evaluate(limited, learners=["random"], rounds=30, replicates=4)
    assert (final(found) >= -1e-9).all()


def test_the_optimum_under_a_limit_is_that_of_enumeration(x64):
    curve, best = np.array([1.0, 0.5, 0.3, 0.0]), -np.inf
    for count in range(1, 5):
        for cycles in itertools.product(range(1, 5), repeat=count):
            if sum(cycles) == 10 and min(cycles[:-1]) >= 3:
                best = max(best, sum(curve[:each].sum() - 0.1 for each in cycles))
    assert optimal_totals(curve[None], np.array([0.1]), 10, 3)[-1] == pytest.approx(best)


@pytest.mark.parametrize(
    ("given", "message"),
    [({"restoration": 1.5}, "restoration"), ({"renewals": 0.01}, "max_life=100")],
)
def test_impossible_rules_are_refused(once, given, message):
    with pytest.raises(InputError, match=message):
        nudging.fit(once, control="none", **given)
