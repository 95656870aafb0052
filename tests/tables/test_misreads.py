"""Simulated logs that could be misread without a word, each against what it was made from."""

import numpy as np
import pandas as pd
import pytest
from support import noted, read, run

from bayesbandit import Agent, InputError, next_round, nudging, recharging, restless
from bayesbandit.curves.fitting.checks import staggered
from bayesbandit.tables.labels import known_keys, label_keys
from bayesbandit.tables.rounds import read_rounds
from bayesbandit.tables.table import Table

AD, DAY = np.indices((3, 30)).reshape(2, -1)
NAMES = np.array([*"ABC"])[AD]


def assert_same_rows(reading, plain):
    for ours, theirs in zip(reading.log.rows, plain.log.rows, strict=True):
        np.testing.assert_allclose(ours, theirs)
    assert reading.log.current.tolist() == plain.log.current.tolist()


@pytest.fixture(scope="module")
def launches():
    """Ads that start 0, 5 and 10 days into a report, each at a rate of 0.04."""
    rng, age = np.random.default_rng(0), DAY - 5 * AD
    trials = rng.integers(4_000, 6_000, len(DAY)) * (age >= 0)
    clicks = rng.binomial(trials, 0.01 + 0.03 * 0.5 ** (age.clip(0) / 4))
    return pd.DataFrame({"arm": NAMES, "time": DAY, "trials": trials, "reward": clicks})


@pytest.mark.parametrize("nothing", [0, None])
def test_an_ad_s_age_starts_with_its_first_impression(launches, nothing):
    live = launches["trials"] > 0
    report = launches.astype(object)
    report.loc[~live, ["trials", "reward"]] = nothing
    reading = read("nudging", report)
    assert_same_rows(reading, read("nudging", launches[live]))
    assert reading.log.current.tolist() == [30, 25, 20]
    assert "Left out 15 rows with no trials" in noted(reading)


@pytest.mark.thorough
@pytest.mark.parametrize("share", [1, 0.37])
def test_late_ads_and_attributed_conversions_give_the_true_curves(launches, share):
    fit = nudging.fit(launches.assign(reward=share * launches["reward"]), cost=0.05 * share)
    assert fit.summary["start"].tolist() == pytest.approx([0.04 * share] * 3, rel=0.15)
    assert 5 <= fit.plan["cycle"] <= 8


def test_successes_on_a_day_with_no_impressions_are_reported(launches):
    late = launches.assign(reward=launches["reward"].mask(launches.index == 30, 2))
    assert_same_rows(reading := read("nudging", late), read("nudging", launches))
    assert "2 successes, perhaps attributed late" in noted(reading)


def test_a_rate_is_not_taken_for_attributed_conversions(launches):
    live = launches[launches["trials"] > 0]
    assert "has fractions" in noted(read("nudging", live.assign(reward=0.37 * live["reward"])))
    with pytest.raises(InputError, match="looks like a rate"):
        read("nudging", live.assign(reward=live["reward"] / live["trials"]))


def test_an_idle_day_is_a_rest():
    shown = np.random.default_rng(0).integers(3, size=30)[DAY] == AD
    delay = pd.Series(DAY).where(shown).groupby(AD).transform(lambda days: days.dropna().diff())
    clicks = 20 * delay.clip(upper=5).fillna(5) * shown
    log = pd.DataFrame({"arm": NAMES, "time": DAY, "trials": 2_000 * shown, "reward": clicks})
    reading = read("recharging", log, max_delay=5)
    np.testing.assert_allclose(reading.log.value, 0.01 * (reading.log.rows.step + 1))
    assert_same_rows(reading, read("recharging", log[shown], max_delay=5))
    assert reading.log.usual == 1


def running(log, by="arm"):
    return log.assign(**log.groupby(by)[log.columns.intersection(["trials", "reward"])].cumsum())


@pytest.mark.parametrize("family", ["nudging", "recharging"])
@pytest.mark.parametrize("dropped", [[], ["trials"]])
def test_running_totals_are_doubted_and_can_be_differenced(launches, family, dropped):
    daily = launches.drop(columns=dropped)
    totals = running(daily).sample(frac=1, random_state=0)
    assert "look like running totals" in read(family, totals).table.doubts[0]
    assert read(family, totals, cumulative=False).table.doubts == []
    assert read(family, daily).table.doubts == []
    assert_same_rows(read(family, totals, cumulative=True), read(family, daily))


@pytest.mark.parametrize("by", [["arm"], ["arm", "variant"]])
def test_a_total_may_run_on_over_variants_or_start_again(launches, by):
    daily = launches.assign(variant=DAY // 10)
    assert_same_rows(read("nudging", running(daily, by), cumulative=True), read("nudging", daily))


@pytest.mark.parametrize("rate", [0.1, 0.002])
def test_running_means_with_standard_errors_are_doubted(rate):
    clicks = np.random.default_rng(0).binomial(2_000, rate, len(DAY)) + 1
    daily = pd.DataFrame({"arm": NAMES, "age": DAY, "trials": 2_000, "reward": clicks})

    def estimates(log):
        mean = log["reward"] / log["trials"]
        return log[["arm", "age"]].assign(
            reward=mean, se=(mean * (1 - mean) / log["trials"]) ** 0.5
        )

    assert "running totals" in noted(read("nudging", estimates(running(daily))))
    assert "running totals" not in noted(read("nudging", estimates(daily)))
    with pytest.raises(InputError, match="needs counts"):
        read("nudging", estimates(running(daily)), cumulative=True)


@pytest.mark.parametrize("layout", ["by device", "week to date", "successes alone"])
def test_running_totals_in_other_layouts_are_doubted(launches, layout):
    if layout == "by device":
        other = launches.assign(trials=3 * launches["trials"], reward=2 * launches["reward"])
        daily = pd.concat(
            [launches.assign(device="phone"), other.assign(device="desk")], ignore_index=True
        )
        totals = running(daily, ["arm", "device"])
    elif layout == "week to date":
        daily = launches.assign(week=DAY // 7)
        totals = running(daily, ["arm", "week"])
    else:
        daily, totals = launches, launches.assign(reward=running(launches)["reward"])
    assert "look like running totals" in read("nudging", totals).table.doubts[0]
    assert read("nudging", daily).table.doubts == []


def test_totals_that_cannot_be_differenced_are_refused(launches):
    corrected = running(launches.assign(variant=DAY // 10))
    corrected.loc[10, "reward"] = corrected.loc[9, "reward"] - 1
    with pytest.raises(InputError, match=r"Row 11 .* lower than the one before"):
        read("nudging", corrected, cumulative=True)
    with pytest.raises(InputError, match="lower than the one before"):
        read("nudging", launches, cumulative=True)
    with pytest.raises(InputError, match="one total at a time"):
        read("nudging", pd.concat([running(launches)] * 2), cumulative=True)


@pytest.mark.thorough
def test_equal_ads_in_running_totals_have_no_winner(tmp_path):
    clicks = np.tile(np.random.default_rng(0).binomial(1_000, 0.1, 30), 3)
    clicks = pd.Series(clicks).groupby(AD).transform(lambda each: np.roll(each, 7 * each.name))
    log = running(pd.DataFrame({"arm": NAMES, "age": DAY, "trials": 1_000, "reward": clicks}))
    log.to_csv(tmp_path / "log.csv", index=False)
    done = run("fit", "nudging", tmp_path / "log.csv")
    assert done.stdout.startswith("Unclear: no plan can be trusted yet, because the rows look like")
    assert "--cumulative" in done.stderr
    fit = nudging.fit(log, cumulative=True, cost=5)  # so that the average over all ages decides
    assert fit.summary["prob_best"].max() < 0.6
    assert fit.curves["mean"].tolist() == pytest.approx([0.1] * 90, abs=0.01)


MONTHS = pd.period_range("2023-09", periods=12, freq="M")
QUARTERS = pd.period_range("2019Q3", periods=12, freq="Q")
WEEKS = pd.date_range("2026-11-02", periods=12, freq="7D")


@pytest.mark.parametrize(
    ("times", "period"),
    [
        (MONTHS.start_time, "1mo"),
        (MONTHS.end_time.normalize(), "1mo"),
        (pd.date_range("2024-01-01", periods=12, freq="BMS"), "1mo"),
        *((MONTHS.strftime(form), "1mo") for form in ["%b-%y", "%B %Y", "%Y-%m", "%m/%Y", "%YM%m"]),
        (MONTHS, "1mo"),
        ((MONTHS.start_time - pd.Timestamp("1899-12-30")).days, "1mo"),
        *((QUARTERS.strftime(form), "3mo") for form in ["%Y-Q%q", "Q%q %Y", "%qQ%y", "%Yq%q"]),
        (QUARTERS.start_time, "3mo"),
        (WEEKS, "1w"),
        (WEEKS.strftime("%G-W%V"), "1w"),
        (WEEKS.to_period("W"), "1w"),
        (WEEKS.strftime("%F - ") + (WEEKS + pd.Timedelta("6D")).strftime("%F"), "1w"),
        (pd.date_range("2026-01-01", periods=12, freq="10D"), "10d"),
        (pd.date_range("2011-01-01", periods=12, freq="YS"), "12mo"),
    ],
)
def test_regular_dates_are_one_round_apart(times, period):
    table = Table({"time": times[::-1]}, {"time": None})
    assert read_rounds(table).round.tolist() == list(range(12))[::-1]
    assert table.period == period


def test_a_period_that_was_inferred_is_said_and_can_be_overruled():
    log = {"arm": "a", "time": MONTHS.start_time, "reward": np.sin(range(12))}
    assert "--period 1mo" in noted(read("recharging", log))
    assert read("nudging", log, period="1d").log.steps == 336
    weekdays = {"time": pd.bdate_range("2026-01-05", periods=12)}
    assert read_rounds(Table(weekdays, {"time": None})).round.max() == 15


def test_people_may_leave_at_month_ends_in_a_log_of_daily_serials():
    arm, day = np.indices((4, 5)).reshape(2, -1)
    ends = np.array([46_053, 46_081, 46_112, 46_142])  # the last days of January to April 2026
    log = {"arm": arm, "time": 46_023 + day, "state": day % 2, "action": arm % 2, "ends": ends[arm]}
    assert np.diff(read("restless", log, ends="ends").log.rules.ends).tolist() == [28, 31, 30]


def test_weekly_rows_on_each_type_s_own_day_are_doubted():
    dates = pd.Timestamp("2026-01-05") + pd.to_timedelta(7 * DAY + AD, "D")
    log = {"arm": NAMES, "time": dates, "reward": np.sin(DAY)}
    assert "--period 1w" in noted(read("nudging", log))
    assert read("nudging", log, period="1w").log.steps == 30


@pytest.mark.thorough
@pytest.mark.parametrize(("freq", "word"), [("M", "months"), ("Q", "quarters")])
def test_a_cycle_is_counted_in_the_log_s_periods(freq, word):
    """0.7 + 0.8 × 0.5^(age/2) at a cost of 1 is best renewed every 4 rounds."""
    age, periods = np.tile(np.arange(24), 2), pd.period_range("2020-01", periods=24, freq=freq)
    reward = 0.7 + 0.8 * 0.5 ** (age / 2) + np.random.default_rng(0).normal(0, 0.005, 48)
    times = periods.start_time if freq == "M" else periods.strftime("%Y-Q%q")
    fit = nudging.fit(
        {"arm": np.repeat(["A", "B"], 24), "time": times[age], "reward": reward}, cost=1
    )
    cycles = np.arange(1, 25)
    best = cycles[((np.cumsum(0.8 * 0.5 ** (age[:24] / 2)) - 1) / cycles).argmax()]
    assert f"every {best} {word}" in " ".join(fit.advice)


@pytest.mark.parametrize(
    "days",
    [
        pd.date_range("2026-01-20", periods=20),
        pd.date_range("2026-01-01", "2026-12-31"),
        pd.date_range("2026-01-05", periods=30, freq="7D"),
    ],
)
def test_a_day_without_a_year_is_not_taken_for_a_month(days):
    with pytest.raises(InputError, match="year is unclear"):
        read_rounds(Table({"time": days.strftime("%b-%d")}, {"time": None}))


@pytest.mark.parametrize(
    "times",
    [
        [202551, 202552, 202600, 202601],
        [2551, 2552, 2601, 2602],
        [20253, 20254, 20261, 20262],
        [250130, 250131, 250201, 250202],
        [2025364, 2025365, 2026001, 2026002],
    ],
)
@pytest.mark.parametrize("family", ["nudging", "recharging", "restless"])
def test_a_year_and_its_part_are_no_round_number(times, family):
    log = {"arm": "a", "time": times, "reward": [1, 3, 2, 5], "state": [0, 1] * 2, "action": 1}
    with pytest.raises(InputError, match="New Year"):
        read(family, log)


@pytest.mark.parametrize(
    ("labels", "rounds"),
    [
        (["Day -3", "Day -2", "Day -1"], [0, 1, 2]),
        (["day-1", "day0", "day1"], [0, 1, 2]),
        (["day-3", "day-2", "day-1"], [2, 1, 0]),
        (["Day - 0", "Day - 1", "Day - 2"], [0, 1, 2]),
    ],
)
def test_a_minus_in_a_label_counts_back(labels, rounds):
    assert read_rounds(Table({"time": labels}, {"time": None})).round.tolist() == rounds
    wide = {"arm": ["a"]} | {label: [round] for label, round in zip(labels, rounds, strict=True)}
    rows = read("nudging", wide, reward="day").log.rows
    assert rows.step.tolist() == rows.outcome.tolist() == [0, 1, 2]


def test_weeks_without_a_year_are_doubted_around_new_year():
    log = {"arm": "a", "reward": [1, 3, 2, 5]}
    assert "New Year" in read("nudging", log | {"time": ["W51", "W52", "W1", "W2"]}).table.doubts[0]
    assert read("nudging", log | {"time": [1, 3, 6, 12]}).table.doubts == []


@pytest.fixture(scope="module")
def regions():
    """Flat curves. Region 2 does better, and has the older nudges."""
    rng = np.random.default_rng(0)
    region = rng.integers(1, 4, 600)
    age = rng.integers(8, size=600) + 4 * (region == 2)
    reward = 1 + (region == 2) + rng.normal(0, 0.1, 600)
    return pd.DataFrame({"arm": "a", "age": age, "region": region, "reward": reward})


@pytest.mark.parametrize("flag", ["covariate", "moderator"])
def test_a_region_s_code_is_adjusted_for_as_a_category(regions, flag):
    fit = nudging.fit(regions, **{flag: "region"})
    assert np.ptp(fit.curves["mean"]) < 0.08
    assert np.ptp(fit.observed["estimate"]) < 0.2  # unadjusted, they run from 1 to 2


def test_codes_are_read_as_their_words_would_be(regions):
    worded = regions.assign(region="r" + regions["region"].astype(str))
    for family, ages in (("nudging", {}), ("recharging", {"delay": regions["age"] + 1})):
        both = (read(family, log.assign(**ages), covariate="region") for log in (regions, worded))
        assert_same_rows(*both)
    visits = {"arm": np.arange(600) // 10, "time": np.arange(600) % 10, "state": regions["age"] % 2}
    visits |= {
        "action": regions["age"] // 6 % 2,
        "region": visits["arm"] % 3,
        "years": visits["arm"],
    }
    recipes = read("restless", visits, covariate=["region", "years"]).log.scaling["recipes"]
    assert [each["levels"] for each in recipes] == [["0", "1", "2"], None]


def test_a_whole_number_is_one_label_however_it_is_written():
    ids = (1001 + AD).astype(str).astype(object) + np.where(DAY < 15, ".0", "")
    log = {"arm": ids, "time": DAY, "state": DAY % 2, "action": DAY % 3 == 0, "reward": np.sin(DAY)}
    for family in ("nudging", "recharging", "restless"):
        assert read(family, log).log.arms == ["1001", "1002", "1003"]
    apart = ["1", "1.000", "01", "1.1", "1.10", "v1", "v1.0"]
    assert len(Table({"arm": apart}, {"arm": None}).labels("arm").names) == len(apart)

    fit = restless.fit(log, budget=1, prior="independent")
    today = next_round(fit, {"arm": ["1002.0", "1003.00"], "state": ["0.0", "1"]}, policy="mean")
    assert sorted(today.candidates["arm"]) == ["1002", "1003"]
    agent = Agent("nudging", "dragon", arms=["7"], max_life=3, cost=1)
    agent.observe(agent.decide(), {"7.0": 1})
    assert agent.history()["reward"].tolist() == [1]


def test_people_in_todays_table_are_found_under_either_spelling():
    plays = pd.DataFrame({"unit": AD, "arm": "a", "time": DAY * (1 + AD), "reward": np.sin(DAY)})
    fit = recharging.fit(plays, shape="flat", max_delay=3)
    today = next_round(fit, {"unit": ["0.0", "2.0"]}, policy="mean")
    assert "no history" not in " ".join(today.warnings)
    saved_with_both = known_keys(["7", "7.0", "8.0"])
    assert saved_with_both.get_indexer(label_keys(["7.0", "8"])).tolist() == [0, 2]


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("rate", [0.3, 3, 300])
def test_control_rows_without_an_age_are_no_totals(seed, rate):
    rng = np.random.default_rng(seed)
    idle = rng.random(900) < 0.3
    log = {
        "arm": np.where(idle, "none", "a"),
        "age": np.where(idle, np.nan, rng.integers(9, size=900)),
    }
    log |= {"reward": rng.poisson(rate, 900), "minutes": rng.poisson(2, 900)}
    assert len(read("nudging", log, control="none").log.value) == 900


@pytest.mark.parametrize("role", ["arm", "time"])
def test_a_row_with_a_blank_cell_is_refused_and_not_dropped(role):
    log = pd.DataFrame(
        {"arm": NAMES, "time": DAY, "state": DAY % 2, "action": AD > 0}, dtype=object
    )
    log["reward"] = DAY % 2
    for row in (2, 3, 31, 89):
        blanked = log.assign(**{role: log[role].mask(log.index == row)})
        for family in ("nudging", "recharging", "restless"):
            with pytest.raises(InputError, match=f"Row {row + 1} .* nothing"):
                read(family, blanked)


def test_the_search_for_totals_can_be_switched_off(launches):
    bundle = launches.groupby("time", as_index=False).sum().assign(arm="Bundle")
    log = pd.concat([launches, bundle])
    assert "--keep-totals" in noted(read("nudging", log))
    assert read("nudging", log, keep_totals=True).log.arms == ["A", "B", "Bundle", "C"]


def test_types_ran_on_different_dates_only_if_they_did():
    rng = np.random.default_rng(0)
    arm = rng.integers(34, size=5_000)
    seconds = 7 * 86_400 * rng.random(5_000) ** (0.6 + arm / 33)  # some are shown more at first
    log = {"arm": arm, "time": pd.to_datetime(seconds.astype(int), unit="s"), "reward": np.sin(arm)}
    assert not staggered(read("nudging", log).log)
    assert staggered(read("nudging", {"arm": NAMES, "time": DAY + 10 * AD, "reward": DAY % 7}).log)
