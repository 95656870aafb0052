"""What `fit fatigue` advises, on simulated logs that its model did not generate."""

import dataclasses
import json

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from support import run, stock_nuts

import bayesbandit
from bayesbandit import InputError, fatigue, report
from bayesbandit.core.precision import float64
from bayesbandit.results.fit import draws_of
from studies.cadences import best_gain
from studies.tiring import TIRELESS, WORLDS, World

pytestmark = pytest.mark.thorough
DEFAULT = WORLDS["default"]


def fitted(world, seed=0, change=lambda log: log, **flags):
    log = change(world.log(np.random.default_rng(seed)))
    return fatigue.fit(log, **{"control": "none", "horizon": 180} | flags)


def true_gain(world, plan):
    return world.worth(plan["arm"], plan["every"], 180) - world.worth(None, None, 180)


def near(truth, figures, name):
    """Whether the truth is within twice the reach of a 90% interval, as it nearly always is."""
    return abs(figures[name] - truth) < figures[f"{name}_upper"] - figures[f"{name}_lower"]


@pytest.fixture(scope="module")
def fit():
    return fitted(DEFAULT)


def test_the_advised_cadence_earns_nearly_the_best_gain(fit):
    assert (fit.verdict, fit.change_detected, fit.plan["arm"]) == ("act", True, "tip")
    assert true_gain(DEFAULT, fit.plan) > 0.9 * best_gain(DEFAULT)
    assert f"every {fit.plan['every']} rounds" in fit.advice[1]
    assert fit.diagnostics["max_rhat"] < 1.05


def test_each_cadence_has_its_worth_and_its_leavers(fit):
    rows = fit.by_cadence[fit.by_cadence["arm"] != "reminder"].to_dict("records")
    assert [row["every"] for row in rows[:3]] == [None, 1, 2]
    for row in (rows[0], rows[1], rows[4]):
        assert near(DEFAULT.worth(row["arm"], row["every"], 180), row, "value")
        assert near(DEFAULT.leavers(row["every"], 180), row, "leavers")
    assert rows[1]["gain_upper"] < 0  # a daily send is worse than none


def test_the_best_rule_rests_people_whose_dose_is_high(fit):
    assert fit.rule["arm"].tolist() == ["tip", "none"]
    assert fit.rule_gain["mean"] > fit.plan["gain"] - 0.1


def test_a_saved_fit_opens_whole_and_has_a_page(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded = bayesbandit.load(tmp_path / "fit.nc")
    assert loaded.to_dict() == fit.to_dict()
    assert loaded.posterior.equals(fit.posterior)
    assert run("report", tmp_path / "fit.nc", "--out", tmp_path / "fit.html").returncode == 0
    assert "Cadences" in (tmp_path / "fit.html").read_text()
    assert "img" in fit._repr_html_()
    assert (
        "leave" in report.plot_cadences(fit, report.style.new_axes(), show="leavers").get_ylabel()
    )


def test_with_no_fatigue_it_sends_daily(tmp_path):
    TIRELESS.log(np.random.default_rng(0)).to_csv(tmp_path / "log.csv", index=False)
    done = run("fit", "fatigue", tmp_path / "log.csv", "--control", "none", "--json")
    fit = json.loads(done.stdout)
    assert (fit["verdict"], fit["plan"]["every"], fit["change_detected"]) == ("act", 1, False)


@pytest.mark.parametrize("name", ["window", "reactive"])
def test_it_beats_never_on_other_logs(name):
    assert true_gain(WORLDS[name], fitted(WORLDS[name]).plan) > 0.6 * best_gain(WORLDS[name])


def test_a_send_that_costs_more_than_it_adds_is_never_advised():
    fit = fitted(DEFAULT, cost=0.5)
    assert (fit.verdict, fit.plan["arm"], fit.plan["every"]) == ("hold", "none", None)
    assert fit.rule["arm"].tolist() == ["none"]


def slowly_eroded(log):
    sent = log["arm"] != "none"
    return log.assign(reward=log["reward"] - 0.05 * sent.groupby(log["unit"]).cumsum())


def keen_leave(log):
    rate = log.groupby("unit")["reward"].transform("mean")
    return log.assign(left=(rate > 0.25) & (log["time"] == 40 + log["unit"] % 10))


@pytest.mark.parametrize(
    ("world", "change", "words"),
    [
        (WORLDS["wears with the day"], lambda x: x, "time in the programme"),
        (World(leaving_if_sent=0.02), lambda x: x.drop(columns="left"), "stop just after a send"),
        (WORLDS["reactive"], lambda x: x.drop(columns="propensity"), "their last outcome"),
        (WORLDS["continuous"], slowly_eroded, "slowly fell"),
        (dataclasses.replace(TIRELESS, leaving=0), keen_leave, "yielding more than others"),
        (World(people=100, cadences=(3,)), lambda x: x, "left to chance"),
    ],
)
def test_a_log_that_cannot_tell_is_unclear(world, change, words):
    fit = fitted(world, change=change)
    assert fit.verdict == "unclear"
    assert words in " ".join(fit.warnings)


@float64
def test_the_fit_agrees_with_stock_nuts_on_the_model():
    nobody_leaves = dict.fromkeys(["leaving", "leaving_if_sent", "leaving_per_dose"], 0)
    world = dataclasses.replace(WORLDS["continuous"], **nobody_leaves)
    log = world.log(np.random.default_rng(0)).drop(columns="left")
    flags = {"control": "none", "shape": "exponential"}
    reference = stock_nuts(fatigue.model(log, **flags), "effect", 1500)[..., ::8]
    fit = fatigue.fit(log, **flags)
    drawn = draws_of(fit, "effect")[..., ::8]
    assert (np.abs(drawn.mean(0) - reference.mean(0)) < 0.25 * reference.std(0)).all()
    assert drawn.std(0) == pytest.approx(reference.std(0), rel=0.2)

    lower = fatigue.fit(log.assign(reward=-log["reward"]), **flags, minimise=True)
    assert lower.plan["value"] == pytest.approx(-fit.plan["value"], rel=0.02)
    assert "lower 'reward'" in " ".join(lower.advice)


def test_priors_can_be_seen_set_and_carried_over(fit):
    small = dataclasses.replace(DEFAULT, people=60)
    prior = fitted(small, prior={"half_life": (10, 20)}, prior_only=True)
    half_life = np.quantile(draws_of(prior, "half_life"), [0.05, 0.95])
    assert half_life == pytest.approx([10, 20], rel=0.06)
    assert prior.priors.set_index("name")["source"]["half_life"] == "given"
    assert (prior.verdict, prior.plan) == ("unclear", None)
    assert "img" in prior._repr_html_()

    alone, informed = fitted(small, 1), fitted(small, 1, prior=fit)
    assert draws_of(informed, "half_life").std() < draws_of(alone, "half_life").std()
    with pytest.raises(InputError, match="count twice"):
        fitted(DEFAULT, prior=fit)
    with pytest.raises(InputError, match="half_life"):
        fitted(small, prior={"halflife": (1, 2)})


def test_a_wrong_prior_is_said_to_conflict_with_the_log():
    def hyperbolic(dose, half_life):
        return 1 / (1 + jnp.asarray(dose) / half_life)

    fit = fitted(DEFAULT, shape=hyperbolic, prior={"start": (-0.02, -0.01)})
    assert list(fit.shape_weights) == ["flat", "hyperbolic"]
    assert fit.verdict == "unclear"
    assert "The prior and the log conflict" in " ".join(fit.warnings)


def test_a_backtest_finds_that_the_rule_beats_always_sending():
    log = DEFAULT.log(np.random.default_rng(0))
    result = bayesbandit.backtest("fatigue", log, control="none", horizon=180, shape="exponential")
    policies = result.policies.set_index("policy")
    assert policies.loc["always send", "behind"] > 0
    assert 0.85 < result.coverage < 0.95


def test_heartsteps_shows_no_effect_of_the_dose_beyond_the_day(real_data):
    columns = {"unit": "person", "time": "slot", "arm": "kind", "reward": "log_steps_after"}
    log = pd.read_csv(real_data / "heartsteps.csv")
    fit = fatigue.fit(log, **columns, control="none", covariate="log_steps_before")
    assert (fit.verdict, fit.change_detected) == ("unclear", False)
    change = draws_of(fit, "effect")[..., -1] - draws_of(fit, "effect")[..., 0]
    assert ((change < 0).mean(0) < 0.9).all()
