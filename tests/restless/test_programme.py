"""A calling programme's rules: in the fit, in `next`, in agents and in comparisons."""

import io
import json

import numpy as np
import pandas as pd
import pytest
from support import final, run

import bayesbandit
from bayesbandit import Agent, InputError, next_round, restless
from bayesbandit.evaluation.display import comparison_tables

ARMS = [f"p{i}" for i in range(8)]


@pytest.fixture(scope="module")
def log():
    """Weeks 0 to 11. One in ten has left, and as many leave after today's call could tell."""
    frame = restless.simulate(arms=60, rounds=12, budget=6, seed=1).log
    number = frame["arm"].str[7:].astype(int)
    first = pd.Timestamp("2026-01-05")
    leaves = np.select([number % 10 == 0, number % 10 == 1], [12, 13], 40)
    return frame.assign(
        time=first + pd.to_timedelta(7 * frame["time"], "D"),
        due=first + pd.to_timedelta(7 * leaves, "D"),
        area=np.where(number % 4 == 0, "rural", "town"),
    )


@pytest.fixture(scope="module")
def fit(log):
    rules = {"cooldown": 2, "ends": "due", "group": "area", "quota": {"rural": 4}}
    return restless.fit(log, period="1w", budget=6, **rules)


def barred(log, weeks):
    recent = log[log["time"].isin(np.sort(log["time"].unique())[-weeks:])]
    gone = log["arm"][log["arm"].str.endswith("0")]
    return {*recent["arm"][recent["action"] == 1], *gone}


def test_the_fit_s_list_follows_the_rules(log, fit):
    listed = fit.summary[fit.summary["listed"]]
    area = log.groupby("arm")["area"].first()[listed["arm"]]
    assert len(listed) == 6
    assert not set(listed["arm"]) & barred(log, 2)
    groups = fit.groups.set_index("group")
    assert groups.loc["rural", "calls"] == (area == "rural").sum() >= 4
    assert groups["share_of_calls"].sum() == pytest.approx(1)
    assert fit.lasting_quota_cost["mean"] == pytest.approx(groups["quota_cost"].sum(), abs=0.05)
    # A call in someone's last round changes nothing that counts.
    assert (fit.summary["index"][fit.summary["arm"].str.endswith("1")].abs() < 1e-9).all()


def test_next_takes_the_fit_s_rules_or_others(log, fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    found = next_round(tmp_path / "fit.nc", seed=0)
    assert set(found.candidates["arm"]) == set(log["arm"]) - barred(log, 2)
    chances = found.candidates.groupby("group")["propensity"].sum()
    assert chances["rural"] >= 4 - 1e-6
    assert chances.sum() == pytest.approx(6)
    flags = ["--cooldown", "once", "--quota", "town=6", "--policy", "mean", "--json"]
    done = run("next", tmp_path / "fit.nc", *flags)
    printed = json.loads(done.stdout)
    assert not {row["arm"] for row in printed["decisions"]} & barred(log, 12)
    assert [row["group"] for row in printed["decisions"]] == ["town"] * 6


def test_a_floor_keeps_the_quotas(fit):
    found = next_round(fit, policy="mean", floor=0.05, seed=0)
    assert found.candidates["propensity"].min() >= 0.05 - 1e-9
    assert found.candidates.groupby("group")["propensity"].sum()["rural"] >= 4 - 1e-6
    assert (found.decisions["group"] == "rural").sum() >= 4


def test_today_s_table_moves_ends_and_groups(fit):
    today = {"arm": ["person-10", "person-2", "new"], "state": [0, 0, 0]}
    today |= {"due": ["2027-01-04", "2026-01-05", ""], "area": ["", "", "rural"]}
    found = next_round(fit, today, cooldown=0, policy="mean")
    assert found.decisions.set_index("arm")["group"].to_dict() == {
        "person-10": "town",
        "new": "rural",
    }
    assert any("quota of 'rural'" in line for line in found.warnings)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"quota": {"rural": 7}}, "add up to 7"),
        ({"quota": {"rurl": 1}}, "rural"),
        ({"cooldown": "twice"}, "once"),
        ({"ends": "leaves"}, "no column 'leaves'"),
    ],
)
def test_rules_that_cannot_hold_are_refused(fit, given, message):
    with pytest.raises(InputError, match=message):
        next_round(fit, **given)


def test_an_agent_from_the_fit_knows_who_is_resting(log, fit):
    agent = Agent(fit, "current-plan")
    first, second = agent.decide(), agent.decide()
    assert not set(first.arms) & barred(log, 2)
    assert not set(second.arms) & {*first.arms, *barred(log, 1)}


@pytest.mark.parametrize("learner", ["wiql", "random"])
def test_an_agent_keeps_the_rules_across_a_reload(learner):
    rules = {"cooldown": 1, "ends": {"p7": 3}, "quota": {"far": 1}}
    group = {arm: "far" if arm in ARMS[:2] else "near" for arm in ARMS}
    agent, calls = Agent("restless", learner, arms=ARMS, budget=2, group=group, **rules), []
    for round in range(8):
        if round == 4:
            agent.save(saved := io.BytesIO())
            agent = Agent.load(io.BytesIO(saved.getvalue()))
        calls.append(set(agent.decide(dict.fromkeys(ARMS, round % 2)).arms))
    for before, now in zip([set(), *calls], calls, strict=False):
        assert len(now) == 2
        assert not before & now
        assert now & set(ARMS[:2]) or before == set(ARMS[:2])
    assert "p7" not in set().union(*calls[3:])


def test_each_way_of_choosing_obeys_in_a_study():
    """The evaluator refuses an action that breaks a rule."""
    names = ["oracle", "wiql", "random", "rmab-ucb"]
    rules = {"cooldown": 2, "ends": 20, "group": 2, "quota": {"1": 1}}
    problem = {"arms": 8, "budget": 2, **rules}
    found = bayesbandit.evaluate(
        "restless", learners=names, problem=problem, rounds=8, replicates=2
    )
    assert np.isfinite(final(found, "reward")).all()
    json.dumps(found.to_dict(), allow_nan=False)
    columns = comparison_tables(found, 10)[1].cells.columns
    assert [name for name in columns if "_regret" in name] == ["discounted_regret"]


def test_a_learner_that_ignores_a_quota_is_refused():
    def first_two(known):
        def act(state, observation, key):
            return bayesbandit.Choice(state, 1 * (np.arange(known.arms) % 4 == 0))

        return bayesbandit.Learner(lambda key: 0, act, lambda state, *news: state)

    problem = {"arms": 8, "budget": 2, "group": 2, "quota": {"2": 1}}
    with pytest.raises(InputError, match="quota"):
        bayesbandit.evaluate("restless", learners=[first_two], problem=problem, rounds=4)
