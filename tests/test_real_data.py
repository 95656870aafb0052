"""Three public data sets, against figures computed or published apart from this library."""

import json

import numpy as np
import pandas as pd
import pytest
from support import run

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


def test_heartsteps_as_a_restless_log_shows_no_clear_effect(real_data):
    fit = restless.fit(
        real_data / "heartsteps.csv", arm="person", time="slot", state="active", action="sent"
    )
    assert_converged(fit.diagnostics, fit.warnings)
    assert counts_to(fit, "1") == [(412, 865), (642, 1242), (763, 1173), (1087, 1708)]
    assert "no clear effect" in fit.advice[0]


def test_respiratory_treatment_helps(real_data):
    columns = {"arm": "patient", "time": "month", "state": "status", "action": "treated"}
    fit = restless.fit(
        real_data / "respiratory.csv", **columns, state_reward={"poor": 0, "good": 1}
    )
    assert_converged(fit.diagnostics, fit.warnings)
    assert counts_to(fit, "good") == [(26, 126), (29, 78), (75, 102), (119, 138)]
    assert "Acting helps" in fit.advice[0]


def fit_juice(log, **options):
    return recharging.fit(
        log, arm="brand", time="week", reward="lift", max_delay=8, budget=2, **options
    )


def test_orange_juice_recovers(real_data):
    fit = fit_juice(real_data / "orange-juice.csv")
    assert_converged(fit.diagnostics, fit.warnings)
    assert fit.rows == 234
    assert fit.change_detected
    slope = np.polyfit(np.log(np.arange(1, 9)), fit.curves.groupby("step")["mean"].mean(), 1)[0]
    assert slope == pytest.approx(0.26, abs=2 * 0.09)


def test_shuffled_orange_juice_rarely_claims_recovery(real_data):
    """The study of claims runs many more shuffles. At one in ten, 2 of 4 has chance 0.05."""
    log, rng = pd.read_csv(real_data / "orange-juice.csv"), np.random.default_rng(0)
    shuffles = (
        log.assign(lift=log.groupby("brand")["lift"].transform(rng.permutation)) for _ in range(4)
    )
    assert sum(fit_juice(each).change_detected for each in shuffles) <= 1
