"""Whether a nudging fit notices that the effect depends on recent sends."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from bayesbandit import nudging
from bayesbandit.nudging import fitting
from bayesbandit.nudging.recent_sends import dependence_on_recent_sends, excess_dose
from studies import noticing
from studies.tiring import WORLDS

STRONG = replace(WORLDS["continuous"], people=200, days=28, noise=0.3)


def dependence(log, **flags):
    return dependence_on_recent_sends(fitting.read(log, fitting.DEFAULTS.with_keywords(flags)).log)


def test_the_dose_by_hand():
    unit, time = np.indices((2, 4)).reshape(2, -1)
    dose = excess_dose(unit, time, np.array([1, 1, 0, 0, 0, 0, 1, 1], bool))
    np.testing.assert_allclose(dose, np.outer([1, -1], [0, 0.4, 0.72, 0.176]).ravel())


@pytest.mark.parametrize("slope", [-0.5, 0.5])
def test_a_known_slope_is_recovered_and_its_direction_follows_minimise(slope):
    rng = np.random.default_rng(0)
    sent, dose = rng.random((300, 60)) < 0.5, np.zeros((300, 60))
    for day in range(1, 60):
        dose[:, day] = 0.8 * (dose[:, day - 1] + sent[:, day - 1])
    unit, time = np.indices(sent.shape).reshape(2, -1)
    reward = rng.normal(sent * (3 + slope * dose) - dose, 0.3).ravel()
    log = {"unit": unit, "time": time, "arm": np.where(sent.ravel(), "a", "none"), "reward": reward}
    found = dependence(log, control="none")
    assert found.slope == pytest.approx(slope, abs=0.05)
    assert found.harms == found.doubt().gravity.overrules == (slope < 0)
    assert dependence(log, control="none", minimise=True).harms == (slope > 0)


def test_fatigue_is_found_however_the_log_is_laid_out():
    log = STRONG.log(np.random.default_rng(0))
    assert dependence(log.replace("none", "skip")).harms
    assert dependence(log.query("arm != 'none'")).harms
    assert dependence(log.assign(time=24 * log["time"]), control="none", period="1").harms
    assert dependence(log.rename(columns={"time": "age"}), control="none").harms
    assert dependence(log.drop(columns="unit"), control="none") is None


@pytest.mark.parametrize(
    "name", ["decay with age", "decay, and people who differ in it", "12 people", "150 people"]
)
def test_false_alarms_are_rare(name):
    findings = [noticing.finding(noticing.WITHOUT[name], seed) for seed in range(10)]
    assert findings.count("nothing") >= 8


@pytest.mark.parametrize("time", ["day", "slot"])
def test_heartsteps_shows_no_dependence(real_data, time):
    columns = {"arm": "kind", "age": "day", "reward": "log_steps_after", "unit": "person"}
    log = pd.read_csv(real_data / "heartsteps.csv")
    log["when"] = log[time]
    for more in ({}, {"covariate": "log_steps_before"}):
        assert dependence(log, **columns, time="when", control="none", **more) is None


@pytest.mark.thorough
@pytest.mark.parametrize("control", ["none", None])
def test_a_fit_names_the_other_family_and_claims_no_restoration(control):
    log = STRONG.log(np.random.default_rng(0))
    log["text"] = log["time"] // 7
    fit = nudging.fit(log, variant="text", control=control, cost=0.1, shape="exponential")
    assert fit.verdict == "unclear"
    assert "fit fatigue" in fit.advice[-1]
    assert "fit fatigue" in fit.reason
    assert "replace it" not in " ".join(fit.advice)
    assert "restores" not in " ".join(fit.advice + fit.details + fit.assumptions)
    assert set(fit.restoration.values()) == {None}
    assert "sent lately" in " ".join(fit.assumptions)
