"""The verdict and its five sentences, in every family. The logs are simulated."""

import dataclasses
import json

import numpy as np
import pandas as pd
import pytest
from support import FAMILIES, run

import bayesbandit
from bayesbandit import Agent, next_round, nudging, recharging, restless
from bayesbandit.decisions.verdict import Contest, Proposal, conclude
from bayesbandit.inference.sampling import Diagnostics
from bayesbandit.nudging.advice.plan import NOTHING, Prospects, best_plan, chances_of_being_best
from bayesbandit.recharging.advice import rates_at_random
from bayesbandit.results.doubts import Doubt, Gravity
from bayesbandit.results.intervals import Interval

AGES = np.arange(8)
FADING = 0.5 ** (AGES / 2)
SOUND = 0.2 + FADING


def pilot(each=40, sd=0.5, seed=0, **curves):
    """The noise has a mean of 0 in each cell, so that the right answer holds on any seed."""
    arm, age, _ = np.indices((len(curves), len(AGES), each)).reshape(3, -1)
    noise = np.random.default_rng(seed).normal(0, sd, (len(arm) // each, each))
    truth = np.array([each + 0 * AGES for each in curves.values()])
    reward = 3 + truth[arm, age] + (noise - noise.mean(1, keepdims=True)).ravel()
    return pd.DataFrame({"arm": np.array(list(curves))[arm], "age": age, "reward": reward})


def assert_short(fit):
    assert fit.advice[0].startswith(f"{fit.verdict.capitalize()}: ")
    assert len(fit.advice) <= 5
    assert len(" ".join(fit.advice).split()) <= 115
    assert (fit.to_dict()["verdict"], fit.to_dict()["reason"]) == (fit.verdict, fit.reason)


def concluded(fits, better, best=1.0, doubts=()):
    gains = np.where(np.arange(1000) < 1000 * better, 1.0, -1.0)
    proposal = Proposal(Contest.of("x", gains, best), "do y", "It gains.", "", "It assumes.")
    fit = dataclasses.replace(fits["nudging"], findings={}, _doubts=list(doubts))
    return conclude(fit, proposal)


@pytest.mark.parametrize(
    ("better", "best", "verdict"),
    [(0.9, 1, "act"), (0.899, 1, "unclear"), (0.05, 0.2, "unclear"), (0.05, 0.09, "hold")],
)
def test_the_bars(fits, better, best, verdict):
    fit = concluded(fits, better, best)
    assert (fit.verdict, fit.prob_better) == (verdict, pytest.approx(better))
    assert ("90%" in fit.reason) == (verdict == "act")
    assert_short(fit)


@pytest.mark.parametrize("gravity", Gravity)
def test_the_gravest_doubt_comes_first_and_may_overrule_the_draws(fits, gravity):
    doubt = Doubt(gravity, "The cause.", "The cure.")
    fit = concluded(fits, 1, doubts=[Doubt(Gravity.NOTE, "A note."), doubt, doubt])
    assert (
        fit.warnings == ["The cause. The cure.", "A note."][:: -1 if gravity.name == "NOTE" else 1]
    )
    if gravity.name in ("CAUTION", "NOTE"):
        assert fit.verdict == "act"
    else:
        assert (fit.verdict, fit.reason) == ("unclear", "The cause. The cure.")
        assert "It gains." not in fit.advice


@pytest.mark.parametrize(
    ("curves", "cost", "plan"),
    [
        ([[4, 2, 0], [1, 1, 1]], 3, (0, 2, True, 1.5)),
        ([[4, 2, 0], [1, 1, 1]], 2.5, (0, 2, True, 1.75)),
        ([[1, 0, 0], [2, 2, 2]], 3, (1, 3, False, 1)),
        ([[1, 0, 0], [2, 2, 2]], 7, (NOTHING, 3, False, 0)),  # one nudge does not repay 7 by age 2
        ([[-1, -1, -1], [-2, -2, -2]], 0, (NOTHING, 3, False, 0)),
    ],
)
def test_the_best_plan_by_hand(curves, cost, plan):
    curves, costs = np.array(curves, float), np.full(2, cost)
    keepable = np.ones(2, bool)
    assert best_plan(Prospects(curves, curves, 1, True, keepable), costs)[:4] == plan
    chances = chances_of_being_best(
        Prospects(curves[None], curves[None], 1, True, keepable), costs, False
    )
    assert chances[plan[0]] == chances.sum() == 1


def test_a_nudge_that_turns_harmful_and_is_not_restored_is_stopped():
    first = np.array([[3.0, 1, -1, -1]])
    plan = best_plan(Prospects(first, 0 * first - 1, 1, True, np.ones(1, bool)), np.ones(1))
    assert (plan.cycle, plan.stops, plan.value) == (2, True, 1.5)


def test_a_random_schedules_delays_match_a_simulation():
    shown = np.random.default_rng(0).random((200_000, 5)).argsort(1)[:, 0] < 2
    delays = np.diff(np.flatnonzero(shown)).clip(max=4)
    assert rates_at_random(5, 4, 2)[0] == pytest.approx(np.bincount(delays)[1:] / 2e5, abs=0.005)


@pytest.fixture(scope="module")
def sound():
    return nudging.fit(pilot(a=SOUND, b=0.1, none=0), control="none", cost=1)


def test_a_clear_gain_is_acted_on(sound):
    best = nudging.best_cycle([SOUND], 1)
    assert sound.verdict == "act"
    assert sound.gain["lower"] < best.value < sound.gain["upper"]
    assert sound.advice[1].startswith("Send 'a', and replace it every")
    assert (
        "provided that a new one works like the first" in sound.advice[1]
    )  # which this log never tested
    assert_short(sound)


@pytest.mark.thorough
def test_the_table_by_cost_names_the_plan_of_a_fit_at_that_cost(sound):
    assert {"a", "none"} <= set(sound.by_cost["arm"])
    for row in sound.by_cost.to_dict("records"):
        fit = nudging.fit(pilot(a=SOUND, b=0.1, none=0), control="none", cost=row.pop("cost"))
        assert {key: fit.plan[key] for key in row} == pytest.approx(row)


@pytest.mark.parametrize("cost", [None, 0.5])
def test_a_harmful_type_is_held_back(cost):
    fit = nudging.fit(pilot(a=-1, b=-0.5, none=0), control="none", cost=cost)
    assert (fit.verdict, fit.advice[1]) == ("hold", "Send nothing.")
    assert fit.prob_nothing > 0.99 > 0.01 > fit.summary["prob_best"].max()
    assert set(fit.by_cost["arm"]) == {"none"}
    assert cost is None or (fit.plan["arm"], fit.plan["value"]) == ("none", 0)
    assert_short(fit)


@pytest.mark.parametrize("control", ["none", None])
@pytest.mark.thorough
def test_a_type_that_is_never_replaced_still_pays_its_cost(control):
    log = pilot(a=2, b=1.5, **({control: 0} if control else {}))
    fit = nudging.fit(log, control=control, cost={"a": 14, "b": 1})
    assert (fit.verdict, fit.plan["arm"]) == ("act", "b")
    assert fit.gain["mean"] == pytest.approx(1.375 if control else (1.375 - 0.25) / 2, abs=0.05)
    assert next_round(fit, policy="mean").decisions["arm"].item() == "b"


@pytest.mark.thorough
def test_a_hold_says_when_a_lasting_effect_would_repay_its_cost():
    fit = nudging.fit(pilot(a=2, none=0, sd=0.05), control="none", cost=39)
    assert (fit.verdict, "within the 8 rounds" in fit.reason) == ("hold", True)
    assert "after about 20 rounds" in fit.advice[-1]


@pytest.mark.thorough
def test_harm_on_average_is_no_hold_if_some_people_gain():
    new, old = pilot(a=1, none=0).assign(who="new"), pilot(a=-2, none=0).assign(who="old")
    fit = nudging.fit(pd.concat([new, old]), control="none", moderator="who", cost=0.1)
    assert (fit.verdict, "people with who = new" in fit.reason) == ("unclear", True)
    assert nudging.fit(new, control="none", cost=0.1).verdict == "act"


@pytest.mark.thorough
def test_wild_rows_do_not_hide_each_other():
    log = pilot(a=1, none=0)
    log.loc[[400, 500], "reward"] = 5_000
    fit = nudging.fit(log, control="none", cost=0.1)
    assert (fit.verdict, "rests on rows 401, 501" in fit.advice[0]) == ("unclear", True)


@pytest.mark.thorough
def test_a_list_that_only_avoids_harm_is_not_acted_on():
    """A call does nothing in state 0, and harm in state 1. Every person has the same moves."""
    good = {(0, 0): 2, (0, 1): 2, (1, 0): 8, (1, 1): 4}  # of 10
    moves = [(*cell, int(move < count)) for cell, count in good.items() for move in range(10)]
    rows = [(arm, *move) for arm in range(30) for move in (moves if arm % 2 else moves[::-1])]
    log = pd.DataFrame(rows, columns=["arm", "state", "action", "next_state"])
    fit = restless.fit(log, budget=5)
    assert fit.prob_better > 0.9
    assert fit.verdict != "act"


@pytest.mark.parametrize("cost", [0.5, 3])
@pytest.mark.thorough
def test_a_first_nudge_that_pays_is_sent_whatever_an_idle_type_might_earn(cost):
    log = pilot(a=3 - AGES, b=0.05, none=0)
    fit = nudging.fit(log, control="none", cost=cost, restoration=0, renewals=0.2)
    assert (fit.verdict, fit.plan["arm"], fit.plan["replace"]) == ("act", "a", False)
    assert "and then stop" in fit.advice[1]
    assert fit.summary["prob_best"][0] > 0.9
    assert fit.plan["renewal_worth"] == 0
    assert fit.by_cost["value"].iloc[0] >= fit.plan["value"] * 0.7


@pytest.mark.thorough
def test_a_plan_for_ages_that_were_never_seen_is_unclear():
    age = np.arange(10, 26)
    log = {"arm": "a", "age": age, "reward": 8 * 0.5 ** (age / 5), "se": 0.05}
    assert "ages below 10" in nudging.fit(log, cost=1).reason


def test_secondary_claims_are_made_only_as_far_as_the_log_supports_them():
    fit = nudging.fit(pilot(a=1, b=1, none=0), control="none", cost=0.05)
    assert fit.verdict == "act"
    assert "replace" not in fit.advice[1]
    assert "not settle which type is best" in fit.advice[3]
    assert "nor whether replacing it pays" in fit.advice[3]
    assert_short(fit)


@pytest.mark.thorough
def test_no_effect_is_unclear():
    fit = nudging.fit(pilot(a=0, b=0, none=0), control="none", cost=0.01)
    assert (fit.verdict, "larger pilot" in fit.reason) == ("unclear", True)
    assert_short(fit)


@pytest.mark.thorough
def test_fresh_texts_that_do_no_better_are_not_advised():
    """A standard text and a new one each day wear off alike, since people tire of the prompt."""
    rng = np.random.default_rng(0)
    person, day = np.indices((350, 30)).reshape(2, -1)
    arm = rng.choice(["standard", "fresh", "none"], len(day), p=[0.3, 0.3, 0.4])
    opens = rng.random(len(day)) < 0.04 + (arm != "none") * (0.05 + 0.15 * 0.5 ** (day / 5))
    log = {"unit": person, "time": day, "arm": arm, "reward": 1 * opens}
    log["variant"] = np.where(arm == "fresh", day, 0)
    fit = nudging.fit(log, control="none", variant="variant", cost=0.1)
    assert fit.verdict == "act"
    assert "replace it every" not in " ".join(fit.advice)


@pytest.mark.parametrize("family", ["nudging", "recharging"])
@pytest.mark.thorough(after=1)
def test_an_answer_that_rests_on_one_row_names_it_and_removing_it_cures(family):
    log = pilot(a=1, b=0.5, c=0).sample(frac=1, random_state=0, ignore_index=True)
    log["delay"] = log["age"] + 1
    at = int((log["arm"] == "c").idxmax())
    log.loc[at, "reward"] = 1e6
    fit = getattr(bayesbandit, family).fit(log)
    assert fit.verdict == "unclear"
    assert f"rests on row {at + 1}, whose outcome is 1,000,000" in fit.advice[0]
    assert "'a'" in fit.reason
    assert getattr(bayesbandit, family).fit(log.drop(at)).verdict == "act"


@pytest.mark.thorough
def test_an_outlier_that_changes_nothing_is_only_a_caution():
    log = pilot(a=5, b=0)
    log.loc[100, "reward"] += 30
    fit = nudging.fit(log)
    assert (fit.verdict, "lean on row 101" in " ".join(fit.warnings)) == ("act", True)


@pytest.mark.parametrize("family", ["nudging", "recharging"])
@pytest.mark.parametrize(("clicks", "verdict"), [(0, "unclear"), (3, "unclear"), (60, "act")])
@pytest.mark.thorough(after=1)
def test_a_few_events_decide_nothing(family, clicks, verdict):
    log = pilot(a=0, b=0).assign(reward=0, delay=lambda log: log["age"] + 1)
    log.loc[np.linspace(0, 319, clicks).astype(int), "reward"] = 1
    fit = getattr(bayesbandit, family).fit(log)
    assert (fit.verdict, "10 events or more" in fit.reason) == (verdict, clicks < 10)
    assert_short(fit)


@pytest.mark.thorough
def test_one_age_says_nothing_of_replacing_but_can_compare_types():
    log = pilot(a=1, b=0).query("age == 0")
    assert "one age only" in nudging.fit(log, cost=0.5).reason
    assert nudging.fit(log).verdict == "act"


@pytest.mark.thorough
def test_a_drift_that_could_be_wear_supports_no_replacing_until_there_is_a_control_group():
    log = pilot(a=2 * FADING, none=0).rename(columns={"age": "time"})
    assert "could be a drift" in nudging.fit(log.query("arm == 'a'"), cost=1).reason
    assert nudging.fit(log, control="none", cost=1).verdict == "act"


@pytest.mark.parametrize(
    ("curve", "shape"),
    [
        (np.exp(-((np.arange(20) - 7) ** 2) / 20), "smooth"),
        (1 - 0.7 * (np.arange(20) > 15), "step"),
    ],
)
@pytest.mark.thorough
def test_a_shape_that_misfits_is_unclear_and_the_named_one_cures_it(curve, shape):
    rng, age = np.random.default_rng(0), np.arange(20)
    log = {"arm": "a", "age": age, "reward": curve + rng.uniform(-0.01, 0.01, 20), "se": 0.02}
    fit = nudging.fit(log, cost=1, shape="exponential")
    assert (fit.verdict, f"shape='{shape}'" in fit.reason) == ("unclear", True)
    assert nudging.fit(log, cost=1, shape=shape).verdict == "act"


@pytest.mark.thorough
def test_a_misread_log_is_unclear_and_the_named_flag_cures_it():
    day = np.tile(np.arange(30), 2)
    log = {"arm": np.repeat(["a", "none"], 30), "time": day, "trials": 1000 * (day + 1)}
    log["reward"] = np.repeat([150, 100], 30) * (day + 1) + day % 3
    fit = nudging.fit(log, control="none")
    assert (fit.verdict, "cumulative=True" in fit.reason) == ("unclear", True)
    assert nudging.fit(log, control="none", cumulative=True).verdict == "act"


@pytest.mark.thorough
def test_with_a_slot_for_every_item_and_no_recovery_there_is_nothing_to_gain():
    log = pilot(a=1, b=0).assign(delay=lambda log: log["age"] + 1)
    assert recharging.fit(log, budget=2).verdict == "hold"


@pytest.mark.thorough
def test_a_few_calls_decide_nothing():
    log = restless.simulate(arms=40, rounds=10).log
    fit = restless.fit(log.assign(action=1 * (np.arange(len(log)) % 200 == 1)), budget=5)
    assert (fit.verdict, "after acting" in fit.advice[0]) == ("unclear", True)


@pytest.mark.parametrize("control", ["none", None])
@pytest.mark.thorough(after=1)
def test_minimising_nudges_plans_as_maximising_the_opposite_does(control):
    log = pilot(a=-SOUND, b=0.5, none=0)
    fit = nudging.fit(log, control=control, cost=1, minimise=True)
    mirror = nudging.fit(log.assign(reward=-log["reward"]), control=control, cost=1)
    assert (fit.verdict, fit.plan["arm"]) == ("act", "a")
    assert fit.gain == pytest.approx(mirror.gain, abs=0.03)
    assert fit.plan["value"] == pytest.approx(mirror.plan["value"], abs=0.03)
    np.testing.assert_allclose(fit.curves["mean"], -mirror.curves["mean"], atol=0.05)
    assert "should lower 'reward'" in fit.advice[2]
    assert next_round(fit, policy="mean").decisions["arm"].item() == "a"


@pytest.mark.thorough
def test_a_minimising_agent_learns_from_the_outcome_as_it_is(tmp_path):
    fit = nudging.fit(pilot(each=2, a=0, b=0), cost=0, minimise=True)
    Agent(fit).save(tmp_path / "agent.nc")
    agent, chosen = Agent.load(tmp_path / "agent.nc"), []
    for _ in range(150):
        decision = agent.decide()
        chosen += decision.arms
        agent.observe(decision, {chosen[-1]: {"a": 3.7, "b": 2.3}[chosen[-1]]})
    assert chosen[-50:].count("b") > 40
    assert set(agent.history()["reward"]) <= {3.7, 2.3}


@pytest.mark.thorough
def test_minimising_items_fills_every_slot_and_expects_rest_to_lower_the_outcome():
    log = recharging.simulate(arms=4, budget=1, max_delay=5, noise=0.3, rounds=1200).log
    mirror = recharging.fit(log, max_delay=5, budget=1)
    flipped = log.assign(reward=5 - log["reward"])
    fit = recharging.fit(flipped, max_delay=5, budget=1, minimise=True)
    assert (fit.verdict, fit.change_detected) == ("act", True)
    assert fit.summary["rate"].sum() == pytest.approx(1)
    assert fit.gain == pytest.approx(mirror.gain, abs=0.03)
    assert fit.plan["value"] == pytest.approx(mirror.plan["value"] - 5, abs=0.03)
    np.testing.assert_allclose(fit.curves["mean"], 5 - mirror.curves["mean"], atol=0.03)
    assert len(next_round(fit).decisions) == 1
    scored = [
        bayesbandit.backtest("recharging", each, max_delay=5, minimise=minimise).policies["gain"]
        for each, minimise in ((flipped, True), (log, False))
    ]
    np.testing.assert_allclose(scored[0][1:], scored[1][1:], atol=0.03)
    assert scored[0][0] > 0


def test_minimising_states_makes_state_1_the_bad_one():
    log = restless.simulate(arms=12, rounds=30).log
    mirror = restless.fit(log, prior="independent", budget=3)
    flipped = log.assign(state=1 - log["state"])
    fit = restless.fit(flipped, prior="independent", budget=3, minimise=True)
    assert fit.gain == pytest.approx(mirror.gain, abs=1e-4)
    assert set(fit.summary.query("listed")["arm"]) == set(mirror.summary.query("listed")["arm"])


def test_next_carries_the_verdict_and_says_how_far_it_explores():
    log = restless.simulate(arms=30, rounds=10).log
    fit = restless.fit(log, prior="independent", budget=8)
    drawn, planned = next_round(fit, seed=1), next_round(fit, policy="mean")
    assert (drawn.to_dict()["verdict"], drawn.reason) == (fit.verdict, fit.reason)
    on_the_plan = drawn.candidates["arm"].isin(planned.decisions["arm"])
    assert drawn.explored == pytest.approx(1 - drawn.candidates["propensity"][on_the_plan].mean())
    changed = len(set(drawn.decisions["arm"]) - set(planned.decisions["arm"]))
    assert (f"changed {changed} of 8 choices" if changed else "changed none") in drawn.advice[1]
    assert (planned.explored, len(planned.advice)) == (0, 1)


def test_next_says_how_far_it_explores_for_many_people():
    fit = nudging.fit(pilot(each=4, a=1, b=1, none=0), control="none", cost=1)
    people = pd.DataFrame({"unit": range(3_000), "arm": "a", "age": np.nan})
    drawn, planned = (next_round(fit, people, policy=each) for each in ("thompson", "mean"))
    differ = (drawn.decisions["arm"] != planned.decisions["arm"]).mean()
    assert drawn.explored == pytest.approx(differ, abs=0.05)


@pytest.mark.parametrize("family", FAMILIES)
def test_an_older_fit_has_no_verdict_and_says_so(fits, family):
    assert (fits[family].verdict, "Fit the log again" in fits[family].reason) == ("unclear", True)


def test_the_command_line_keeps_the_rest_behind_verbose(tmp_path):
    log = pilot(a=SOUND, b=0.1, none=0).rename(columns={"arm": "message", "age": "day"})
    log.to_csv(tmp_path / "log.csv", index=False)
    flags = "--arm", "message", "--age", "day", "--control", "none", "--cost", 1
    command = "fit", "nudging", tmp_path / "log.csv", *flags
    files = "--out", tmp_path / "fit.nc", "--report", tmp_path / "fit.html"
    short, long = run(*command, *files).stdout, run(*command, "--verbose").stdout
    assert short.startswith("Act: ")
    assert "  message  index" in short
    assert "round" not in long
    for rest in ("Details", "Assumptions", "Priors", "Direct estimates"):
        assert (f"\n{rest}" in short, f"\n{rest}" in long) == (False, True)
        assert rest in (tmp_path / "fit.html").read_text()
    assert json.loads(run(*command, "--json").stdout)["verdict"] == "act"
    assert run("next", tmp_path / "fit.nc").stdout.startswith("The fit's verdict is 'act'")
    assert bayesbandit.load(tmp_path / "fit.nc").details[0] in long


@pytest.mark.parametrize(
    ("figures", "said"),
    [
        ((0.2512, 0.0123, 0.4987), "0.25 (0.01 to 0.50)"),
        ((12345.6, 11111.1, 13579.9), "12,300 (11,100 to 13,600)"),
        ((0.164, -0.00026, 0.442), "0.16 (0.00 to 0.44)"),
        ((100.02341, 100.02111, 100.0262), "100.023 (100.021 to 100.026)"),
        ((0, 0, 0), "0 (0 to 0)"),
    ],
)
def test_figures_are_rounded_to_their_uncertainty(figures, said):
    assert str(Interval(*figures)) == said


@pytest.mark.parametrize(
    ("rhat", "size", "verdict"), [(1.009, 350, "act"), (1.1, 2000, "unclear"), (1, 50, "unclear")]
)
def test_only_a_sampler_that_is_far_off_overrules_the_draws(fits, rhat, size, verdict):
    fit = concluded(fits, 1, doubts=Diagnostics(rhat, size, 0).doubts())
    assert (fit.verdict, "did not fully converge" in fit.warnings[0]) == (verdict, True)
