"""Public data sets, against figures computed or published apart from this library."""

import json
import re
import runpy

import numpy as np
import pandas as pd
import pytest
from support import ROOT, run

from bayesbandit import nudging, recharging, restless


def assert_converged(diagnostics, warnings):
    assert diagnostics["max_rhat"] <= 1.01
    assert diagnostics["min_ess"] >= 400
    assert diagnostics["divergences"] == 0
    assert "converge" not in " ".join(warnings)


def test_heartsteps_walking_suggestions_wear_off(real_data):
    flags = "--arm kind --age day --reward log_steps_after --control none --unit person"
    done = run(
        "fit",
        "nudging",
        real_data / "heartsteps.csv",
        *flags.split(),
        "--covariate",
        "log_steps_before",
        "--cost",
        3,
        "--json",
    )
    fit = json.loads(done.stdout)
    assert_converged(fit["diagnostics"], fit["warnings"])
    walking = pd.DataFrame(fit["curves"]).query("arm == 'walking'").set_index("step")
    assert walking.loc[0, "lower"] < 0.73 < walking.loc[0, "upper"]
    assert walking["mean"].mean() == pytest.approx(0.21, abs=0.1)
    assert max(fit["summary"], key=lambda row: row["prob_best"])["arm"] == "walking"
    direct = pd.DataFrame(fit["direct"]).query("arm == 'walking'")[["estimate", "se"]]
    np.testing.assert_allclose(direct[:2], [[0.21, 0.09], [0.73, 0.15]], rtol=0.06)
    # Least squares gives -0.025 with one baseline for all days, and this with one for each day.
    rows = pd.read_csv(real_data / "heartsteps.csv").query("kind != 'antisedentary'")
    x = [
        pd.get_dummies(rows["day"]),
        rows["log_steps_before"],
        rows["sent"],
        rows["sent"] * rows["day"],
    ]
    slope = np.linalg.lstsq(np.column_stack(x).astype(float), rows["log_steps_after"])[0][-1]
    assert direct.iloc[2].tolist() == [pytest.approx(slope), pytest.approx(0.006, rel=0.06)]


def test_heartsteps_at_a_low_cost_depends_on_the_shape(real_data):
    columns = {"arm": "kind", "age": "day", "reward": "log_steps_after", "unit": "person"}
    fit = nudging.fit(
        real_data / "heartsteps.csv",
        **columns,
        control="none",
        covariate="log_steps_before",
        cost=0.5,
    )
    assert "plausible shapes disagree" in str(fit)
    assert fit.summary["prob_best"].max() < 0.9


def counts_to(fit, state):
    table = fit.population
    totals = table.groupby(["state", "action"], sort=False)["count"].sum().tolist()
    return list(zip(table.loc[table["next_state"] == state, "count"], totals, strict=True))


@pytest.mark.thorough
def test_heartsteps_as_a_restless_log_shows_no_clear_effect(real_data):
    fit = restless.fit(
        real_data / "heartsteps.csv", arm="person", time="slot", state="active", action="sent"
    )
    assert_converged(fit.diagnostics, fit.warnings)
    assert counts_to(fit, "1") == [(412, 865), (642, 1242), (763, 1173), (1087, 1708)]
    assert "no clear effect" in " ".join(fit.advice)


def test_respiratory_treatment_helps(real_data):
    columns = {"arm": "patient", "time": "month", "state": "status", "action": "treated"}
    fit = restless.fit(
        real_data / "respiratory.csv", **columns, state_reward={"poor": 0, "good": 1}
    )
    assert_converged(fit.diagnostics, fit.warnings)
    assert counts_to(fit, "good") == [(26, 126), (29, 78), (75, 102), (119, 138)]
    assert "Acting helps" in " ".join(fit.advice)


@pytest.mark.thorough
def test_the_gallerys_engagement_on_the_respiratory_trial(real_data):
    flags = "--arm patient --time month --state status --action treated"
    flags += " --state-reward poor=0 --state-reward good=1"
    fit, _ = gallery_example("engagement.py", real_data / "respiratory.csv", flags)
    assert 0 < fit["effect"]["lower"] < 0.138 < fit["effect"]["upper"]  # the direct estimate
    assert fit["verdict"] == "unclear"


def rise_by_log_delay(fit):
    return np.polyfit(np.log(np.arange(1, 9)), fit.curves.groupby("step")["mean"].mean(), 1)[0]


def fit_juice(log, **options):
    return recharging.fit(
        log, arm="brand", time="week", reward="lift", max_delay=8, budget=2, **options
    )


@pytest.mark.thorough
def test_orange_juice_may_recover(real_data):
    """Least squares gives 0.26 (0.09), and 0.14 (0.09) once the weeks may drift."""
    fit = fit_juice(real_data / "orange-juice.csv")
    assert_converged(fit.diagnostics, fit.warnings)
    assert fit.rows == 234
    assert 0.2 < fit.shape_weights["flat"] < 0.5
    fit = fit_juice(real_data / "orange-juice.csv", shape="saturating")
    assert rise_by_log_delay(fit) == pytest.approx(0.26, abs=2 * 0.09)


@pytest.mark.thorough
def test_shuffled_orange_juice_rarely_claims_recovery(real_data):
    """At one in ten, 10 of 30 has chance 0.0005. At one in two, fewer has chance 0.02."""
    log, rng = pd.read_csv(real_data / "orange-juice.csv"), np.random.default_rng(0)
    shuffles = (
        log.assign(lift=log.groupby("brand")["lift"].transform(rng.permutation)) for _ in range(30)
    )
    assert sum(fit_juice(each).change_detected for each in shuffles) < 10


@pytest.mark.thorough
def test_tuna_recovers(real_data):
    columns = {"arm": "brand", "time": "week", "reward": "log_sales", "covariate": "log_price"}
    fit = recharging.fit(real_data / "tuna.csv", **columns, max_delay=8)
    assert "The data show recovery" in " ".join(fit.details)
    assert rise_by_log_delay(fit) == pytest.approx(0.163, abs=2 * 0.023)


def fit_trial(path, **columns):
    fit = nudging.fit(path, arm="kind", age="day", unit="person", control="none", **columns)
    assert "disagree" not in " ".join(fit.warnings)
    return fit, fit.direct.set_index("term")[["estimate", "se"]].T.to_dict("list")


def test_oralytics_shows_neither_an_effect_nor_its_decay(real_data):
    fit, direct = fit_trial(real_data / "oralytics.csv", reward="seconds")
    assert direct["average"] == pytest.approx([4.1, 7.9 * (9 / 8) ** 0.5], abs=0.2)
    assert not fit.change_detected
    assert "no clear effect" in " ".join(fit.details)
    assert fit.advice[0].startswith("Unclear")


@pytest.mark.thorough
def test_direct_estimates_match_mrtanalysis(real_data):
    fit, direct = fit_trial(real_data / "mrt-continuous.csv", reward="after", covariate="before")
    assert direct["average"][0] == pytest.approx(0.1574, abs=1e-4)
    assert direct["average"][1] == pytest.approx(0.06, abs=0.005)
    assert fit.curves["mean"].mean() == pytest.approx(0.1574, abs=0.06)
    fit, direct = fit_trial(real_data / "mrt-binary.csv", reward="outcome", covariate=["x1", "x2"])
    assert direct["average"] == pytest.approx([0.140, 0.020], abs=0.001)
    assert direct["log_ratio"][0] == pytest.approx(0.3406, abs=1e-4)
    assert fit.curves["mean"].mean() == pytest.approx(0.140, abs=0.02)


def test_moderation_matches_mrtanalysis(real_data):
    columns = {"reward": "after", "covariate": "before", "moderator": "at_home"}
    fit, direct = fit_trial(real_data / "mrt-continuous.csv", **columns)
    assert direct["at_home"] == pytest.approx([0.132, 0.144], abs=0.003)
    assert not fit.moderation_detected
    assert 0 < fit.moderation["slope"].item() < 0.132
    columns = {"reward": "outcome", "covariate": "x2", "moderator": "x1"}
    _, direct = fit_trial(real_data / "mrt-binary.csv", **columns)
    assert direct["log_ratio:x1"][0] == pytest.approx(0.42931, abs=1e-4)


@pytest.mark.thorough
def test_opioid_cannot_show_who_responds(real_data):
    columns = {"arm": "patient", "time": "week", "state": "test", "action": "drug"}
    worth = {"missing": 0, "positive": 0, "negative": 1}
    fit = restless.fit(
        real_data / "opioid.csv", **columns, active="methadone", state_reward=worth, budget=100
    )
    assert_converged(fit.diagnostics, fit.warnings)
    moves = fit.population.set_index(["state", "action", "next_state"])["count"]
    assert moves["missing", "methadone", "negative"] == 792
    assert moves["positive", "buprenorphine", "missing"] == 897
    assert "cannot tell who responds more" in " ".join(fit.warnings)
    assert fit.verdict == "unclear"
    assert "No patients were seen under both actions" in fit.reason
    assert "random list" not in " ".join(fit.advice)  # which is how a gain is quoted
    assert fit.effect["mean"] == pytest.approx(0.08, abs=0.03)


HEARTSTEPS = "--arm kind --age day --reward log_steps_after --control none --unit person"


def gallery_example(file, log, flags):
    """The command in the file's own docstring."""
    command = re.search("^bayesbandit (.*)", (ROOT / "models" / file).read_text(), re.M)[1]
    words = [{"LOG": log}.get(word, word) for word in command.split()]
    done = run(
        *(ROOT / x if str(x).startswith("models/") else x for x in words), *flags.split(), "--json"
    )
    fit = json.loads(done.stdout)
    assert_converged(fit["diagnostics"], fit["warnings"])
    return fit, "curves" in fit and pd.DataFrame(fit["curves"]).set_index(["arm", "step"])


@pytest.mark.parametrize("file", ["wear_in.py", "novelty.py"])
@pytest.mark.thorough
def test_the_gallerys_nudges_wear_off_on_heartsteps(real_data, file):
    flags = f"{HEARTSTEPS} --covariate log_steps_before"
    fit, curves = gallery_example(file, real_data / "heartsteps.csv", flags)
    assert curves.loc["walking", "mean"].mean() == pytest.approx(0.21, abs=0.1)
    assert fit["change_detected"]


@pytest.mark.thorough
def test_the_gallerys_informed_half_life_on_heartsteps(real_data):
    half_lives = runpy.run_path(ROOT / "models" / "informed_half_life.py")["half_lives"]
    table = half_lives(real_data / "heartsteps.csv")
    assert table.loc["informed"][:2].tolist() == pytest.approx([7, 28])
    widths = np.log(table["posterior to"] / table["posterior from"])
    assert widths["informed"] < min(widths["default"], 1.1 * np.log(4))


@pytest.mark.thorough
def test_the_gallerys_stockpiling_on_tuna(real_data):
    flags = "--arm brand --time week --reward log_sales --covariate log_price --max-delay 8"
    fit, curves = gallery_example("stockpiling.py", real_data / "tuna.csv", flags)
    mean = curves["mean"].groupby("step").mean()
    assert mean[8] - mean[1] == pytest.approx(0.163 * np.log(8), abs=0.15)
    assert fit["change_detected"]
