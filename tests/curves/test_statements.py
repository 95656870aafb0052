"""What a fit of curves says of logs whose truth is known.

A claim about one log must hold on any seed, so those logs have effects that are many errors large,
or noise that is centred in each round and arm. A band that misses there is biased. Only real noise
can show that a band is too narrow, so the tests of coverage use it, over many logs.
"""

import dataclasses
import warnings

import numpy as np
import pandas as pd
import pytest
from support import nudging_log

import bayesbandit
from bayesbandit import next_round, nudging, recharging
from bayesbandit.summaries import direct

pytestmark = pytest.mark.thorough

DAYS = np.arange(20)
FADING = 0.5 ** (DAYS / 3)
CLIFF = 1 - 0.4 * (DAYS >= 16)
SLOPE_ERROR = 0.5 * np.sqrt(2 / 200 / (20 * DAYS.var()))  # of the effect's slope in a `trial`


def said(fit):
    return " ".join([*fit.advice, *fit.details])


def warned(fit):
    return " ".join(fit.warnings)


def trial(effect, baseline=0 * DAYS, each=200, sd=0.5, seed=0, centred=True):
    sent, day, _ = np.indices((2, len(DAYS), each)).reshape(3, -1)
    noise = np.random.default_rng(seed).normal(0, sd, (2 * len(DAYS), each))
    if centred:
        noise -= noise.mean(1, keepdims=True)
    reward = baseline[day] + sent * effect[day] + noise.ravel()
    return pd.DataFrame({"arm": np.where(sent, "a", "none"), "time": day, "reward": reward})


def holds(row, name, truth):
    return row[f"{name}_lower"] <= truth <= row[f"{name}_upper"]


def coverage(fit, effect):
    return ((fit.curves["lower"] < effect) & (effect < fit.curves["upper"])).mean()


def noisy_fits(effect, seeds, **options):
    logs = (trial(effect, seed=seed, centred=False) for seed in seeds)
    return [nudging.fit(log, control="none", **options) for log in logs]


def test_bands_hold_nine_times_in_ten_and_noise_seldom_passes_for_a_change():
    effects = {
        "steady": 5 + 0 * DAYS,
        "slight decay": 5 - 3 * SLOPE_ERROR * DAYS,
        "slight growth": 5 + 1.5 * SLOPE_ERROR * DAYS,
        "backfire": 0.8 * FADING - 0.17,
        "rise": 0.6 - 0.5 * FADING,
    }
    held, changes = {}, {}
    for (name, effect), seeds in zip(effects.items(), np.arange(100).reshape(5, 20), strict=True):
        fits = noisy_fits(effect, seeds)
        held[name] = np.mean([coverage(fit, effect) for fit in fits])
        changes[name] = sum(fit.change_detected for fit in fits)
    # A log's ages hold or miss together, so the error is about 0.02 overall and 0.04 for a kind.
    assert 0.82 < np.mean(list(held.values())) < 0.98
    assert min(held.values()) > 0.65, held
    assert changes["steady"] < 8  # at one in ten, 8 of 20 has chance 0.0004
    assert changes["backfire"] == changes["rise"] == 20


@pytest.fixture(scope="module")
def backfire():
    log = trial(0.8 * FADING - 0.17, baseline=np.sin(DAYS))
    log["time"] = pd.Timestamp("2026-01-05") + pd.to_timedelta(7 * log["time"], "D")
    return nudging.fit(log, control="none", period="1w", cost=1)


def test_an_effect_falls_through_zero(backfire):
    last, row = backfire.curves.iloc[-1], backfire.summary.iloc[0]
    assert last["lower"] < -0.16 < last["upper"] < 0
    assert holds(row, "start", 0.63)
    assert holds(row, "lasting", -0.17)
    assert holds(row, "half_life", 3)
    assert row["half_life_upper"] < 7  # the power law's share of the draws sets this end
    assert "The data show decay." in backfire.details
    assert " weeks (" in said(backfire)
    assert not [each for each in backfire.warnings if "shapes disagree" not in each]


def test_a_fit_is_a_whole_arviz_object(backfire, tmp_path):
    backfire.save(tmp_path / "fit.nc")
    data = bayesbandit.load(tmp_path / "fit.nc").to_arviz()
    assert data.prior["curve"].std() > 3 * data.posterior["curve"].std(("chain", "draw")).max()
    assert data.observed_data["summary"].shape == data.log_likelihood["summary"].shape[2:]
    assert (data.sample_stats["energy"] >= -data.sample_stats["lp"]).all()
    flat = nudging.fit(trial(0.8 * FADING - 0.17, np.sin(DAYS)), control="none", shape="flat")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import arviz
        import matplotlib.pyplot as plt

        assert arviz.compare({"flat": flat.to_arviz(), "decay": data}).index[0] == "decay"
        assert 0 < arviz.loo(data)["p_loo" if hasattr(arviz, "plot_ppc") else "p"] < 8
        arviz.plot_energy(data)
        (getattr(arviz, "plot_ppc", None) or arviz.plot_ppc_dist)(data)
        plt.close("all")


@pytest.mark.parametrize(("errors", "found"), [(0, False), (1.5, None), (-1.5, None), (3, True)])
def test_a_slight_change_of_a_strong_effect_is_not_taken_for_none(errors, found):
    effect = 5 - errors * SLOPE_ERROR * DAYS
    fit = nudging.fit(trial(effect), control="none")
    assert (fit.curves["lower"] < effect).all()
    assert (effect < fit.curves["upper"]).all()
    assert found in (None, fit.change_detected)
    assert ("cannot show where it settles" in said(fit)) == fit.change_detected
    assert ("does not rule it out" in said(fit)) != fit.change_detected
    assert "it settles at" not in said(fit)


def test_a_thin_log_with_no_control_group_leaves_room_for_a_large_fall():
    """The fall is 0.6 of the outcome's spread, and about 2.5 standard errors over both arms."""
    arm, age, row = np.indices((2, 20, 4)).reshape(3, -1)
    truth = 0.8 - 0.3 * arm + 0.6 * FADING[age]
    fit = nudging.fit({"arm": arm, "age": age, "reward": truth + np.array([-1, -1, 1, 1])[row]})
    assert coverage(fit, truth[::4]) >= 0.9
    assert fit.summary["start_upper"][0] > 1.25  # the truth is 1.4, and that arm's average is 0.94


def test_steady_types_do_not_hide_one_that_fades():
    truth = np.array([0.5 * FADING, *(level + 0 * DAYS for level in (5, 4, 3))])
    arm, age = np.indices(truth.shape).reshape(2, -1)
    fit = nudging.fit(pd.DataFrame({"arm": arm, "age": age, "reward": truth.ravel(), "se": 0.14}))
    assert "decay for '0'" in said(fit)
    assert holds(fit.summary.iloc[0], "start", 0.5)


def test_many_ads_that_fade_in_proportion_and_share_their_days():
    rng, (ad, day) = np.random.default_rng(0), np.indices((40, 12)).reshape(2, -1)
    truth = np.outer(rng.lognormal(np.log(0.02), 0.5, 40), 0.5 + 0.5 * FADING[:12])
    luck = rng.normal(0, 0.2, 6)  # which cancels over each two days
    rate = truth[ad, day] * (1 + np.outer(luck, [1, -1]).ravel())[day]
    log = {"arm": ad, "time": day, "trials": 20_000, "reward": rng.binomial(20_000, rate)}
    fit = nudging.fit(log, shape="exponential")
    means = fit.curves["mean"].to_numpy().reshape(truth.shape).mean(1)
    assert means.std() == pytest.approx(truth.mean(1).std(), rel=0.15)
    assert coverage(fit, truth.ravel()) > 0.8
    assert fit.posterior["kept"].median() == pytest.approx(0.5, abs=0.2)


def test_a_late_cliff_points_to_step_which_follows_it():
    log = trial(CLIFF)
    assert "'a' near age 16" in warned(nudging.fit(log, control="none"))
    fit = nudging.fit(log, control="none", shape="step")
    # The last summaries are at ages 12 and 19, so they place the cliff only roughly.
    assert coverage(fit, CLIFF) >= 0.95
    assert holds(fit.summary.iloc[0], "half_life", 15.5)
    assert "suddenly" not in warned(fit)


@pytest.mark.parametrize("shape", ["step", None])
def test_the_band_holds_over_a_cliff(shape):
    fits = noisy_fits(CLIFF, range(16), shape=shape)
    assert np.mean([coverage(fit, CLIFF) for fit in fits]) > 0.8


def test_a_rise_is_called_a_rise():
    fit = nudging.fit(trial(0.6 - 0.5 * FADING), control="none", cost=1)
    assert "The data show a rise with age." in fit.details
    assert "decay" not in said(fit)
    assert holds(fit.summary.iloc[0], "start", 0.1)


def test_a_hump_points_to_smooth_which_follows_it():
    hump = np.exp(-((DAYS - 7) ** 2) / 20)
    log = trial(hump)
    assert "rise and then fall" in warned(nudging.fit(log, control="none"))
    fit = nudging.fit(log, control="none", shape="smooth", cost=1)
    assert np.abs(fit.curves["mean"] - hump).max() < 0.12
    assert "a rise and then a fall" in said(fit)
    assert "shape='smooth'" not in warned(fit)
    assert fit.summary["half_life"].isna().all()
    assert fit.posterior["half_life"].std() > 0.1  # of the drawn curves, and not of their line
    assert next_round(fit).decisions["arm"].tolist() == ["a"]


def test_delays_that_were_never_tried_get_no_verdict():
    rng, rounds = np.random.default_rng(0), np.arange(400)
    log = pd.DataFrame({"time": rounds, "arm": rounds % 4, "reward": rng.normal(rounds % 4, 0.3)})
    fit = recharging.fit(log, budget=1)
    assert "seen at one delay only" in said(fit)
    assert fit.verdict == "unclear"
    assert fit.curves["extrapolated"].tolist() == 4 * [True, True, True, False]
    fit = recharging.fit(log.assign(delay=rng.integers(3, 5, 400)).drop(columns="time"), budget=1)
    assert "cannot show what happens before delay 3" in said(fit)
    assert "are a guess there" in warned(fit)


def test_types_from_different_dates_are_not_ranked():
    day, arm = np.r_[0:60, 30:60], np.repeat(["a", "b"], [60, 30])
    reward = np.random.default_rng(0).normal(day / 30 + 0.2 * (arm == "a"), 0.05)
    fit = nudging.fit(pd.DataFrame({"arm": arm, "time": day, "reward": reward}), cost=1)
    assert fit.advice[0].startswith("Unclear")
    assert "ran on different dates" in fit.advice[0]
    assert "%" not in " ".join(fit.advice)  # no type is given a chance of being best


def test_a_rich_log_does_not_trust_a_formula_too_far():
    two_speeds = 0.8 * np.exp(-DAYS / 1.5) + 0.6 * np.exp(-DAYS / 25)
    held = []
    for seed in range(10):
        estimates = np.random.default_rng(seed).normal(two_speeds, 0.02)
        log = pd.DataFrame({"arm": "a", "age": DAYS, "reward": estimates, "se": 0.02})
        held.append(nudging.fit(log).curves.eval("lower <= @two_speeds <= upper").mean())
    assert np.mean(held) > 0.8


def test_a_payoff_that_falls_with_rest_is_not_recovery():
    log = trial(1 + FADING).query("arm == 'a'").rename(columns={"time": "delay"})
    fit = recharging.fit(log.assign(delay=log["delay"] + 1))
    assert not fit.change_detected
    assert "fall with rest" in warned(fit)


def test_shapes_that_fit_alike_share_the_weight():
    weights = nudging.fit(trial(FADING, each=30, sd=1), control="none").shape_weights
    assert min(weights["exponential"], weights["logistic"], weights["power-law"]) > 0.05
    assert weights["flat"] < 0.1


def test_without_a_control_a_drift_is_flagged_or_removed():
    log = trial(0 * DAYS, baseline=FADING).query("arm == 'a'")
    fit = nudging.fit(log)
    assert "Age and date cannot be told apart" in warned(fit)
    assert "A drift over the same dates" in said(fit)
    time = np.arange(400).repeat(5)
    noise = np.tile([-1, -0.5, 0, 0.5, 1], 400)
    replaced = {"arm": "a", "time": time, "age": time % 20, "reward": noise - time / 20}
    fit = nudging.fit(replaced)
    assert not fit.change_detected
    assert fit.warnings == []


def counted(sent_rate, control_rate):
    rates = np.concatenate([control_rate, sent_rate])
    log = {"arm": np.repeat(["none", "a"], 20), "time": np.tile(DAYS, 2), "trials": 5000}
    return log | {"reward": np.round(5000 * rates)}


def test_a_difference_that_shrinks_with_the_baseline_is_called_that():
    baseline, words = 0.3 * 0.92**DAYS, "only because the baseline"
    fit = nudging.fit(counted(1.5 * baseline, baseline), control="none")
    assert words in warned(fit)
    ratio = fit.direct.set_index("term").loc["log_ratio", "estimate"]
    assert ratio == pytest.approx(np.log(1.5), abs=0.005)
    assert words not in warned(
        nudging.fit(counted((1 + FADING) * baseline, baseline), control="none")
    )


def test_rates_and_counts_keep_their_bounds():
    rng, age = np.random.default_rng(0), DAYS.repeat(5)
    counts = nudging.fit({"arm": "a", "age": age, "reward": rng.poisson(4 * 0.5**age)})
    assert counts.curves["lower"].min() >= 0
    assert counts.summary["lasting_lower"].min() >= 0
    always = nudging.fit({"arm": "a", "age": age, "reward": 1}).curves
    assert always["upper"].max() <= 1
    assert always["lower"].max() < 0.995


def test_identical_ads_with_wobbling_days_have_no_winner():
    wobble = 1 + 0.1 * np.random.default_rng(0).standard_normal((2, 10))
    rate = 0.02 * wobble / wobble.mean(1, keepdims=True)
    log = {"arm": np.repeat(["a", "b"], 20), "age": np.tile(DAYS, 2), "trials": 50_000}
    fit = nudging.fit(log | {"reward": np.hstack([rate, rate[:, ::-1]]).ravel() * 50_000 // 1})
    assert fit.summary["prob_best"].max() < 0.8
    assert (fit.curves["upper"] - fit.curves["lower"]).min() > 3.29 * 0.0006 / 20**0.5


def test_the_model_and_the_direct_estimate_are_compared():
    log = nudging_log(trial(0.5 + 0 * DAYS), control="none")
    fit = nudging.fit(trial(0.5 + 0 * DAYS), control="none")
    assert "disagree on" not in warned(fit)
    higher = dataclasses.replace(fit, posterior=fit.posterior + 0.1)
    other = direct.with_direct_estimates(higher, direct.estimate_directly(log), [False], True)
    assert "disagree on the average effect" in other._doubts[0].cause
