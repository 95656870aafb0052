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
