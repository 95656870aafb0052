"""Direct estimates and observed means, on simulated logs whose baselines do as they please."""

import re

import numpy as np
import pandas as pd
import pytest
from support import read, within_error

from bayesbandit import load, nudging, report, restless
from bayesbandit.summaries.direct import estimate_directly
from bayesbandit.summaries.fixed_effects import FixedEffects
from bayesbandit.summaries.observed import observe
from bayesbandit.summaries.reduction import reduce
from bayesbandit.transitions.fitting import direct as restless_direct


def estimated(log, **flags):
    return estimate_directly(read("nudging", log, control="none", keep_totals=True, **flags).log)[
        "a"
    ]


def terms_of(log, **flags):
    return estimated(log, **flags).terms


def observed_of(log, **flags):
    found = read("nudging", log, keep_totals=True, **flags).log
    return observe(found, reduce(found).error)


def test_fixed_effects_are_least_squares_on_indicators():
    rng = np.random.default_rng(0)
    factors, weight = [rng.integers(9, size=200), 2 * rng.integers(5, size=200)], rng.random(200)
    values, root = rng.normal(size=(200, 2)), np.sqrt(weight)[:, None]
    x = np.hstack([each[:, None] == np.arange(9) for each in factors]) * 1.0
    left = values - x @ np.linalg.lstsq(root * x, root * values)[0]
    effects = FixedEffects(factors, weight)
    np.testing.assert_allclose(effects.residual(values), left, atol=1e-8)
    assert effects.levels == np.linalg.matrix_rank(x)


def people(rng, chance, baseline, joins=0, logged=False):
    """40 people for 28 days, with an effect of 0.5 throughout. The text changes every Monday.
    `chance` and `baseline` are functions of the date and of a person's day in the log."""
    unit, tenure = np.indices((40, 28)).reshape(2, -1)
    date = tenure + joins * (unit % 5)
    chances = chance(date, tenure) + 0.0 * date
    sent = rng.random(len(date)) < chances
    reward = baseline(date, tenure) + 0.5 * sent + rng.normal(0, 0.3, len(date))
    log = {"unit": unit, "time": date, "arm": np.where(sent, "a", "none"), "reward": reward}
    log["age"] = np.where(sent, date % 7 if joins == 0 else tenure, np.nan)
    return log | ({"propensity": np.where(sent, chances, 1 - chances)} if logged else {})


def half(date, tenure):
    return 0.5


def weekends(date, tenure):
    return -1.0 * (date % 7 >= 5)


def ramp(date, tenure):
    return 0.1 + 0.8 * date / date.max()


def paused(date, tenure):
    return 0.5 * (date % 7 < 5)


LOGS = {
    "bad weekends": lambda rng: people(rng, half, weekends),
    "bad weekends, logged chances": lambda rng: people(rng, half, weekends, logged=True),
    "no sends at weekends": lambda rng: people(rng, paused, weekends),
    "the same, logged": lambda rng: pd.DataFrame(
        people(rng, paused, weekends, logged=True)
    ).replace({"propensity": {1: 0.5}}),
    "a ramp on a rising baseline": lambda rng: people(rng, ramp, lambda d, t: (d / 14) ** 2),
    "a logged ramp": lambda rng: people(rng, ramp, lambda d, t: (d / 14) ** 2, logged=True),
    "keen newcomers": lambda rng: people(rng, half, lambda d, t: 2.0 * (t < 2) + np.sin(d), 3),
}


@pytest.mark.parametrize("kind", LOGS)
@pytest.mark.thorough(after=1)
def test_no_course_of_the_baseline_passes_for_an_effect(kind):
    rng = np.random.default_rng(0)
    found = [terms_of(LOGS[kind](rng), age="age") for _ in range(60)]
    for term, truth in {"average": 0.5, "start": 0.5, "slope": 0}.items():
        estimate, se = np.transpose([each[term] for each in found])
        assert within_error(estimate, truth), term
        assert 0.65 < estimate.std() / np.sqrt(np.mean(se**2)) < 1.4, term


@pytest.mark.thorough
def test_one_choice_a_day_is_compared_with_the_days_around_it():
    rng, (unit, day), found = np.random.default_rng(0), np.indices((25, 80)).reshape(2, -1), []
    for _ in range(60):
        sent, luck = rng.random(80) < np.linspace(0.15, 0.85, 80), rng.normal(0, 0.3, 80)
        reward = (np.arange(80) / 40 + luck + 0.5 * sent)[day] + rng.normal(0, 0.3, len(day))
        log = {"unit": unit, "time": day, "arm": np.where(sent[day], "a", "none"), "reward": reward}
        found.append(terms_of(log)["average"])
    [caution] = estimated(log).cautions
    assert "compared with the rounds around them" in str(caution)
    estimate, se = np.transpose(found)
    assert within_error(estimate, 0.5)
    assert 0.65 < estimate.std() / np.sqrt(np.mean(se**2)) < 1.4


@pytest.fixture(scope="module")
def ramp_up():
    """No effect. The share sent rises from a tenth to nine tenths as the baseline doubles."""
    day, sent = np.indices((28, 2)).reshape(2, -1)
    share = 0.1 + 0.8 * (day // 7) / 3
    trials = np.round(20_000 * np.where(sent, share, 1 - share)).astype(int)
    reward = np.random.default_rng(0).binomial(trials, 0.03 * (1 + day / 27))
    return pd.DataFrame(
        {"arm": np.where(sent, "a", "none"), "time": day, "trials": trials, "reward": reward}
    )


def test_counts_are_compared_day_by_day(ramp_up):
    (x0, x1), (n0, n1) = (
        ramp_up[name].to_numpy().reshape(-1, 2).T for name in ("reward", "trials")
    )
    weight, terms = n0 * n1 / (n0 + n1), terms_of(ramp_up)
    # The risk difference and the risk ratio of Mantel and Haenszel.
    assert terms["average"][0] == pytest.approx(np.average(x1 / n1 - x0 / n0, weights=weight))
    assert terms["log_ratio"][0] == pytest.approx(
        np.log(weight @ (x1 / n1) / (weight @ (x0 / n0))), abs=1e-5
    )
    assert 0.6 < terms["average"][1] / np.sqrt(0.045 * 0.955 / weight.sum()) < 1.6
    np.testing.assert_allclose(observed_of(ramp_up, control="none").estimate[0], x1 / n1 - x0 / n0)


@pytest.mark.thorough
def test_a_ramp_up_casts_no_doubt_on_the_model(ramp_up):
    assert "disagree" not in " ".join(nudging.fit(ramp_up, control="none").warnings)


def test_groups_that_never_ran_together_have_no_direct_estimate(tmp_path):
    day = np.arange(64).repeat(5)
    log = {"arm": np.where(day < 32, "none", "a"), "time": day, "reward": np.sin(range(320)) + day}
    fit = nudging.fit(log, control="none", shape="flat")
    fit.save(tmp_path / "fit.nc")
    fit = load(tmp_path / "fit.nc")
    assert fit.direct[["estimate", "se"]].isna().all(axis=None)
    assert fit.observed.empty
    assert report.plot_curves(fit).get_title() == "a"


def test_a_moderator_that_drifts_with_age_is_explained():
    rng = np.random.default_rng(0)
    log = pd.DataFrame(people(rng, half, weekends))
    log["reward"] -= 0.1 * log["age"].fillna(0)
    log["x"], log["luck"] = rng.normal(log["time"] % 7, 1), rng.normal(size=len(log))
    [caution] = estimated(log, age="age", moderator=["x", "luck"]).cautions
    adjusted, se = map(
        float, re.search(r"'x' moves .* it is (\S+) .* ([\d.]+)\)", str(caution)).groups()
    )
    assert abs(adjusted) < 4 * se


def called(count, rng):
    arm, time = np.indices((50, 9)).reshape(2, -1)
    action = np.isin(np.arange(450), 9 * np.arange(count) + 2)
    return {"arm": arm, "time": time, "state": rng.random(450) < 0.7, "action": action}


def test_one_call_supports_no_standard_error():
    fit = restless.fit(called(1, np.random.default_rng(0)), budget=5, prior="independent")
    assert fit.direct["se"].isna().all()
    assert not fit.effect_detected
    log = {"arm": ["a", *["none"] * 50], "age": 0, "reward": np.sin(range(51))}
    assert np.isnan(terms_of(log)["average"][1])


def test_a_few_calls_that_all_went_well_support_no_small_one():
    log = called(4, np.random.default_rng(0))
    log["state"][np.flatnonzero(log["action"]) + 1] = True
    _, se = restless_direct.estimate_directly(read("restless", log).log).term("average")
    assert se > 0.6 * np.sqrt(0.7 * 0.3 / 4)


def test_a_small_group_with_no_events_is_not_found_to_do_harm():
    log = {
        "arm": ["a"] * 100 + ["none"] * 10_000,
        "age": 0,
        "reward": np.arange(10_100) % 200 == 150,
    }
    estimate, se = terms_of(log)["average"]
    assert (estimate, se) == pytest.approx((-0.005, np.sqrt(0.005 / 100)), rel=0.05)


def test_observed_means_are_the_rows_means():
    day, rng = np.arange(6).repeat(12), np.random.default_rng(0)
    log = pd.DataFrame({"arm": "a", "time": day, "reward": rng.normal(1 - day / 10, 0.02)})
    observed, rows = nudging.fit(log).observed, log.groupby("time")["reward"]
    np.testing.assert_allclose(
        observed[["count", "estimate", "se"]], rows.agg(["size", "mean", "sem"])
    )


def test_observed_means_are_adjusted_for_what_was_named():
    rng = np.random.default_rng(0)
    delay = rng.integers(1, 5, 400)
    price = rng.normal(delay, 1)
    log = {"arm": "a", "delay": delay, "price": price, "reward": delay - 2 * price}
    found = read("recharging", log, covariate="price").log
    estimate = observe(found, reduce(found).error).estimate[0]
    np.testing.assert_allclose(estimate, np.arange(1, 5) - 2 * price.mean())


@pytest.mark.parametrize(
    "alone", [lambda date: date >= 14, lambda date: date % 7 >= 5], ids=["late", "weekends"]
)
def test_a_time_with_no_control_group_has_no_observed_effect(alone):
    log = people(
        np.random.default_rng(0),
        lambda d, t: np.where(alone(d), 1, 0.5),
        lambda d, t: 3.0 * alone(d),
    )
    del log["age"], log["unit"]
    found = observed_of(log, control="none")
    shown = found.counts[0] > 0
    assert shown.tolist() == (~alone(np.arange(28))).tolist()
    assert (np.abs(found.estimate - 0.5) < 4.5 * found.se)[0, shown].all()


@pytest.mark.parametrize("kind", ["bad weekends", "keen newcomers"])
@pytest.mark.thorough
def test_observed_effects_have_honest_errors(kind):
    rng = np.random.default_rng(0)
    found = [observed_of(LOGS[kind](rng), age="age", control="none") for _ in range(30)]
    errors = np.array([(each.estimate - 0.5) / each.se for each in found])
    assert within_error(errors.mean((1, 2)), 0)
    assert 0.8 < errors.std() < 1.25
