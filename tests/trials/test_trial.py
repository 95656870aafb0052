"""Trials of whole policies, against hand calculations and simulated truths."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import run

from bayesbandit import InputError, report, trial
from studies.policy_trials import KINDS, Design

STRONG = Design(people=2000, lift=0.5)


def log_of(design, seed=0):
    return design.log(np.random.default_rng(seed))


def analysed(log, **flags):
    return trial(log, **{"control": "usual"} | flags)


def totals(log, *columns):
    return log.groupby(["unit", "policy", *columns], as_index=False)["reward"].sum()


@pytest.fixture(scope="module")
def log():
    return log_of(STRONG)


def test_the_gain_is_the_difference_of_peoples_totals_with_welchs_interval(log):
    result, people = analysed(log.sample(frac=1, random_state=0)), totals(log)
    new, usual = (people["reward"][people["policy"] == name] for name in ("new", "usual"))
    welch = stats.ttest_ind(new, usual, equal_var=False).confidence_interval(0.9)
    row = result.policies.set_index("policy").loc["new"]
    assert row["gain"] == pytest.approx(new.mean() - usual.mean())
    assert row[["gain_lower", "gain_upper"]].tolist() == pytest.approx(welch, rel=3e-3)
    assert (result.verdict, result.warnings) == ("act", [])

    early = totals(log[log["time"] < 7]).groupby("policy")["reward"].mean()
    course = result.course.set_index(["policy", "rounds"])["gain"]["new"]
    assert [course[7], course[28]] == pytest.approx([early["new"] - early["usual"], row["gain"]])


def test_earning_more_a_round_while_driving_people_away_is_worse():
    result = analysed(log_of(Design(people=4000, lift=0.15, leaving=0.035)))
    assert result.policies["per_round"].is_monotonic_decreasing
    assert result.verdict == "hold"
    assert "fewer rounds" in " ".join(result.advice)


def test_a_covariate_narrows_the_interval(log):
    plain, adjusted = (analysed(log, covariate=x).policies.iloc[0] for x in (None, "before"))
    assert adjusted["gain_upper"] - adjusted["gain"] < 0.8 * (plain["gain_upper"] - plain["gain"])


def test_a_short_list_is_judged_by_those_within_its_reach():
    design, flags = KINDS["the same, with `--priority`"]
    people = totals(log := log_of(design), "priority", "served")
    sharp, plain = (analysed(log, **each).policies.iloc[0] for each in (flags, {}))
    # The paper's estimator sets the served against the same share of the control, by priority.
    new, usual = (people[people["policy"] == name] for name in ("new", "usual"))
    share = new["served"].mean()
    would_be = usual.nlargest(round(share * len(usual)), "priority")
    papers = share * (new["reward"][new["served"]].mean() - would_be["reward"].mean())
    margin = sharp["gain_upper"] - sharp["gain"]
    assert abs(sharp["gain"] - papers) < margin
    assert margin < (plain["gain_upper"] - plain["gain"]) / 2


@pytest.mark.thorough
@pytest.mark.parametrize(
    "kind", ["a holdout of a tenth, people joining", "the same, with `--priority`"]
)
def test_intervals_hold_nine_times_in_ten(kind):
    design, flags = KINDS[kind]
    rows = [analysed(log_of(design, seed), **flags).policies.iloc[0] for seed in range(120)]
    assert 0.8 < np.mean([x["gain_lower"] < design.gain < x["gain_upper"] for x in rows]) < 0.99


def test_a_guardrail_or_a_shrinking_lead_withholds_act(log):
    harmed = log.assign(complaints=(log["policy"] == "new") & (log["unit"] % 9 == 0))
    result = analysed(harmed, guardrail="complaints")
    assert (result.verdict, "raises 'complaints'" in result.reason) == ("unclear", True)
    assert result.guardrails["change_lower"][0] > 0
    fading = log.assign(reward=log["reward"] * ((log["policy"] == "usual") | (log["time"] < 23)))
    assert "last quarter" in analysed(fading).reason


def test_lost_people_and_unlike_groups_make_it_unclear(log):
    lost = log[(log["policy"] == "new") | (log["unit"] % 4 > 0)]
    assert "no usual split" in analysed(lost).reason
    assert "planned shares" in analysed(lost, share={"new": 0.5}).reason
    assert analysed(lost, share={"new": 4 / 7}).verdict == "act"
    assert analysed(log_of(Design(share=0.9))).warnings == []
    keen = log.assign(policy=np.where(log["before"] + log["unit"] % 9 > 10, "new", "usual"))
    assert "differ in 'before'" in " ".join(analysed(keen, covariate="before").warnings)
    blanks = log.assign(reward=log["reward"].mask((log["policy"] == "usual") & (log["time"] == 3)))
    assert "blank more often" in analysed(blanks).reason
    assert "fewer rounds" in analysed(log_of(Design(leaving=0.03)), minimise=True).reason


def test_blocks_undo_a_split_that_changed_as_people_joined():
    first, second = (log_of(Design(share=x, lift=0), seed) for seed, x in enumerate((0.2, 0.8)))
    second = second.assign(unit=second["unit"] + 1000, time=second["time"] + 20).query("time < 28")
    both = pd.concat([first, second])
    assert "first rows come at different times" in analysed(both).reason
    row = analysed(both, block="time").policies.iloc[0]
    assert abs(row["gain"]) < row["gain_upper"] - row["gain_lower"] < 1.5


def test_less_can_be_better():
    log = {"policy": ["usual", "new"] * 50, "reward": np.arange(100) % 7 - np.arange(100) % 2 * 3}
    result = analysed(log, minimise=True)
    assert (result.verdict, "lower 'reward'" in result.advice[1]) == ("act", True)


def test_the_command_gives_json_and_a_page(log, tmp_path):
    log.rename(columns={"policy": "group"}).to_csv(path := tmp_path / "log.csv", index=False)
    flags = "--policy", "group", "--control", "usual", "--guardrail", "left", "--share", "new=0.5"
    done = run("trial", path, *flags, "--json", "--report", tmp_path / "trial.html")
    assert json.loads(done.stdout)["policies"] == analysed(log).to_dict()["policies"]
    assert "Did it work?" in (tmp_path / "trial.html").read_text()
    assert "Guardrails" in run("trial", path, *flags).stdout
    assert "img" in analysed(totals(log))._repr_html_()
    with pytest.raises(InputError, match="what trial returns"):
        report.plot_trial(log)


@pytest.mark.parametrize(
    ("change", "flags", "words"),
    [
        (lambda x: x, {"control": None}, "Name the policy"),
        (lambda x: x, {"control": "old"}, "old"),
        (lambda x: x.drop(columns="policy"), {}, "no column 'policy'"),
        (lambda x: x.drop(columns="unit"), {}, "Name the people"),
        (lambda x: x.assign(policy="usual"), {}, "needs two"),
        (lambda x: x.assign(policy=x["policy"].where(x["time"] < 9, "new")), {}, "another policy"),
        (lambda x: x.assign(policy=x["policy"].where(x["unit"] > 0, "x")), {}, "Only one person"),
        (lambda x: x.assign(reward=np.nan), {}, "empty"),
        (lambda x: x, {"priority": "priority"}, "go together"),
        (lambda x: x, {"share": {"new": 0.7, "usual": 0.7}}, "add up to 1"),
        (lambda x: x, {"guardrail": "spam"}, "spam"),
        (lambda x: x.assign(site=x["policy"]), {"block": "site"}, "cannot be compared"),
    ],
)
def test_bad_input_is_refused_with_its_cause(change, flags, words):
    with pytest.raises(InputError, match=words):
        analysed(change(log_of(Design(people=40))), **flags)


def test_groups_with_the_same_rounds_are_not_said_to_differ_in_them():
    unit, time = np.indices((500, 10)).reshape(2, -1)
    policy = np.where(unit % 5, "new", "usual")
    for seed in range(5):
        reward = np.random.default_rng(seed).poisson(np.where(policy == "new", 0.6, 1))
        log = {"unit": unit, "time": time, "policy": policy, "reward": reward}
        result = analysed(log, minimise=True, share={"usual": 0.2})
        assert (result.verdict, "fewer rounds" in str(result)) == ("act", False)


def test_blanks_at_the_end_are_doubted_unless_the_person_had_left(log):
    unloaded = (log["policy"] == "usual") & (log["time"] > 24)
    assert "blank more often" in analysed(log.assign(reward=log["reward"].mask(unloaded))).reason
    harms = log.assign(harm=(log["unit"] % 2).mask(log["policy"] == "new"))
    assert "'harm' is blank" in analysed(harms, guardrail="harm").reason
    leaving = log_of(Design(people=4000, leaving=0.035))
    padding = leaving[leaving["left"] & (leaving["time"] < 27)].assign(time=27, reward=np.nan)
    assert analysed(pd.concat([leaving, padding])).verdict == "hold"


def test_newcomers_do_not_hide_a_harm_that_comes_later():
    log = log_of(Design(people=4000, lift=0, joining=28))
    tenure = log["time"] - log.groupby("unit")["time"].transform("min")
    added = (log["policy"] == "new") * np.where(tenure < 7, 0.6, -0.2)
    result = analysed(log.assign(reward=log["reward"] + added))
    assert (result.verdict, "people's time in it" in result.reason) == ("unclear", True)
    assert "since the average person's first row" in result.advice[1]


def test_people_who_were_not_compared_are_owned_up_to(log):
    rollout = log.assign(wave=(log["unit"] > 1000) & (log["policy"] == "new"))
    assert "lack a policy" in analysed(rollout, block="wave").reason
    assert "beyond the list's reach" in (
        analysed(log.assign(top=log["priority"] > 0.9), priority="priority", served="top").reason
    )
    events = log[["policy", "reward"]].assign(customer_id=log["unit"])
    assert "several rows each" in analysed(events).reason
