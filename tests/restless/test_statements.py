"""What the restless fit says of simulated logs that its model did not generate."""

import json
import warnings

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from support import run

import bayesbandit
from bayesbandit import Agent, InputError, next_round, restless
from bayesbandit.core import draws
from bayesbandit.restless.deploying import start
from bayesbandit.transitions.learning import from_the_prior
from bayesbandit.transitions.learning.prior import PopulationPrior
from bayesbandit.transitions.log_odds import with_intercept
from studies import calibration, programmes

pytestmark = pytest.mark.thorough

PEOPLE, WEEKS = 600, 20  # one size, so that the fit compiles once


def warned(fit):
    return " ".join(fit.warnings)


def walk(step, people=PEOPLE, states=2):
    """`step(rng, week, state, record)` gives the week's columns, and the states that follow."""
    rng, weeks = np.random.default_rng(0), []
    state = rng.integers(states - 2, states, people)
    for week in range(WEEKS):
        columns, following = step(rng, week, state, weeks)
        weeks.append(pd.DataFrame({"arm": range(people), "time": week, "state": state, **columns}))
        state = following.astype(int)
    return pd.concat(weeks, ignore_index=True)


def judged(make, logs):
    return calibration.Judged(*np.mean([calibration.judged(make, s) for s in range(logs)], 0))


def test_no_gain_is_claimed_where_a_call_helps_everyone_alike():
    found = judged(programmes.habits, 2)
    assert (found.true_gain, found.acts) == (0, 0)
    assert found.stated_gain < 3
    assert found.indices_held > 0.85


def test_the_list_finds_those_who_respond_and_states_its_gain():
    found = judged(programmes.responders, 3)
    assert found.true_gain > 8
    assert found.stated_gain == pytest.approx(found.true_gain, abs=4)
    assert found.indices_held > 0.85
    assert found.acts == 1


def test_calls_to_those_who_do_worse_anyway_do_not_hide_the_effect():
    fit = restless.fit(programmes.hidden_trait(np.random.default_rng(0)).log)
    assert fit.effect["mean"] == pytest.approx(0.08, abs=0.035)  # with calls taken as random, 0.02
    assert fit.posterior["choice_on_level"].sel(choice="call_when_poor").max() < 0


@pytest.mark.parametrize("favoured", ["changeable", "out of character", "after a bad run"])
def test_no_gain_is_advised_however_staff_choose_among_people_who_respond_alike(favoured):
    rng = np.random.default_rng(0)
    usual, sticky = rng.beta(2.5, 2, PEOPLE), rng.choice([0.1, 0.7], PEOPLE)
    states, rows = [1 * (rng.random(PEOPLE) < usual)], []
    for week in range(WEEKS):
        priority = {
            "changeable": 2 * (sticky < 0.5),
            "out of character": 5 * (usual - 0.5) * (1 - 2 * states[-1]),
            "after a bad run": -3 * np.mean(states[-4:], 0),
        }[favoured]
        called = (-priority - rng.gumbel(size=PEOPLE)).argsort().argsort() < PEOPLE / 5
        columns = {"arm": range(PEOPLE), "time": week, "state": states[-1], "action": called}
        rows.append(pd.DataFrame(columns))
        states.append(1 * (rng.random(PEOPLE) < sticky * states[-1] + (1 - sticky) * usual))
    fit = restless.fit(pd.concat(rows), budget=60)
    assert fit.verdict != "act"
    assert favoured != "changeable" or "same arms" in fit.reason


def test_calls_to_the_longest_lapsed_pass_for_no_gain_and_no_change_with_time():
    fit = restless.fit(programmes.longest_lapsed(np.random.default_rng(0), 1000).log)
    assert fit.effect["lower"] - 0.04 < 0.09 < fit.effect["upper"] + 0.04
    assert fit.gain["lower"] < 4
    assert (fit.verdict, "at random" in fit.reason) == ("unclear", True)
    assert "Over a random list" not in " ".join(fit.advice)
    assert "change with time" not in warned(fit)


def test_a_change_in_who_is_called_is_no_change_in_the_effect():
    own = np.random.default_rng(1).normal(0, 1.2, PEOPLE)

    def step(rng, week, state, record):
        action = rng.random(PEOPLE) < expit(-1 - 1.5 * own * (week >= 10))
        return {"action": action}, rng.random(PEOPLE) < expit(own + state - 0.5 + 0.45 * action)

    fit = restless.fit(walk(step))
    slope = fit.direct.set_index("term").loc["slope"]
    assert slope["estimate"] < -3 * slope["se"]
    assert "change with time" not in warned(fit)
    assert "recent" not in warned(fit)


def test_neighbouring_states_share_their_steps():
    log, truth, flags = programmes.wear_and_tear(np.random.default_rng(0))
    fit = restless.fit(log, **flags)
    found = fit.population["mean"].to_numpy().reshape(truth.shape[1:])
    states = np.arange(2, len(found))
    for step, chance in enumerate([0.39, 0.6, 0.01]):
        np.testing.assert_allclose(found[states, 0, states - step], chance, atol=0.08)
    assert np.median(found[:, 1, -1]) > 0.8


def test_a_drift_passes_for_no_effect_in_the_fit_nor_in_its_agent(x64):
    log, truth, _ = programmes.ramp_up(np.random.default_rng(0), 1000)
    fit = restless.fit(log)
    assert abs(fit.effect["mean"]) < 0.035  # the raw difference is about −0.06
    assert abs(fit.direct["estimate"][0]) < 0.035
    assert fit.gain["lower"] < 1
    known = start.known_from_fit(fit, 100)
    belief = from_the_prior.pooled_approximation(
        PopulationPrior(2, 1, False), with_intercept(np.zeros((1, 0))), known.pilot_shift, None
    )
    key = draws.root(0)
    mean = jax.jit(lambda n: belief.sample(belief.init(n, key), n, 0, key, 1)[1])(1.0 * known.pilot)
    # These are the coming round's chances, which are 0.11 below the average round's.
    np.testing.assert_allclose(mean.mean(0), truth.mean(0), atol=0.06)


@pytest.mark.parametrize("design", ["rollout", "campaign", "welcome"])
def test_when_the_calls_were_made_passes_for_no_effect(design):
    rng = np.random.default_rng(1)
    own, joined = rng.normal(0, 1, PEOPLE), rng.integers(12, size=PEOPLE) * (design == "welcome")

    def step(rng, week, state, record):
        tenure, bad = week - joined, week % 5 == 2
        share, shift = {
            "rollout": (0.92 * (week >= 10), 0),
            "campaign": (0.9 if bad else 0.02, -1.2 * bad),
            "welcome": (np.where(tenure < 3, 0.7, 0.05), 1.5 - 0.5 * tenure.clip(0, 5)),
        }[design]
        passes = rng.random(PEOPLE) < expit(own + shift + state - 0.5)
        return {"action": rng.random(PEOPLE) < share, "in": tenure >= 0}, passes

    fit = restless.fit(walk(step).query("`in`"))
    assert abs(fit.effect["mean"]) < min(1.2 * (fit.effect["upper"] - fit.effect["lower"]), 0.09)
    assert fit.effect["upper"] - fit.effect["lower"] < 0.1


def test_a_fading_effect_absent_arms_and_targeting_are_pointed_out():
    own = np.random.default_rng(1).normal(0, 1.5, PEOPLE)

    def step(rng, week, state, record):
        action = rng.random(PEOPLE) < np.where(own < 0, 0.5, 0.2)
        chance = 0.6 * expit(own) + 0.4 * action * (1 - week / WEEKS)
        return {"action": action}, rng.random(PEOPLE) < chance

    fit = restless.fit(walk(step).query("time < 15 or arm % 3 > 0"), prior="independent")
    for words in ("change with time", "no row in the last 3 rounds", "chosen by their record"):
        assert words in warned(fit)


def leaving(rng, week, state, record):
    """State 0 is for good. Nobody goes there from state 2."""
    action, luck = rng.random(len(state)) < 0.4, rng.random(len(state))
    goes, stays = (state == 1) & (luck < 0.08 - 0.06 * action), luck > 0.5 - 0.2 * action
    return {"action": action}, np.where((state == 0) | goes, 0, 1 + stays)


@pytest.fixture(scope="module")
def members():
    log = walk(leaving, states=3)
    log = log[(log["state"] > 0) | (log.groupby("arm")["state"].shift() > 0)]
    return log, restless.fit(log, state_reward={0: 0, 1: 0.5, 2: 1}, budget=20)


def test_those_who_left_have_index_0_and_are_never_listed(members):
    fit = members[1]
    assert "absorbing" in warned(fit)
    rows = fit.summary.groupby("state")
    truth = [
        [[1, 0, 0]] * 2,
        [[0.08, 0.42, 0.5], [0.02, 0.28, 0.7]],
        [[0, 0.5, 0.5], [0, 0.3, 0.7]],
    ]
    expected = restless.whittle_index(truth, [0, 0.5, 1]).indices
    np.testing.assert_allclose(rows["index"].mean(), expected, atol=0.15)
    gone = rows.get_group("0")
    assert not gone[["index_lower", "index_upper", "prob_top", "listed"]].any(axis=None)
    assert fit.population.query("state == '2' and next_state == '0'")["upper"].max() < 0.005
    left = set(gone.query("current")["arm"])
    assert len(left) > 100
    assert left.isdisjoint(next_round(fit, budget=PEOPLE).candidates["arm"])
    for learner in ("random", "current-plan"):
        assert set(Agent(fit, learner, budget=PEOPLE).decide().arms) == set(fit.arms) - left


def test_absorbing_states_can_be_named(members, tmp_path):
    members[0].to_csv(tmp_path / "log.csv", index=False)
    flags = "--prior independent --json --state-reward 0=0 --state-reward 1=1 --state-reward 2=2"
    words = ["fit", "restless", tmp_path / "log.csv", *flags.split(), "--absorbing"]
    fit = json.loads(run(*words, 0).stdout)
    assert fit["settings"]["absorbing"] == ["0"]
    assert "absorbing" not in " ".join(fit["warnings"])
    assert "moves out of it" in run(*words, 1).stderr
    agent = Agent("restless", "random", arms=["a", "b"], budget=2, absorbing=0)
    assert agent.decide({"a": 0, "b": 1}).arms == ("b",)
    with pytest.raises(InputError, match="no state 'gone'"):
        Agent("restless", arms=["a"], budget=1, absorbing="gone")


def test_the_unavailable_are_no_comparison_group():
    def step(rng, week, state, record):
        free = rng.random(PEOPLE) < 0.6
        action = free & (rng.random(PEOPLE) < 0.5)
        return {"action": action, "available": free}, rng.random(PEOPLE) < 0.8 - 0.5 * free

    fit = restless.fit(walk(step))
    assert abs(fit.effect["mean"]) < 0.05
    assert "marked unavailable" in warned(fit)


def test_propensities_undo_a_choice_by_something_that_the_log_lacks():
    def step(rng, week, state, record):
        unwell = rng.random(PEOPLE) < 0.5
        action = rng.random(PEOPLE) < (chance := 0.2 + 0.6 * unwell)
        columns = {"action": action, "propensity": np.where(action, chance, 1 - chance)}
        return columns, rng.random(PEOPLE) < 0.7 - 0.4 * unwell + 0.1 * action

    fit = restless.fit(walk(step))
    assert [fit.effect["mean"], fit.direct["estimate"][0]] == pytest.approx([0.1, 0.1], abs=0.05)


def test_no_gain_is_claimed_from_arms_that_kept_one_action():
    own = np.random.default_rng(1).normal(0, 1.5, PEOPLE)

    def step(rng, week, state, record):
        action = np.arange(PEOPLE) % 2
        return {"action": action}, rng.random(PEOPLE) < 0.8 * expit(own) + 0.15 * action

    fit = restless.fit(walk(step), budget=60)
    assert "cannot tell who responds more" in warned(fit)
    assert fit.gain["mean"] < 2.5
    assert fit.summary.groupby("state")["index"].std().max() < 0.03


def test_rounds_that_go_missing_by_state_are_pointed_out():
    rng = np.random.default_rng(0)
    log = programmes.habits(rng).log
    before = log.groupby("arm")["state"].shift()
    by_state, at_random = (
        warned(restless.fit(log[rng.random(len(log)) > lost], prior="independent"))
        for lost in (0.05 + 0.2 * (before == 0), 0.15)
    )
    assert "state_reward={'missing': X}" in by_state
    assert "depend on the state" not in at_random


def test_flat_priors_do_not_make_the_effect():
    def step(rng, week, state, record):
        action = rng.random(PEOPLE) < 0.1
        return {"action": action}, rng.random(PEOPLE) < 0.8 + 0.1 * action

    fit = restless.fit(walk(step), prior="independent")
    assert fit.effect["mean"] == pytest.approx(0.1, abs=0.04)
    assert "too high" in " ".join(fit.advice)
    assert fit.verdict == "unclear"
    assert "record" not in warned(fit)


def test_a_repair_that_always_works_is_not_said_to_harm_a_sound_machine():
    log = programmes.wear_and_tear(np.random.default_rng(0)).log
    fit = restless.fit(log.assign(state=log["state"] < log["state"].median()))
    assert fit.summary["if_acted"].min() > 0.75  # it is 1, and seen in only five sound machines
    assert fit.effect["mean"] == pytest.approx(0.515, abs=0.06)


def test_a_failed_check_is_a_warning():
    def step(rng, week, state, record):
        action, tired = rng.random(PEOPLE) < 0.4, record[-1]["action"].to_numpy() if week else 0
        return {"action": action}, rng.random(PEOPLE) < 0.3 + 0.4 * action * (1 - tired)

    assert "put the last action in the state" in warned(restless.fit(walk(step)))


def test_the_covariates_table_says_who_does_better_and_who_responds_more():
    rng = np.random.default_rng(1)
    age, town, noise = rng.normal(50, 10, PEOPLE), rng.random(PEOPLE) < 0.5, rng.random(PEOPLE)

    def step(rng, week, state, record):
        action = rng.random(PEOPLE) < 0.4
        chance = 0.35 + 0.007 * (age - 50) + 0.25 * action * town
        columns = {"action": action, "age": age, "home": np.where(town, "town", "farm"), "x": noise}
        return columns, rng.random(PEOPLE) < chance

    table = restless.fit(walk(step), covariate=["age", "home", "x"]).covariates
    assert table["comparison"][1] == "town against farm"
    np.testing.assert_allclose(table["baseline"], [0.07, 0, 0], atol=0.04)
    np.testing.assert_allclose(table["response"], [0, 0.25, 0], atol=0.06)


def test_a_fit_is_a_whole_arviz_object(tmp_path):
    log = restless.simulate(generator="covariates", arms=120, rounds=6).log
    restless.fit(log, covariate=["x1", "x2", "x3"]).save(tmp_path / "fit.nc")
    data = bayesbandit.load(tmp_path / "fit.nc").to_arviz()
    spreads = [each["population"].std(("chain", "draw")) for each in (data.prior, data.posterior)]
    assert (spreads[0] > 2 * spreads[1]).all()
    assert (data.sample_stats["energy"] >= -data.sample_stats["lp"]).all()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import arviz
        import matplotlib.pyplot as plt

        flat = restless.fit(log, prior="independent").to_arviz()
        assert arviz.compare({"flat": flat, "pooled": data}).index[0] == "pooled"
        arviz.plot_energy(data)
        (getattr(arviz, "plot_ppc", None) or arviz.plot_ppc_dist)(data)
        plt.close("all")
