"""Deciding for each person: `next` with units, batches, moderators, and sending nothing."""

import io
import json

import numpy as np
import pandas as pd
import pytest
from support import run, within_error

from bayesbandit import Agent, InputError, evaluate, next_round, nudging, recharging

PEOPLE, DAYS = 240, 12


@pytest.fixture(scope="module")
def fit():
    """a helps the keen by 2 and harms the rest by 1. b does nothing, and `luck` is noise."""
    rng = np.random.default_rng(0)
    unit, day = np.indices((PEOPLE, DAYS)).reshape(2, -1)
    arm, keen = rng.choice(["a", "b", "none"], len(unit)), unit % 2
    effect = (arm == "a") * (3 * keen - 1) * 0.95**day
    log = {"unit": [f"P{each}" for each in unit], "time": day, "age": day, "arm": arm}
    log |= {"mood": np.array(["idle", "keen"])[keen], "luck": rng.normal(size=PEOPLE)[unit]}
    reward = 5 + keen + effect + rng.normal(0, 0.5, PEOPLE)[unit] + rng.normal(0, 0.5, len(unit))
    frame = pd.DataFrame(log).assign(reward=reward)
    return nudging.fit(frame, control="none", cost=2, moderator=["mood", "luck"], max_life=DAYS)


def test_the_fit_says_who_responds(fit):
    slopes = fit.moderation.set_index(["arm", "moderator"])["slope"]
    true = 3 * (0.95 ** np.arange(DAYS)).mean()
    assert slopes["a", "mood"] == pytest.approx(true, abs=0.25)
    assert abs(slopes["b", "mood"]) < 0.25
    assert abs(slopes["a", "luck"]) < 0.08
    direct = fit.direct.set_index(["arm", "term"])["estimate"]
    assert direct["a", "mood"] == pytest.approx(true, abs=0.25)
    assert fit.moderation_detected
    assert "The effect depends on luck" not in str(fit)
    assert fit.by_person.set_index("who")["arm"].to_dict() == {
        "mood = idle": "none",
        "mood = keen": "a",
    }


def test_an_effect_that_is_0_on_average_can_still_be_moderated():
    rng = np.random.default_rng(0)
    unit, day = np.indices((PEOPLE, DAYS)).reshape(2, -1)
    arm, keen = rng.choice(["a", "b", "none"], len(unit)), unit % 2
    reward = (arm == "a") * (keen - 0.5) * 2 + rng.normal(size=len(unit))
    log = {"unit": unit, "time": day, "arm": arm, "age": day, "keen": keen, "reward": reward}
    fit = nudging.fit(log, control="none", moderator="keen")
    assert fit.moderation["slope"].tolist() == pytest.approx([2, 0], abs=0.4)


def test_without_a_table_next_decides_for_the_log_s_people(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    done = run("next", tmp_path / "fit.nc", "--policy", "mean", "--json")
    decisions = pd.DataFrame(json.loads(done.stdout)["decisions"])
    assert decisions["unit"].tolist() == [f"P{each}" for each in range(PEOPLE)]
    assert decisions["action"].tolist() == ["none", "replace"] * (PEOPLE // 2)
    assert decisions["arm"].tolist() == ["none", "a"] * (PEOPLE // 2)


def test_each_person_has_their_own_ages_and_options(fit):
    today = pd.DataFrame(
        [("new", "a", None, "yes"), ("live", "a", 1, "yes"), ("barred", "A", 1, "no")],
        columns=["unit", "arm", "age", "available"],
    ).assign(mood="keen", luck=0)
    found = next_round(fit, today, policy="mean")
    assert found.decisions["action"].tolist() == ["replace", "keep", "none"]
    assert found.candidates.groupby("unit", observed=True).size().to_dict() == {
        "new": 3,
        "live": 4,
        "barred": 2,
    }


@pytest.mark.parametrize(
    ("today", "message"),
    [
        ({"unit": ["x", "X"], "arm": ["a", "a"]}, "that arm twice"),
        ({"unit": ["x", "x"], "arm": ["a", "b"], "luck": [0, 1]}, "other rows differ"),
        ({"unit": ["x", ""], "arm": ["a", "b"]}, "Fill it in"),
        ({"unit": ["x"], "age": [1]}, "not of which arm"),
    ],
)
def test_a_table_that_contradicts_itself_is_refused(fit, today, message):
    with pytest.raises(InputError, match=message):
        next_round(fit, today)


def test_one_stream_sends_nothing_where_no_nudge_repays_its_cost(fit):
    today = {"arm": ["a"], "age": [None]}
    assert next_round(fit, today, cost=100).decisions["action"].tolist() == ["none"]
    assert next_round(fit, today, cost=0, policy="mean").decisions["arm"].tolist() == ["a"]
    agent = Agent(fit, "current-plan", cost=100)
    decision = agent.decide()
    agent.observe(decision, {"none": 5.0})
    assert (decision.arms, decision.new, agent.arms) == (("none",), False, ["a", "b"])
    assert agent.history()["age"].isna().all()


@pytest.mark.parametrize("floor", [None, 0.1])
def test_propensities_are_the_chances_of_each_person_s_own_draw(fits, floor):
    fit = fits["recharging"]
    unit, arm = np.indices((20_000, len(fit.arms))).reshape(2, -1)
    today = {"unit": unit, "arm": np.array(fit.arms)[arm], "delay": 1 + (unit + arm) % 3}
    found = next_round(fit, today, budget=1, temperature=8, floor=floor).candidates
    assert found.groupby("unit", observed=True)["chosen"].sum().max() == 1
    assert found["propensity"].min() >= (floor or 0) - 1e-12
    assert found["propensity"].between(0.15, 0.85).mean() > 0.1
    surprise = (found["chosen"] - found["propensity"]).to_numpy().reshape(-1, len(fit.arms))
    assert within_error(surprise, 0, 5)


@pytest.mark.parametrize("family", ["nudging", "recharging"])
def test_a_person_is_treated_as_one_stream_would_be(fits, family):
    fit, rng = fits[family], np.random.default_rng(1)
    step, steps = {"nudging": "age", "recharging": "delay"}[family], fit.posterior.sizes["step"]
    unit, arm = np.indices((12, len(fit.arms))).reshape(2, -1)
    today = pd.DataFrame({"unit": unit, "arm": np.array(fit.arms)[arm]})
    today[step] = rng.integers(1, 2 * steps, len(unit))
    together = next_round(fit, today, policy="mean").decisions
    for person, own in today.groupby("unit"):
        alone = next_round(fit, own.drop(columns="unit"), policy="mean").decisions
        mine = together[together["unit"] == str(person)]
        assert set(zip(mine["arm"], mine[step], strict=True)) == set(
            zip(alone["arm"], alone[step], strict=True)
        )


@pytest.mark.thorough
def test_an_agent_learns_from_batches_and_exports_a_log_that_fit_reads():
    rng, worth = np.random.default_rng(0), {"news": 1.0, "sport": 0.6, "spam": 0.1}
    agent = Agent("recharging", arms=list(worth), budget=1, max_delay=3, floor=0.05)
    for _ in range(12):
        sent = agent.decide_batch(range(200))
        mean = sent["arm"].map(worth) * sent["delay"].clip(upper=2) / 2
        agent.observe_batch(sent.assign(reward=mean + rng.normal(0, 0.3, len(sent))))
    assert mean.mean() > 0.65  # taking turns earns 0.8, and choosing at random 0.47
    log = agent.history()
    gaps = log.groupby(["unit", "arm"])["time"].diff().clip(upper=3)
    assert (gaps.fillna(3) == log["delay"]).all()
    curves = recharging.fit(log).curves.set_index(["arm", "step"])["mean"]
    assert curves["news"].tolist() == pytest.approx([0.5, 1, 1], abs=0.2)


def test_batches_survive_a_reload_and_take_late_feedback(fit):
    agent, people = Agent(fit), {"unit": ["p1", "stranger"], "mood": ["keen", "keen"]}
    first = agent.decide_batch(people)
    agent.decide_batch(["P0"], round=0)
    agent.add_arm("c")
    agent.save(saved := io.BytesIO())
    twin = Agent.load(io.BytesIO(saved.getvalue()))
    for each in (agent, twin):
        second = each.decide_batch(["stranger", "P0"])
        each.observe_batch(pd.concat([second, first]).assign(reward=7))
        each.decide_batch(people)
    pd.testing.assert_frame_equal(agent.history(), twin.history())
    log = agent.history().set_index(["round", "unit"])
    assert (log["time"] == 12 + log.index.get_level_values("round")).all()  # after the pilot's
    assert log.loc[(1, "stranger"), ["arm", "age", "mood"]].tolist() == ["a", 1, "keen"]
    assert log["reward"].notna().sum() == 4

    before = agent.history()
    for call, message in (
        (lambda: agent.observe_batch(first.assign(reward=1)), "feedback already"),
        (lambda: agent.observe_batch({"time": [2], "unit": ["P0"], "reward": [1]}), "no such"),
        (lambda: agent.decide_batch(["P1"], round=2), "already"),
        (agent.decide, "in batches"),
    ):
        with pytest.raises(InputError, match=message):
            call()
    pd.testing.assert_frame_equal(agent.history(), before)


@pytest.fixture(scope="module")
def tastes():
    """Item a pays 2 to the keen and nothing to the rest, and b pays 1.2 to the rest alone."""
    rng = np.random.default_rng(0)
    unit, day = np.indices((100, 20)).reshape(2, -1)
    arm, keen = rng.choice(["a", "b"], len(unit)), unit % 2
    reward = np.where(arm == "a", 2 * keen, 1.2 * (1 - keen)) + rng.normal(0.3, 0.3, len(unit))
    log = {"unit": unit, "time": day, "arm": arm, "keen": keen, "reward": reward}
    return recharging.fit(log, moderator="keen", budget=1, max_delay=2, shape="flat")


@pytest.mark.parametrize(
    "learner", ["current-plan:planner=index", "thompson:refresh=5", "current-plan", "bayes-ucb"]
)
@pytest.mark.thorough(after=2)
def test_each_person_gets_their_own_best_item_in_every_round(tastes, learner):
    agent, people = Agent(tastes, learner), {"unit": range(6), "keen": [0, 1] * 3}
    for _ in range(3):
        assert agent.decide_batch(people)["arm"].tolist() == ["b", "a"] * 3


def test_each_person_gets_their_own_nudge_between_refreshes(fit):
    agent = Agent(fit, "thompson:refresh=4", cost=0)
    for round in range(3):
        names = [f"{round} {mood}" for mood in ("keen", "idle")]
        sent = agent.decide_batch({"unit": names, "mood": ["keen", "idle"], "luck": [0, 0]})
        assert (sent["arm"] == "a").tolist() == [True, False]


@pytest.mark.thorough
def test_compare_scores_the_decisions_for_each_person(tastes):
    result = evaluate(tastes, ["thompson", "current-plan"], rounds=50, replicates=60)
    a_round = result.to_xarray()["reward"].values[..., -1].T / 50
    assert within_error(a_round, 0.3 + (2 + 1.2) / 2, errors=5)  # a for everyone would earn 1.3
    assert (result.results["share_of_bound"] > 0.97).all()
