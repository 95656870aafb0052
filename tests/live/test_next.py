import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from support import FIXTURES

from bayesbandit import Agent, InputError, families, next_round, nudging, recharging, restless


def today(fit, **columns):
    return pd.DataFrame({"arm": fit.arms, **columns})


def test_a_nudge_is_kept_until_its_cycle_ends(fits):
    fit = fits["nudging"]
    best = fit.summary.loc[fit.summary["index"].idxmax()]
    for age, action in ((best["cycle"] - 1, "keep"), (best["cycle"], "replace"), (500, "replace")):
        [decision] = next_round(
            fit, {"arm": [best["arm"]], "age": [age]}, policy="mean"
        ).decisions.to_dict("records")
        assert (decision["arm"], decision["action"]) == (best["arm"], action)


def test_states_may_come_as_a_mapping_from_arms(fits):
    fit = fits["restless"]
    expected = next_round(fit, today(fit, state=1), seed=0).to_dict()
    for current in (dict.fromkeys(fit.arms, 1), pd.Series(1, fit.arms)):
        assert next_round(fit, current, seed=0).to_dict() == expected
    with pytest.raises(InputError, match="Give a Fit"):
        next_round(fit.summary)


def test_warnings_reach_a_python_user():
    code = "import sys, bayesbandit; bayesbandit.next_round(sys.argv[1], policy='mean')"
    done = subprocess.run(
        [sys.executable, "-c", code, FIXTURES / "restless.nc"],
        capture_output=True,
        text=True,
        check=True,
    )
    assert done.stderr.startswith("Warning: The states are the last ones in the log.")


def test_the_mean_policy_is_the_fits_own_list(fits):
    fit = fits["restless"]
    result = next_round(fit, policy="mean")
    assert set(result.decisions["arm"]) == set(fit.summary.query("listed")["arm"])
    assert "last ones in the log" in result.warnings[0]


@pytest.mark.parametrize(
    ("family", "column"), [("nudging", "age"), ("recharging", "delay"), ("restless", "state")]
)
def test_unavailable_arms_and_newcomers(family, column, fits):
    fit = fits[family]
    current = pd.DataFrame(
        {"Arm": [*fit.arms, "007"], column: 1, "available": ["no"] * len(fit.arms) + ["yes"]}
    )
    result = next_round(fit, current, policy="mean")
    assert result.decisions["arm"].tolist() == ["007"]
    assert "drawn from the population" in " ".join(result.warnings)
    assert next_round(fit, current.assign(available=False)).decisions.empty


def test_a_table_of_states_is_the_roster_and_one_without_amends_it(fits):
    fit = fits["restless"]
    assert len(next_round(fit, today(fit, state=1).head(3)).candidates) == 3
    assert len(next_round(fit, today(fit, available="no").head(3)).candidates) == len(fit.arms) - 3
    assert "'availble'" in " ".join(next_round(fit, today(fit, availble="no")).warnings)


@pytest.mark.parametrize(
    ("family", "current", "options", "message"),
    [
        ("restless", {"arm": ["new"], "state": ["maybe"]}, {}, "The fit's states are"),
        ("restless", {"arm": ["new"]}, {}, "has no state"),
        ("restless", {"arm": ["x", "X"], "state": [0, 1]}, {}, "listed twice"),
        ("restless", {"arm": ["x"], "available": ["perhaps"]}, {}, "yes or no"),
        ("recharging", None, {"cost": 1}, "no option 'cost'"),
        ("restless", None, {"cost": -1}, "0 or more"),
        ("recharging", {"arm": ["x"], "delay": [0]}, {}, "from 1"),
        ("recharging", None, {"budget": 0}, "from 1"),
        ("nudging", None, {"policy": "tompson"}, "Did you mean"),
        ("restless", None, {"floor": 0.5}, "too high for 8 options"),
        ("nudging", None, {"floor": -1}, "floor= must be"),
    ],
)
def test_mistakes(family, current, options, message, fits):
    with pytest.raises(InputError, match=message):
        next_round(fits[family], current, **options)


def assert_beats(ours, at_random):
    gain = np.subtract(ours, at_random)
    assert gain.mean() > 3 * gain.std(ddof=1) / np.sqrt(len(gain))


@pytest.mark.thorough
def test_a_nudging_season():
    # Among a few types, the best is often hardly better than the average.
    log, truth = nudging.simulate(arms=12, max_life=6, rounds=720, noise=0.3, seed=1)
    curves = truth.pivot(index="arm", columns="step", values="mean")
    costs, rng = truth.groupby("arm")["cost"].first(), np.random.default_rng(0)
    at_random = curves.values.mean() - costs.mean() / 6  # the pilot's own rule
    log, ages, earned = log[["arm", "age", "reward"]].copy(), pd.Series(6, curves.index), []
    for round in range(90):
        if round % 30 == 0:
            fit = nudging.fit(log, cost=costs.to_dict(), shape="exponential")
        [row] = next_round(fit, ages.rename("age").reset_index(), seed=round).decisions.itertuples()
        ages[row.arm] = row.age
        earned.append(curves.loc[row.arm, row.age] - costs[row.arm] * (row.action == "replace"))
        log.loc[len(log)] = row.arm, row.age, rng.normal(curves.loc[row.arm, row.age], 0.3)
        ages += 1
    assert_beats(np.reshape(earned, (6, 15)).mean(1), at_random)


@pytest.mark.thorough
def test_a_recharging_season():
    log, truth = recharging.simulate(arms=10, max_delay=4, budget=1, rounds=400, noise=0.3, seed=1)
    payoffs, rng = truth.pivot(index="arm", columns="step", values="mean"), np.random.default_rng(0)
    log, earned = log[["time", "arm", "reward"]].copy(), []
    at_random = payoffs.values.mean(0) @ [0.1, 0.09, 0.081, 0.729]  # geometric delays
    for time in range(400, 490):
        if time % 30 == 10:
            fit = recharging.fit(log, max_delay=4, shape="saturating")
        delays = (time - log.groupby("arm")["time"].max()).rename("delay").reset_index()
        [row] = next_round(fit, delays, seed=time).decisions.itertuples()
        earned.append(payoffs.loc[row.arm, row.delay])
        log.loc[len(log)] = time, row.arm, rng.normal(earned[-1], 0.3)
    assert_beats(earned, at_random)


@pytest.mark.thorough
def test_a_restless_season():
    arms, budget = 1000, 200  # many, as a standard error from eight weeks is itself noisy
    log, truth = restless.simulate(arms=arms, rounds=6, budget=budget, seed=1)
    p, rng = truth["probability"].to_numpy().reshape(-1, 2, 2, 2)[..., 1], np.random.default_rng(0)
    last, every = log[log["time"] == 5], np.arange(arms)
    state = (rng.random(arms) < p[every, last["state"], last["action"]]).astype(int)
    earned = []
    for time in range(6, 14):
        week = last.assign(time=time, state=state)
        if time % 4 == 2:
            fit = restless.fit(pd.concat([log, week.assign(action=None)]), budget=budget)
        chosen = next_round(fit, week[["arm", "state"]], seed=time).decisions["arm"]
        action = week["arm"].isin(chosen).astype(int)
        log = pd.concat([log, week.assign(action=action)])
        earned.append((p[every, state, action].sum(), (p[every, state] @ [0.8, 0.2]).sum()))
        state = (rng.random(arms) < p[every, state, action]).astype(int)
    assert_beats(*np.transpose(earned))


@pytest.mark.parametrize("family", ["nudging", "recharging", "restless", "fatigue"])
@pytest.mark.thorough(after=3)
def test_an_agents_history_is_a_log_that_fit_reads(family, fits):
    agent, rng = Agent(fits[family], "random"), np.random.default_rng(0)
    for _ in range(60):
        decision = agent.decide()
        agent.observe(
            decision,
            {arm: rng.integers(2) for arm in agent.arms}
            if family == "restless"
            else {arm: rng.normal() for arm in decision.arms},
        )
    options = {"restless": {"prior": "independent"}, "fatigue": {"control": "rest"}}
    fit = families.FAMILIES[family].fit(agent.history(), **options.get(family, {"shape": "flat"}))
    assert fit.arms == agent.arms
    assert fit.rows == len(agent.history().dropna())
    assert fit.settings["columns"]["propensity"] == "propensity"
