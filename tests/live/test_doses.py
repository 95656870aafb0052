"""`next` and agents in fatigue: each person's dose, those who have left, and a shared budget."""

import dataclasses
import io
import json

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from support import run, within_error

import bayesbandit
from bayesbandit import Agent, Choice, InputError, Learner, next_round
from bayesbandit.live.people import Decisions, Occasion
from bayesbandit.live.rationing import within_budget

KEPT = 0.5**0.5  # of the dose in each round, at the fit's half-life of 2


@pytest.fixture
def fit(fits):
    return fits["fatigue"]


def crowd(doses):
    return pd.DataFrame({"unit": np.arange(len(doses)), "dose": doses})


def reloaded(agent):
    agent.save(file := io.BytesIO())
    return Agent.load(io.BytesIO(file.getvalue()))


def test_the_logs_people_get_a_decision_each_unless_they_have_left(fit):
    result = next_round(fit, policy="mean")
    assert result.decisions.drop(columns="index").to_dict("list") == {
        "unit": ["ana", "ben", "dee"],
        "arm": ["tip", "rest", "tip"],
        "dose": [0, 0.9, 0.05],
        "propensity": [1, 1, 1],
    }
    assert "Left out 1 of the 4 people" in " ".join(result.warnings)
    assert "cy" not in set(next_round(fit, floor=0.3).candidates["unit"])


def test_todays_table_corrects_the_log_but_brings_nobody_back(fit):
    today = {
        "unit": ["ana", "Ben", "cy", "dee", "eve", "fay"],
        "dose": [0.8, None, 0, 0, None, 0],
        "unsubscribed": ["no", None, "no", "yes", "no", "no"],
        "available": ["yes"] * 5 + ["no"],
    }
    result = next_round(fit, today, policy="mean")
    assert result.decisions[["unit", "arm", "dose"]].values.tolist() == [
        ["ana", "rest", 0.8],
        ["Ben", "rest", 0.9],
        ["eve", "tip", 0],
        ["fay", "rest", 0],
    ]
    assert "no history of 1 " in result.warnings[0]
    assert "Left out 2 of the 6" in result.warnings[1]
    assert next_round(fit, {"unit": ["cy"]}, budget=1).decisions.empty
    assert next_round(fit, {"ana": 0.7}).decisions["dose"].tolist() == [0.7]


def test_the_index_is_the_cost_at_which_a_send_stops_paying(fit):
    index = next_round(fit, policy="mean").decisions["index"][0]
    for share, arm in ((0.99, "tip"), (1.01, "rest")):
        assert next_round(fit, policy="mean", cost=share * index).decisions["arm"][0] == arm
    # With one round to go, that is the send's effect.
    last = dataclasses.replace(fit, settings=fit.settings | {"horizon": 1})
    effect = fit.posterior["effect"].mean(("chain", "draw")).values[1, 0]
    assert next_round(last, policy="mean").decisions["index"][0] == pytest.approx(effect)


@pytest.mark.parametrize(
    ("current", "options", "message"),
    [
        ({"dose": [0.1]}, {}, "Name that column 'unit'"),
        ({"unit": ["ana"], "dose": [3]}, {}, "from 0 to 1"),
        ({"unit": ["ana"], "left": ["maybe"]}, {}, "Yes and no"),
        ({"unit": ["ana", "ana"]}, {}, "listed twice"),
        ({"unit": ["ana"] * 2, "arm": ["tip", "offer"], "dose": [0, 1]}, {}, "rows differ"),
        ({"unit": ["ana"], "arm": ["poem"]}, {}, "knows nothing of 'poem'"),
        (None, {"budget": 0}, "budget"),
        (None, {"cost": -1}, "cost"),
        (None, {"cooldown": 1}, "no option 'cooldown'"),
    ],
)
def test_mistakes(current, options, message, fit):
    with pytest.raises(InputError, match=message):
        next_round(fit, current, **options)


def test_a_budget_goes_to_the_highest_indices_that_pay_and_ties_share_the_rest(fit):
    today = crowd([0.1, 0.9, 0.0, 0.1, 0.1, 0.11, 0.1, 0.0]).assign(left=[0] * 7 + [1])
    for budget, chances in (
        (2, [0.25, 0, 1, 0.25, 0.25, 0, 0.25]),
        (7, [1, 0, 1, 1, 1, 1, 1]),
    ):
        result = next_round(fit, today, budget=budget, policy="mean")
        tips = result.candidates.query("arm == 'tip'")
        assert tips["propensity"].tolist() == pytest.approx(chances)
        assert (result.decisions["arm"] != "rest").sum() == sum(chances)
    result = next_round(fit, today, budget=2, floor=0.1)
    assert result.candidates["propensity"].min() == pytest.approx(0.1)
    assert (result.decisions["arm"] != "rest").sum() == 2
    assert "needs 2.8 sends" in next_round(fit, today, budget=2, floor=0.2).warnings[-1]


@pytest.mark.parametrize("floor", [0, 0.02])
def test_sends_under_a_budget_come_with_the_stated_chances(floor):
    rng = np.random.default_rng(0)
    chances = floor + (1 - 3 * floor) * rng.dirichlet(np.ones(3), 12)
    index, everything = rng.integers(3, size=(12, 1)) / 3, np.ones((12, 3), bool)
    wanted = Decisions(~everything, chances, everything, {"index": index}, None, None)
    rounds = [within_budget(wanted, 4, floor, Occasion(1, at))[0] for at in range(3000)]
    chosen, stated = np.array([each.chosen for each in rounds]), rounds[0].chances
    assert (chosen.sum(2) == 1).all()
    assert (chosen[..., :2].sum((1, 2)) == 4).all()
    assert (np.abs(chosen.mean(0) - stated) <= 5 * np.sqrt(stated * (1 - stated) / 3000)).all()
    top, bottom = index[:, 0] == index.max(), index[:, 0] == index.min()
    np.testing.assert_allclose(stated[bottom, :2], floor)
    np.testing.assert_allclose(stated[top], chances[top])


@pytest.mark.thorough
def test_people_are_sent_each_type_as_often_as_the_draws_favour_it(fit):
    """With one round to go, a draw's choice is its largest effect, if that is over the cost."""
    last = dataclasses.replace(fit, settings=fit.settings | {"horizon": 1})
    effects = fit.posterior["effect"].values[..., 0].reshape(-1, 2)
    best = np.where(effects.max(1) > 0.25, effects.argmax(1), 2)
    result = next_round(last, crowd(np.zeros(20_000)), cost=0.25, temperature=1)
    for option, arm in enumerate(["offer", "tip", "rest"]):
        stated = result.candidates.query("arm == @arm")["propensity"].mean()
        assert stated == pytest.approx((best == option).mean(), abs=0.02)
        assert (result.decisions["arm"] == arm).mean() == pytest.approx(stated, abs=0.02)


def test_the_command(fit, tmp_path):
    fit.save(path := tmp_path / "fit.nc")
    done = run("next", path, "--budget", 1, "--policy", "mean", "--json")
    assert [each["arm"] for each in json.loads(done.stdout)["decisions"]] == ["tip", "rest", "rest"]
    done = run("next", path, "--policy", "mean", "--cost", 5, "--out", tmp_path / "list.csv")
    assert "Left out 1" in done.stderr
    assert set(pd.read_csv(tmp_path / "list.csv")["arm"]) == {"rest"}


def test_a_dose_rises_with_each_send_and_fades_over_skipped_rounds(fit):
    agent, dose, last = Agent(fit, floor=0.3), pd.Series({"ana": 0, "ben": 0.9, "eve": 0}), -1
    for round in (0, 1, 2, 6, 7, 20):
        dose *= KEPT ** (round - last - 1)
        sent = agent.decide_batch(dose.index, round=round).set_index("unit")
        np.testing.assert_allclose(sent["dose"], dose, atol=2e-4)
        dose, last = KEPT * dose + (1 - KEPT) * (sent["arm"] != "rest"), round
        agent = reloaded(agent) if round == 2 else agent
    assert agent.decide_batch({"unit": ["ana"], "dose": [0.5]})["dose"].item() == 0.5


def test_a_streams_dose_can_be_corrected(fit):
    agent = Agent(fit, "current-plan")
    assert [agent.decide(dose).arms for dose in (0.9, None, 0)] == [("rest",), ("rest",), ("tip",)]
    assert agent.decide({"offer": 0.9}).arms == ("rest",)
    assert agent.decide(0, unavailable=["tip", "offer"]).arms == ("rest",)
    agent.retire_arm("tip")
    assert agent.decide(0).arms == ("offer",)
    agent.add_arm("tip")
    assert agent.decide(0).arms == ("tip",)
    for call, message in (
        (lambda: agent.decide(2), "dose"),
        (lambda: agent.decide({"tip": 0, "offer": 1}), "one dose"),
        (lambda: agent.add_arm("poem"), "fixed set of types"),
        (lambda: agent.retire_arm("rest"), "always a choice"),
        (lambda: Agent(fit, dose_half_life=3), "The fit sets"),
        (lambda: Agent("fatigue", arms=["a", "None"]), "label of its own"),
    ):
        with pytest.raises(InputError, match=message):
            call()


def test_a_leaver_is_heard_of_and_gets_no_more_decisions(fit, caplog):
    agent, names = Agent(fit), ["ana", "ben", "cy", "dee", "eve"]
    first, second = agent.decide_batch(names), agent.decide_batch(names)
    assert "cy" not in set(first["unit"])
    with pytest.raises(InputError, match="too large"):
        agent.observe_batch(first.assign(reward=1e200, left=1))
    agent.observe_batch(first.assign(reward=1, unsubscribed=["yes", "no", None, "no"]))
    agent.observe_batch(second.assign(reward=1))
    heard = jax.device_get(agent._memory.learner.estimate.statistics)
    assert float(heard.rows.sum()) == pytest.approx(7)  # not of ana's second round
    assert float(heard.total[1].sum()) == pytest.approx(1)

    agent.observe_batch({"time": [1], "unit": ["ben"], "left": [1]})
    assert "no reward in that row" in caplog.text
    for each in (agent, reloaded(agent)):
        sent = each.decide_batch({"unit": names, "left": [0, 0, 0, 1, 0]})
        assert sent["unit"].tolist() == ["eve"]
        assert each.decide_batch(names[:4]).empty
    assert "Left out 4 of the 5" in caplog.text
    log = agent.history()
    assert log.columns.tolist() == ["time", "unit", "arm", "reward", "left", "propensity"]
    marked = log.query("left == 1")[["time", "unit", "reward"]]
    assert marked.values.tolist() == [[0, "ana", 1], [1, "ben", 1], [1, "dee", 1]]


def test_a_rounds_batches_share_its_budget_through_a_reload(fit):
    agent = Agent(fit, budget=5)
    first = agent.decide_batch(range(3))
    agent.observe_batch(first.assign(reward=1))
    twin = reloaded(agent)
    for people, round, sends in ((range(3, 7), 0, 2), (range(7, 11), 0, 0), (range(11), 1, 5)):
        sent = agent.decide_batch(people, round=round)
        assert (sent["arm"] != "rest").sum() == sends
        pd.testing.assert_frame_equal(twin.decide_batch(people, round=round), sent)


def test_a_users_learner_is_held_to_the_budget():
    def always(known):
        def act(state, observation, key):
            return Choice(state, jnp.arange(known.arms) == 0)

        return Learner(lambda key: (), act, lambda state, *_: state)

    sent = Agent("fatigue", always, arms=["a"], budget=3).decide_batch(range(9))
    assert sent["arm"].value_counts().to_dict() == {"none": 6, "a": 3}
    assert sent["propensity"].isna().all()


@pytest.mark.thorough
def test_an_agent_learns_to_rest_people_and_its_history_is_a_log():
    """A send adds 0.5 at a dose of 0, and does harm at a dose of over a half."""
    agent = Agent("fatigue", arms=["tip"], outcome="bernoulli", dose_half_life=2, floor=0.05)
    rng, daily = np.random.default_rng(0), []
    for _ in range(30):
        sent = agent.decide_batch(range(600))
        is_tip, dose = sent["arm"] == "tip", sent["dose"]
        reward = rng.random(len(sent)) < 0.5 + is_tip * (0.5 - dose)
        left = rng.random(len(sent)) < 0.002
        agent.observe_batch(sent.assign(reward=reward, left=left))
        gain, weight = is_tip * (0.5 - dose), is_tip / sent["propensity"]
        daily.append((gain.mean(), weight.mean()))
    gains, weights = np.transpose(daily)
    # By hand: a send in every k rounds meets this dose. Daily sends lose, and coin flips gain 0.
    every = np.arange(1, 9)
    at_send = (1 - KEPT) * KEPT ** (every - 1) / (1 - KEPT**every)
    assert gains[10:].mean() > 0.6 * ((0.5 - at_send) / every).max()
    assert within_error(weights, 1, errors=4.5)

    log = agent.history()
    fitted = bayesbandit.fatigue.fit(log, control="none")
    assert fitted.rows == len(log)
    assert {"left", "propensity"} <= fitted.settings["columns"].keys()
    stayed = set(log["unit"]) - set(log.query("left == 1")["unit"])
    assert set(next_round(fitted).decisions["unit"]) == stayed
    assert set(Agent(fitted).decide_batch(range(600))["unit"]) == stayed
