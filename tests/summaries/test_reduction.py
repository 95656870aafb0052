"""The summaries of a log, against dense algebra and against their spread over simulated logs."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import nudging_log, recharging_log, within_error

from bayesbandit.curves.fitting.binding import bind
from bayesbandit.summaries import regression
from bayesbandit.summaries.design import design_of
from bayesbandit.summaries.reduction import reduce
from studies import untidy


def messy(rng, rows=400):
    log = pd.DataFrame(
        {
            "arm": rng.choice(["a", "b", "none"], rows),
            "unit": rng.integers(15, size=rows),
            "time": rng.integers(20, size=rows),
            "age": rng.integers(12, size=rows),
            "x": rng.normal(size=rows),
        }
    )
    return log.assign(reward=rng.normal(log["unit"] % 3 + log["time"] % 2 + log["x"]))


def test_the_regression_is_generalised_least_squares():
    rng = np.random.default_rng(0)
    log = nudging_log(messy(rng), control="none", covariates="x")
    design, weight = design_of(log, np.ones(400)), rng.uniform(0.5, 1.5, 400)
    penalties = regression.Penalties(rounds=3.0, units=0.7, regressors=0.2)
    fit = regression.regress(design, log.value, weight, regression.gram(design, weight), penalties)
    x = (design.matrix @ design.fixed).toarray()
    curves, others = np.split(x, [design.summaries], axis=1)
    same_round, same_unit = (each[:, None] == each for each in (design.round, design.unit))
    covariance = np.diag(1 / weight) + same_round / 3 + same_unit / 0.7 + others @ others.T / 0.2
    weighted = np.linalg.solve(covariance, curves).T
    influence = np.linalg.solve(weighted @ curves, weighted)
    np.testing.assert_allclose(fit.coefficients[: len(influence)], influence @ log.value, atol=1e-6)
    ours = (design.matrix @ fit.influence).T * weight
    np.testing.assert_allclose(ours[: len(influence)], influence, atol=1e-7)


def test_the_mapping_gives_the_summaries_of_a_curve_that_no_spline_follows():
    rng = np.random.default_rng(0)
    curve, age = rng.normal(size=30), rng.integers(30, size=300)
    summaries = reduce(
        nudging_log({"arm": "a", "age": age, "se": 1, "reward": curve[age]})
    ).summaries
    assert len(summaries.arm) == 10
    np.testing.assert_allclose(summaries.estimate, summaries.expected(curve[None, : age.max() + 1]))


@pytest.mark.usefixtures("x64")
def test_the_likelihood_is_the_multivariate_normal():
    rng = np.random.default_rng(0)
    bound = bind(nudging_log(messy(rng), control="none"), every_step=True)
    summaries, observed = bound.reduced.summaries, bound.pilot.observed
    curves = rng.normal(size=(4, 2, 12))
    law = stats.multivariate_normal(summaries.estimate, summaries.covariance)
    ours = [observed.given(each).log_prob(observed.estimates) for each in curves]
    np.testing.assert_allclose(ours, law.logpdf(summaries.expected(curves)), rtol=1e-5)


def trial(rng, people, days, each=1):
    unit, day, _ = np.indices((people, days, each)).reshape(3, -1)
    return unit, day, rng.random(len(day))


def pilot(unit, time, age, sent, reward, effect=0.0, **more):
    log = {"unit": unit, "time": time, "age": age, "arm": np.where(sent, "a", "none")}
    log = pd.DataFrame(log | {"reward": reward} | more)
    return untidy.Pilot(log, {"control": "none"}, np.full((1, age.max() + 1), effect))


def keen_people_get_more_nudges(rng, wear):
    unit, day, dice = trial(rng, 200, 6)
    keen = rng.uniform(0.15, 0.85, 200)[unit]
    return pilot(unit, day, day, dice < keen, rng.normal(4 * keen))


def nudges_ramp_up_as_the_baseline_falls(rng, wear):
    unit, day, dice = trial(rng, 100, 16)
    return pilot(unit, day, day, dice < 0.1 + day / 20, rng.normal(-day / 8))


def everyone_tires_from_the_day_they_join(rng, wear):
    unit, day, dice = trial(rng, 80, 14)
    return pilot(unit, day + unit // 2, day, dice < 0.5, rng.normal(2 * 0.8**day))


def a_learner_nudges_people_on_their_bad_days(rng, wear):
    unit, day, dice = trial(rng, 60, 20)
    mood = rng.normal(size=len(day))
    chance = np.where(mood < 0, 0.75, 0.25)
    sent, available = dice < chance, rng.random(len(day)) < 0.8
    columns = {"propensity": np.where(sent, chance, 1 - chance), "available": available}
    sent &= available
    reward = rng.normal(mood + 0.3 * sent + 2 * ~available)
    return pilot(unit, day, day, sent, reward, 0.3, **columns)


def one_arm_is_noisy_and_rare(rng, wear):
    unit, day, dice = trial(rng, 100, 10)
    return pilot(0 * unit, day, day, dice < 0.1, rng.normal(0, np.where(dice < 0.1, 5, 1)))


def eight_people(rng, wear):
    return untidy.people_differ(rng, wear, people=8)


def responders_leave_early(rng, wear):
    unit, day, dice = trial(rng, 100, 20)
    own = rng.normal(0, 0.5, 100)
    whole = pilot(unit, day, day, dice < 0.5, rng.normal((dice < 0.5) * own[unit]))
    return whole._replace(log=whole.log[day <= 2 + rng.exponential(12 * np.exp(-1.5 * own))[unit]])


def heavy_users_respond_less(rng, wear):
    use = rng.normal(size=100)
    unit = np.arange(100).repeat(np.exp(3 + 0.7 * use).astype(int) + 4)
    day, sent = rng.integers(12, size=len(unit)), rng.random(len(unit)) < 0.5
    return pilot(unit, day, day, sent, rng.normal(-0.4 * use[unit] * sent))


def poor_creatives_are_retired(rng, wear):
    creative, age = np.indices((40, 20)).reshape(2, -1)
    quality = rng.normal(0, 0.3, 40)
    log = {
        "arm": creative % 2,
        "variant": creative,
        "time": age + rng.integers(60, size=40)[creative],
    }
    log = pd.DataFrame(log | {"reward": rng.normal(quality[creative], 0.2)})
    kept = age < 4 + 16 * (quality > rng.normal(0, 0.2, 40))[creative]
    return untidy.Pilot(log[kept], {"variant": "variant"}, np.zeros((2, 20)))


def favourites_are_played_sooner(rng, wear):
    unit, day, item = np.indices((60, 50, 3)).reshape(3, -1)
    taste = rng.normal(0, 0.5, (60, 3))[unit, item]
    log = pd.DataFrame({"unit": unit, "time": day, "arm": item, "reward": rng.normal(taste)})
    return untidy.Pilot(
        log[rng.random(len(log)) < 0.3 * np.exp(taste)], {"max_delay": 8}, np.zeros((3, 8))
    )


UNTIDY = [
    *(("nudging", each) for each in untidy.LOGS["nudging"].values()),
    *(("recharging", each) for each in untidy.LOGS["recharging"].values()),
    ("nudging", keen_people_get_more_nudges),
    ("nudging", nudges_ramp_up_as_the_baseline_falls),
    ("nudging", everyone_tires_from_the_day_they_join),
    ("nudging", a_learner_nudges_people_on_their_bad_days),
    ("nudging", one_arm_is_noisy_and_rare),
    ("nudging", eight_people),
    ("nudging", responders_leave_early),
    ("nudging", heavy_users_respond_less),
    ("nudging", poor_creatives_are_retired),
    ("recharging", favourites_are_played_sooner),
]


@pytest.mark.parametrize(("family", "make"), UNTIDY, ids=[make.__name__ for _, make in UNTIDY])
@pytest.mark.thorough(after=4)
def test_errors_are_as_large_as_stated(family, make):
    """Of the first arm's level and change, fitted to the summaries, over 150 logs."""
    scores = []
    for seed in range(150):
        log, flags, truth = make(np.random.default_rng(seed), untidy.decaying)
        read = nudging_log if family == "nudging" else recharging_log
        summaries = reduce(read(log, **flags)).summaries
        own = summaries.arm == 0
        x = summaries.mapping[own] @ np.vander(np.linspace(-1, 1, truth.shape[1]), 2)
        weighted = np.linalg.solve(summaries.covariance[np.ix_(own, own)], x).T
        variance = np.linalg.inv(weighted @ x)
        error = (summaries.estimate - summaries.expected(truth))[own]
        scores.append(variance @ weighted @ error / np.sqrt(variance.diagonal()))
    spread = np.std(scores, 0)
    assert within_error(scores, 0, errors=6)
    assert (spread > 0.45).all()
    assert (spread < 1.35).all()


@pytest.mark.parametrize("kind", ["0/1", "people", "counts", "amounts", "trials"])
def test_rare_events_do_not_bias_the_summaries_low(kind):
    """With weights that follow each item's own few events, this is a quarter of the rate."""
    shares = []
    for seed in range(7):
        rng = np.random.default_rng(seed)
        log = untidy.rare_clicks(rng, untidy.steady).log
        if kind == "people":
            log["unit"] = rng.integers(1000, size=len(log))
        if kind in ("counts", "amounts"):
            log["reward"] *= 1 + rng.poisson(0.1, len(log)) if kind == "counts" else 2.5
        rate = log["reward"].mean()
        if kind == "trials":
            log = log.groupby(["arm", "age"], as_index=False)["reward"].agg(
                reward="sum", trials="size"
            )
        summaries = reduce(nudging_log(log)).summaries
        weights = np.linalg.solve(summaries.covariance, np.ones(len(summaries.arm)))
        shares.append(weights @ summaries.estimate / weights.sum() / rate)
    assert np.median(shares) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("logged", [True, False])
@pytest.mark.thorough
def test_a_first_send_averages_over_the_same_people_as_later_ones(logged):
    """Those least sent to respond most, and the effect is steady."""
    gaps = []
    for seed in range(8):
        log = untidy.segments(np.random.default_rng(seed), untidy.steady).log
        log = log if logged else log.drop(columns="propensity")
        summaries = reduce(nudging_log(log, control="none", variant="variant")).summaries
        contrast = np.r_[1, np.full(len(summaries.arm) - 1, -1 / (len(summaries.arm) - 1))]
        gaps.append(
            contrast @ summaries.estimate / np.sqrt(contrast @ summaries.covariance @ contrast)
        )
    assert abs(np.mean(gaps)) < 4 / np.sqrt(len(gaps))
