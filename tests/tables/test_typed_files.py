"""Files whose columns have types of their own: those of R, Stata, SAS, SPSS, Parquet and JSON."""

import datetime as dt
import json
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest
from support import ROOT, noted, read

from bayesbandit import InputError
from bayesbandit.tables.covariates import read_covariates
from bayesbandit.tables.rounds import moments, read_rounds
from bayesbandit.tables.table import Table

R_LOG = ROOT / "tests" / "fixtures" / "r" / "log.rds"
PERSON, DAY = np.indices((6, 4)).reshape(2, -1)
LONG = 120_210_000_000_000_000


def column(source, name):
    return Table(source, {"x": name})


def test_r_s_long_integers_keep_every_digit():
    assert column(R_LOG, "long_id").labels("x").names == [str(LONG + i) for i in range(6)]
    codes, names = column(R_LOG, "long_id_with_na").labels("x", blank=True)
    assert (codes[:3].tolist(), len(names)) == ([0, -1, 0], 6)


def test_haven_s_labels_and_declared_missing_values_hold():
    reading = read("restless", R_LOG, arm="name", time="day", state="well", action="called")
    state = np.where((PERSON + DAY * (PERSON // 2)) % 2, "no", "yes").astype(object)
    state[[6, 17]] = None
    plain = {"arm": PERSON, "time": DAY, "state": state, "action": (PERSON + DAY) % 3 == 0}
    np.testing.assert_array_equal(reading.log.counts, read("restless", plain).log.counts)
    assert (reading.log.states, reading.log.arms[0]) == (["No", "Yes"], "René 0")
    assert len(reading.table.notes) == 2  # the missing states and their gaps, and no unused column


@pytest.mark.parametrize("name", ["instant", "fields", "date"])
def test_r_s_times_fall_on_their_local_dates(name):
    table = column(R_LOG, name)
    assert read_rounds(table, "x").round.tolist() == DAY.tolist()
    assert np.datetime64(int(moments(table, "x")[0][0]), "s").item().date() == dt.date(2026, 3, 2)
    assert table.notes == []


def test_an_r_time_without_a_zone_says_so():
    assert "counted in UTC" in column(R_LOG, "zoneless").notes[0]


def test_r_s_other_columns():
    np.testing.assert_allclose(column(R_LOG, "scaled").numbers("x"), (DAY - 1.5) / DAY.std(ddof=1))
    assert column(R_LOG, "pain").numbers("x").tolist() == (DAY % 3).tolist()
    assert column(R_LOG, "called").labels("x").names == ["False", "True"]
    assert column(R_LOG, "reason").labels("x", blank=True).names == ["Ill"]
    [recipe] = read_covariates(Table(R_LOG, {}, covariates="site"))[1]
    assert recipe["levels"] == ["10", "20", "40", "50", "60"]
    assert read("restless", R_LOG.with_name("workspace.rda")).log.counts.sum() == 18
    for name in ("notes", "scores", "nested"):
        with pytest.raises(InputError, match=f"Column '{name}' .* cannot be read. It holds lists"):
            column(R_LOG, name)


def since(epoch, unit):
    moments = pd.to_datetime(["2026-03-02 10:00", "2026-03-03 10:00", "2026-03-05 10:00"])
    return (
        (moments.to_numpy("datetime64[s]") - np.datetime64(epoch)) // np.timedelta64(1, unit)
    ) * 1.0


@pytest.mark.parametrize(
    ("kind", "display", "values"),
    [
        *(
            ("dta", f, since("1960-01-01", "D"))
            for f in ["%td", "%tdDD/NN/CCYY", "%-tdMon_dd", "%dD_m"]
        ),
        *(
            ("dta", f, since("1960-01-01", "ms"))
            for f in ["%tc", "%tcCCYY-NN-DD_HH:MM", "%tcHH:MM"]
        ),
        *(
            ("xport", f, since("1960-01-01", "D"))
            for f in ["DATE9.", "WORDDATE18.", "MONYY7.", "YYQ6."]
        ),
        *(
            ("xport", f, since("1960-01-01", "s"))
            for f in ["DATETIME20.", "DTDATE9.", "E8601DZ25."]
        ),
        *(("sav", f, since("1582-10-14", "s")) for f in ["EDATE10", "MOYR8", "DATETIME20"]),
    ],
)
def test_a_date_is_a_date_under_any_display_format(kind, display, values, tmp_path):
    frame = pd.DataFrame({"time": values, "unused": 1e15})
    formats = {"time": display, "unused": display}
    getattr(pyreadstat, f"write_{kind}")(frame, str(tmp_path / "log"), variable_format=formats)
    wall = moments(column(tmp_path / "log", "time"), "x")[0]
    days = wall.astype("datetime64[s]").astype("datetime64[D]").astype(str)
    assert days.tolist() == ["2026-03-02", "2026-03-03", "2026-03-05"]


@pytest.mark.parametrize(("display", "first", "period"), [("%tm", 790, "1mo"), ("%tq", 263, "3mo")])
def test_stata_s_months_and_quarters(display, first, period, tmp_path):
    frame = pd.DataFrame({"time": first + np.array([0.0, 1, 2, 4])})
    pyreadstat.write_dta(frame, str(tmp_path / "log"), variable_format={"time": display})
    table = column(tmp_path / "log", "time")
    rounds = read_rounds(table, "x")
    assert (rounds.round.tolist(), table.period) == ([0, 1, 2, 4], period)
    start = pd.Period("1960-01", {"%tm": "M", "%tq": "Q"}[display]) + first
    assert rounds.exact[0] == start.start_time.timestamp()


def test_value_labels_hold_in_a_wide_table(tmp_path):
    path, pain = str(tmp_path / "log.sav"), {0: "None", 1: "Mild", 2: "Severe"}
    wide = pd.DataFrame({"arm": ["a", "b"], "pain1": [0, 2], "pain2": [1, None], "pain3": [2, 0]})
    pyreadstat.write_sav(wide, path, variable_value_labels={"pain1": pain, "pain2": pain})
    reading = read("nudging", path, reward="pain")
    assert reading.log.value.tolist() == [0, 1, 2, 2, 0]
    assert "0 for 'None'" in noted(reading)

    wide = wide.assign(action1=1, action2=0, action3=0)
    labels = {"pain1": pain, "pain3": {0: "Severe", 2: "None"}}
    pyreadstat.write_sav(wide, path, variable_value_labels=labels)
    worth = {"Severe": 0, "Mild": 1, "None": 2}
    moves = read("restless", path, state="pain", state_reward=worth).log.moves
    assert (moves.state.tolist(), moves.reached.tolist()) == ([2, 1], [1, 2])
    with pytest.raises(InputError, match="change their meaning"):
        read("nudging", path, reward="pain")


def test_a_label_none_is_an_answer(tmp_path):
    log = pd.DataFrame({"arm": "a", "age": DAY, "reward": DAY % 2})
    labels = {"reward": {0: "None", 1: "Yes"}}
    pyreadstat.write_dta(log, path := str(tmp_path / "log.dta"), variable_value_labels=labels)
    assert np.bincount(read("nudging", path).log.value.astype(int)).tolist() == [12, 12]


def creatives():
    """Three creatives, each at ages 0 to 3, and a control group that has none."""
    time, idle = np.indices((12, 2)).reshape(2, -1)
    return {
        "arm": np.where(idle, "none", "ad").tolist(),
        "time": time.tolist(),
        "variant": [
            None if off else LONG + int(day) // 4 for day, off in zip(time, idle, strict=True)
        ],
        "reward": np.where(idle, 0, 0.5 ** (time % 4)).tolist(),
    }


@pytest.mark.parametrize("form", ["parquet", "polars", "lists", "records", "jsonl"])
def test_long_ids_beside_nulls_stay_apart(form, tmp_path):
    table, source = pa.table(creatives()), tmp_path / "log"
    if form == "parquet":
        pq.write_table(table, source)
    elif form == "jsonl":
        source.write_text("\n".join(map(json.dumps, table.to_pylist())))
    else:
        source = {
            "polars": pl.from_arrow(table),
            "lists": creatives(),
            "records": table.to_pylist(),
        }[form]
    reading = read("nudging", source, control="none")
    rows = reading.log.rows
    assert (rows.outcome == 0.5**rows.step)[rows.arm == 0].all()
    assert (reading.log.steps, reading.table.doubts) == (4, [])


def test_ids_that_were_rounded_before_we_saw_them_are_doubted(tmp_path):
    for first, doubts in ((2**23, 0), (2**24, 1)):
        log = pd.DataFrame(PLAIN).assign(unit=(first + PERSON).astype(np.float32))
        log.to_stata(tmp_path / "log.dta")
        assert len(read("nudging", tmp_path / "log.dta").table.doubts) == doubts
    [doubt] = read("nudging", pd.DataFrame(creatives()), control="none").table.doubts
    assert "1.2021e+17 that have lost their last digits" in doubt


PLAIN = {
    "arm": np.array([*"abcdef"])[PERSON].tolist(),
    "age": DAY.tolist(),
    "reward": (1 - DAY / 8).tolist(),
}


@pytest.mark.parametrize(
    "extra",
    [
        pa.array([[1, 2]] * 24),
        pa.array([{"a": 1}] * 24),
        pa.array([[("a", 1)]] * 24, pa.map_(pa.string(), pa.int64())),
        pa.array([b"\xff\xfe"] * 24),
        pa.array([Decimal("1.50")] * 24),
        pa.array([10**7] * 24, pa.date32()),
        pa.array([1] * 24, pa.time64("ns")),
        pa.array([1] * 24, pa.timestamp("s", "Nowhere/Land")),
        pa.nulls(24),
    ],
    ids=lambda extra: str(extra.type)[:9],
)
def test_an_unused_parquet_column_does_no_harm(extra, tmp_path):
    pq.write_table(pa.table(PLAIN | {"extra": extra}), tmp_path / "log")
    reading = read("nudging", tmp_path / "log")
    assert (reading.log.value.tolist(), reading.table.notes) == (PLAIN["reward"], [])


@pytest.mark.parametrize("form", ["jsonl", "pandas", "stray byte", "null byte", "stata"])
def test_a_faulty_column_is_refused_only_if_it_is_used(form, tmp_path):
    source, frame = tmp_path / "log", pd.DataFrame(PLAIN).assign(extra="éééé")
    if form in ("jsonl", "pandas"):
        frame["extra"] = [{"tags": [1]}, [2]] * 12
        frame.to_json(source, orient="records", lines=True)
        source = frame if form == "pandas" else source
    elif form == "stata":
        pyreadstat.write_dta(frame, str(source))
    else:
        frame.to_csv(source, index=False)
    if form not in ("jsonl", "pandas"):
        fault = b"\0x" if form == "null byte" else b"\xffx"
        source.write_bytes(source.read_bytes().replace("é".encode(), fault, 1))
    assert read("nudging", source).log.value.tolist() == PLAIN["reward"]
    with pytest.raises(InputError, match=r"Column 'extra' .*cannot be read"):
        read("nudging", source, covariate="extra")


@pytest.mark.parametrize(("name", "cell"), [("se", "Kent"), ("trials", None), ("unit", "")])
def test_a_column_that_only_has_a_role_s_name_is_not_used(name, cell):
    reading = read("nudging", PLAIN | {name: [cell] * 24})
    assert reading.log.value.tolist() == PLAIN["reward"]
    assert name not in reading.table.used
