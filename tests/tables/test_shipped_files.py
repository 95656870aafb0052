"""Files as trials and ad platforms ship them, each read as its plain twin is."""

import re

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
import rdata
from support import noted, read

from bayesbandit import InputError


@pytest.fixture(scope="module")
def visits():
    (arm, time), rng = np.indices((12, 5)).reshape(2, -1), np.random.default_rng(0)
    state, action = rng.integers(2, size=(2, 60))
    return pd.DataFrame(
        {"arm": [f"p{i}" for i in arm], "time": time, "state": state, "action": action}
    )


def assert_same_moves(reading, visits):
    np.testing.assert_array_equal(reading.log.counts, read("restless", visits).log.counts)


@pytest.mark.parametrize("kind", ["dta", "sav", "xport", "rds", "rda"])
def test_statistical_files_keep_their_value_labels(visits, kind, tmp_path):
    path, labels = str(tmp_path / "log"), {"state": {0: "poor", 1: "good"}}
    worded = visits.assign(state=pd.Categorical.from_codes(visits["state"], ["poor", "good"]))
    worded = worded.astype({"arm": object})
    if kind == "rds":
        rdata.write_rds(path, worded)
    elif kind == "rda":
        rdata.write_rda(path, {"log": worded}, compression="xz")
    elif kind == "xport":
        pyreadstat.write_xport(worded.astype({"state": str}), path)
    else:
        labels["time"] = dict(enumerate(["baseline", "first", "second", "third", "exit"]))
        getattr(pyreadstat, f"write_{kind}")(visits, path, variable_value_labels=labels)
    assert_same_moves(read("restless", path, state_reward={"poor": 0, "good": 1}), visits)
    (tmp_path / "log").write_bytes((tmp_path / "log").read_bytes()[:150])
    with pytest.raises(InputError, match="again"):
        read("restless", path)


@pytest.mark.parametrize(
    "spell",
    [
        lambda t: 3 * t,
        lambda t: 2011 + 2 * t,
        lambda t: "Wave " + (t + 8).astype(str),
        lambda t: (t + 1).astype(str) + ". Woche",
        lambda t: [f"2026-{month + 1:02}-15" for month in t],
    ],
)
def test_rounds_in_steps_or_labels(visits, spell):
    assert_same_moves(read("restless", visits.assign(time=spell(visits["time"]))), visits)


@pytest.mark.parametrize(
    "spell",
    [
        lambda t, person: t + 0.1 * np.sin(t + person),
        lambda t, person: 3 * t + person,
        lambda t, person: 46_000 + 7 * t + person % 3,
        lambda t, person: 1.7e9 + 86_400 * t + person,
        lambda t, person: pd.Timestamp("2026-01-05") + pd.to_timedelta(14 * t + person, "D"),
        lambda t, person: [f"2026-{m + 1:02}-{10 + p}" for m, p in zip(t, person, strict=True)],
    ],
)
def test_the_period_that_a_refusal_suggests_works(visits, spell):
    log = visits.assign(time=spell(visits["time"], np.arange(60) // 5))
    with pytest.raises(InputError) as refusal:
        read("restless", log)
    period = re.search(r"period[ =]'?(\w+)", str(refusal.value))[1]
    assert_same_moves(read("restless", log, period=period), visits)


def test_two_visits_in_a_round_are_one(visits):
    dated = visits.assign(
        time=pd.Timestamp("2026-01-05 09:00") + pd.to_timedelta(visits["time"], "D")
    )
    again = dated[dated["action"] == 1][:3].assign(state=lambda rows: 1 - rows["state"])
    dated.loc[again.index, "action"] = 0
    reading = read(
        "restless", pd.concat([again.assign(time=again["time"] + pd.Timedelta("5h")), dated])
    )
    assert_same_moves(reading, visits)
    assert "3 visits" in noted(reading)
    with pytest.raises(InputError, match="conflicting"):
        read("restless", pd.concat([again, dated]))


def test_of_two_plays_in_a_round_the_first_counts():
    times = ["01 09:00", "03 09:00", "03 20:00", "04 08:00", "07 12:00"]
    log = {"arm": "a", "time": [f"2026-01-{each}" for each in times], "reward": [1, 2, 9, 4, 5]}
    reading = read("recharging", log)
    assert sorted(zip(reading.log.rows.step + 1, reading.log.value, strict=True)) == [
        (1, 4),
        (2, 2),
        (3, 5),
    ]
    assert "played again" in noted(reading)


def test_a_total_under_the_visits(visits):
    total = visits.sum(numeric_only=True).to_frame().T.assign(arm="Total")
    assert_same_moves(read("restless", pd.concat([visits, total])), visits)


def test_a_wide_table(visits):
    wide = visits.pivot(index="arm", columns="time")
    wide.columns = [f"{'well' if name == 'state' else 'called'}_{time}" for name, time in wide]
    with pytest.raises(InputError, match=r"looks wide.*'well', 'called'"):
        read("restless", wide)
    assert_same_moves(read("restless", wide, state="well", action="called"), visits)
    dated = pd.DataFrame({"arm": ["a", "b"], "2026-01-01": [3, 4], "2026-01-02": [2, 2.5]})
    assert read("nudging", dated).log.value.tolist() == [3, 2, 4, 2.5]


@pytest.fixture(scope="module")
def ads():
    """One ad has as many views as the others together, by design."""
    day, ad = np.indices((8, 3)).reshape(2, -1)
    log = {"time": [f"2026-03-0{each + 1}" for each in day], "arm": np.array(["x", "y", "z"])[ad]}
    clicks = np.random.default_rng(0).integers(100, 300, 24)
    return pd.DataFrame(log).assign(trials=np.where(ad, 5_000, 10_000), reward=clicks)


def summed(rows, by=None, **labels):
    sums = rows.groupby(by or (lambda _: 0))[["trials", "reward"]].sum()
    return sums.reset_index(drop=by is None).assign(**labels)


@pytest.mark.parametrize(
    "report",
    [
        lambda ads: [ads],
        lambda ads: [summed(ads), ads],
        lambda ads: [ads, summed(ads, arm="Kokku")],
        lambda ads: [ads, summed(ads, "time", arm="Yhteensä"), summed(ads, time="Kaikki")],
        lambda ads: [ads, summed(ads, "arm", time="kaikki päivät")],
        lambda ads: [
            part
            for day, rows in ads.groupby("time")
            for part in (rows, summed(rows, time=f"{day} Ergebnis"))
        ],
        lambda ads: [ads, *(summed(ads, "time", arm=f"Total: {each}") for each in "AB")],
        lambda ads: [ads, summed(ads, "time", arm="Gesamt").eval("reward = reward + 3")],
        lambda ads: [
            part
            for _, rows in ads.groupby(ads.index // 6)
            for part in (rows, summed(rows, arm="Viikko", time=rows["time"].max()))
        ],
        lambda ads: [pd.DataFrame({"trials": ["(views)"], "reward": ["(clicks)"]}), ads],
        lambda ads: [
            ads,
            summed(ads, arm="Total"),
            pd.DataFrame({"time": ["Exported on 9 March 2026", "Provisional"]}),
        ],
    ],
)
def test_totals_units_and_notes_are_left_out(ads, report, tmp_path):
    whole = pd.concat([each.astype(object) for each in report(ads)])[ads.columns]
    whole.to_csv(tmp_path / "ads.csv", index=False)
    reading = read("nudging", tmp_path / "ads.csv")
    assert reading.log.arms == ["x", "y", "z"]
    assert reading.log.rows.outcome.sum() == ads["reward"].sum()
    assert sum(map(int, re.findall(r"Left out (\d+)", noted(reading)))) == len(whole) - len(ads)


def test_an_ad_that_is_called_total_stays(ads):
    reading = read("nudging", ads.replace("y", "Total care"))
    assert "Total care" in reading.log.arms
    assert "Remove them if they are totals" in noted(reading)


@pytest.mark.parametrize("label", ["Total", "{} total", "{} yhteensä"])
@pytest.mark.parametrize("order", [1, -1])
def test_each_campaign_s_subtotal_on_each_day(ads, label, order):
    other = ads.replace({"x": "u", "y": "Total care", "z": "w"}).eval("reward = reward + 50")
    both = pd.concat([ads.assign(campaign="A"), other.assign(campaign="B")])
    report = [
        part
        for (day, name), rows in both.groupby(["time", "campaign"])
        for part in (rows, summed(rows, time=day, arm=label.format(name)))[::order]
    ]
    reading = read("nudging", pd.concat(report))
    assert reading.log.arms == ["Total care", "u", "w", "x", "y", "z"]
    assert reading.log.rows.outcome.sum() == both["reward"].sum()


@pytest.mark.parametrize("rate", [0.05, 1, 3, 30])
def test_no_real_row_passes_for_a_total(rate):
    rng, (day, ad) = np.random.default_rng(0), np.indices((12, 3)).reshape(2, -1)
    log = pd.DataFrame({"time": day, "arm": np.array(["a", "b", "Total care"])[ad]})
    twins = np.where(ad == 2, 0, 20 - day)
    for reward in (twins, *rng.poisson(rate, (10, len(day))) + (day == 0)):
        assert len(read("nudging", log.assign(reward=reward)).log.value) == len(log)


def test_a_blank_in_a_wide_table_is_no_play():
    wide = pd.DataFrame([["a", 1, None, "-", 4, 5], ["b", "", 2, "#DIV/0!", None, 7]])
    wide.columns = ["arm", *range(1, 6)]
    rows = read("recharging", wide).log.rows
    assert sorted(zip(rows.outcome, rows.step + 1, strict=True)) == [(4, 3), (5, 1), (7, 2)]
    reading = read("nudging", wide)
    assert reading.log.rows.step[reading.log.rows.arm == 1].tolist() == [0, 3]
    assert "still counts as sent" in noted(reading)


@pytest.mark.parametrize(
    ("labels", "refused"),
    [
        ({1: "Yes", 2: "No", 8: "Don't know"}, True),
        ({1: "Attended", 2: "Did not attend"}, True),
        ({0: "Absent", 1: "Attended"}, False),
        ({1: "Poor", 2: "Fair", 3: "Good"}, False),
    ],
)
def test_codes_are_an_outcome_only_if_more_is_better(labels, refused, tmp_path):
    log = pd.DataFrame(
        {"arm": "a", "time": np.arange(12) // 3 + 1, "reward": np.resize([*labels], 12)}
    )
    months = {1: "Month 0", 2: "Month 1", 3: "Month 3", 4: "Month 6"}
    pyreadstat.write_sav(
        log,
        path := str(tmp_path / "log.sav"),
        variable_value_labels={"reward": labels, "time": months},
    )
    if refused:
        with pytest.raises(InputError, match="1 for a success"):
            read("nudging", path)
    else:
        reading = read("nudging", path)
        assert f"1 for {labels[1]!r}" in noted(reading)
        assert set(reading.log.rows.step) == {0, 1, 3, 6}


@pytest.mark.parametrize(
    ("times", "message"),
    [
        ([202511, 202512, 202601, 202602, 202603], "'202601'.*New Year"),
        (["Week 1", "Week 2", "Week 3", "Week 4", "Final"], "'Final'.*like 'Week 1'"),
    ],
)
def test_times_that_do_not_count_rounds_are_refused(visits, times, message):
    with pytest.raises(InputError, match=message):
        read("restless", visits.assign(time=np.array(times)[visits["time"]]))


def test_spreadsheet_errors_are_missing_and_counted(ads):
    log = ads.astype({"reward": object})
    log.loc[[3, 8], "reward"] = ["#DIV/0!", "#WERT!"]
    reading = read(
        "nudging",
        log.assign(trials=log["trials"].map("{:,}".format).mask(log.index == 0, "10,001")),
    )
    assert len(reading.log.value) == 22
    assert reading.log.rows.size.max() == 10_001
    assert "2 spreadsheet errors" in noted(reading)


def test_a_workbook_with_one_far_cell_is_refused(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["arm", "time", "reward"])
    book.active["XFD1048576"] = "oops"
    book.save(tmp_path / "log.xlsx")
    with pytest.raises(InputError, match="stray cell"):
        read("nudging", tmp_path / "log.xlsx")


@pytest.fixture(scope="module")
def month():
    day, ad = np.indices((28, 4)).reshape(2, -1)
    clicks = np.random.default_rng(0).poisson((250 - 40 * ad) * (1 + 0.5 ** (day / 5)))
    return pd.DataFrame({"time": day, "arm": np.array([*"wxyz"])[ad], "reward": clicks})


def campaigns(log):
    named = log.replace({"w": "Spring", "y": "Spring", "x": "Brand", "z": "Brand"})
    return [named.groupby(["time", "arm"], as_index=False).sum(), log]


def devices(log):
    mobile = np.random.default_rng(0).binomial(log["reward"], 0.7)
    parts = {"mobile": mobile, "desktop": log["reward"] - mobile, "Kaikki": log["reward"]}
    return [log.assign(device=name, reward=clicks) for name, clicks in parts.items()]


def weeks(log):
    sums = log.groupby([log["time"] // 7 * 7 + 6, "arm"])["reward"].sum()
    return [log, sums.reset_index()]


def reach(log):
    sums = 0.97 * log.groupby("time")["reward"].sum()
    return [log, sums.round().reset_index().assign(arm="All ads")]


@pytest.mark.parametrize("order", [["time"], ["arm", "time"]])
@pytest.mark.parametrize("report", [campaigns, devices, weeks, reach])
def test_subtotals_away_from_their_parts(month, report, order):
    reading = read("nudging", pd.concat(report(month)).sort_values(order, kind="stable"))
    assert reading.log.arms == [*"wxyz"]
    assert reading.log.rows.outcome.sum() == month["reward"].sum()
    assert "of totals or subtotals" in noted(reading)


def test_curves_of_one_shape_are_no_subtotals(month):
    size = month["arm"].map({"w": 100, "x": 200, "y": 300, "z": 700})
    log = month.assign(reward=size * 0.9 ** month["time"])
    assert read("nudging", log.sort_values(["arm", "time"])).log.arms == [*"wxyz"]


def test_a_pooled_rate_is_pointed_out(month):
    pooled = month.groupby("time")["reward"].mean().reset_index().assign(arm="Overall")
    assert "Remove them if they are totals" in noted(read("nudging", pd.concat([month, pooled])))
    devices = [month.assign(device=name) for name in ("phone", "desk", "All")]
    assert "In column 'device', rows of 'All'" in noted(read("nudging", pd.concat(devices)))
    audiences = month.assign(audience=month["arm"].replace("w", "All"))
    assert "Remove them" not in noted(read("nudging", audiences))


def test_a_wide_table_s_other_headers(visits):
    wide = visits.pivot(index="arm", columns="time")
    wide.columns = [f"w{time}_{name}" for name, time in wide]
    reading = read("restless", wide)
    assert_same_moves(reading, visits)
    assert "were not read" not in noted(reading)
    reading = read("restless", wide.rename(columns={"w4_state": "state_final", "w4_action": "x"}))
    assert "'state_final' have no round's number" in noted(reading)
