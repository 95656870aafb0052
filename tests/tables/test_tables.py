import csv
import datetime as dt
import gzip
import io
import json
import sys
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bayesbandit import InputError
from bayesbandit.core import limits
from bayesbandit.tables.covariates import read_covariates
from bayesbandit.tables.rounds import read_rounds
from bayesbandit.tables.table import Table
from bayesbandit.tables.writing import write_csv

ROLES = dict.fromkeys(["arm", "time", "reward"])
LABELS = ["007", "7", "none", "NA", "café", "a,b", "x;y", 'say "hi"', "=1+1", "null", "1e3"]
START = dt.date(2026, 3, 20)
ROWS = st.lists(
    st.tuples(
        st.sampled_from(LABELS),
        st.integers(0, 60),
        st.integers(-(10**9), 10**9).map(lambda n: n / 100),
    ),
    min_size=1,
    max_size=12,
)
DATES = [
    "%Y-%m-%d",
    "%d/%m/%Y",
    "%d.%m.%y",
    "%b %d, %Y",
    "%d %B %Y 09:30",
    "%Y/%m/%d",
    "%Y%m%d",
    "%Y-%m-%dT12:00:00Z",
]


def read_back(source, **options):
    table = Table(source, ROLES, **options)
    codes, names = table.labels("arm")
    return list(
        zip(np.array(names)[codes], read_rounds(table).round, table.numbers("reward"), strict=True)
    )


def expected(rows):
    return [(arm, day - min(row[1] for row in rows), value) for arm, day, value in rows]


@given(
    rows=ROWS,
    delimiter=st.sampled_from(",;\t|"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    marks=st.sampled_from([("", "."), (",", "."), (".", ","), (" ", ","), ("'", ".")]),
    date=st.sampled_from(DATES),
    quirks=st.sets(st.sampled_from(["title", "blank", "case", "spaces", "gzip", "trailing"])),
)
def test_any_text_form_reads_back(
    tmp_path_factory, rows, delimiter, encoding, newline, marks, date, quirks
):
    buffer = io.StringIO()
    writer = csv.writer(buffer, delimiter=delimiter, lineterminator=newline)
    pad = "  " * ("spaces" in quirks)
    writer.writerows([["Pilot export, March"], []] * ("title" in quirks))
    writer.writerow([pad + (name.upper() if "case" in quirks else name) + pad for name in ROLES])
    for arm, day, value in rows:
        number = f"{value:,.2f}".translate({ord(","): marks[0], ord("."): marks[1]})
        cells = [pad + arm + pad, (START + dt.timedelta(day)).strftime(date), number + pad]
        writer.writerows(
            [cells + [""] * ("trailing" in quirks), *[[], ["", "", ""]] * ("blank" in quirks)]
        )
    raw, path = buffer.getvalue().encode(encoding), tmp_path_factory.mktemp("text") / "log"
    path.write_bytes(gzip.compress(raw) if "gzip" in quirks else raw)
    assert read_back(path, date_order="dmy") == expected(rows)


@given(rows=ROWS, form=st.sampled_from(["xlsx", "parquet", "jsonl", "pandas", "polars", "ours"]))
def test_any_typed_form_reads_back(tmp_path_factory, rows, form):
    frame = pd.DataFrame([(a, START + dt.timedelta(d), v) for a, d, v in rows], columns=list(ROLES))
    source = tmp_path_factory.mktemp("typed") / f"log.{form}"
    if form == "xlsx":
        with pd.ExcelWriter(source) as book:
            frame.to_excel(book, index=False, startrow=2)
            for cell in book.sheets["Sheet1"]["A"][3:]:
                cell.data_type = "s"  # text, even if it looks like a formula
    elif form == "parquet":
        frame.to_parquet(source)
    elif form == "jsonl":
        source.write_text(
            "\n".join(json.dumps(row, default=str) for row in frame.to_dict("records"))
        )
    elif form == "ours":
        write_csv(frame, source)
    else:
        source = frame if form == "pandas" else pl.from_pandas(frame)
    assert read_back(source) == expected(rows)


def table(tmp_path, text, **options):
    path = tmp_path / "log.csv"
    path.write_bytes(text if isinstance(text, bytes) else text.encode())
    return Table(path, ROLES, **options)


def test_standard_input(monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(b"arm,time,reward\na,3,1\n")))
    assert read_back("-") == [("a", 0, 1)]


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["12%", "7.5 %", "NA"], [0.12, 0.075, np.nan]),
        (["yes", "FALSE", "1"], [1, 0, 1]),
        (["$1,234.50", "(3)", "−2"], [1234.5, -3, -2]),
        (["1,234", "0,5"], [1.234, 0.5]),
        (["1,234", "1,234,567"], [1234, 1234567]),
    ],
)
def test_numbers(cells, values):
    np.testing.assert_array_equal(Table({"reward": cells}, ROLES).numbers("reward"), values)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "is empty"),
        ("arm,time,reward\n\n", "no rows"),
        ("arm,time,rewrad\na,1,2", "Did you mean 'rewrad'"),
        ("arm,time,reward\na,1,2\n\nb,2,inf", "Row 4 .* infinite"),
        ("arm,time,reward\na,1,2\nb,2,lots", "Row 3 .* 'lots'"),
        ("arm,time,reward\n,1,2", "Row 2 .* nothing"),
        ("arm,time,reward\na,1,2,5", "Row 2 .* more cells"),
        ("arm,time,reward\na,1,2\na,1,2,5,6", "Row 3 .* more cells"),
        ('arm,time,reward\na,1,2\n"a,1,2', "row 3 that never closes"),
        ("arm,time,reward,reward\na,1,2,3", "2 columns called"),
        ('arm,time,reward\na,1,"1,234"', "ambiguous.*decimal="),
        ("arm;time;reward\na;1;1.234", "ambiguous.*decimal="),
        ("arm;time;reward\na;1;1.5\na;2;2,5", "Use one of them"),
        ("arm,time,reward\na,1,12%\na,2,14", "percentages"),
        ("arm,time,reward\na,03/04/2026,1", "ambiguous.*date_order="),
        ("arm,time,reward\na,13/04/2026,1\na,04/13/2026,1", "mixes"),
        ("arm,time,reward\na,2026-02-30,1", "not a date"),
        ("arm,time,reward\na,March,1", "not a date"),
        ("arm,time,reward\na,1700000000,1", "counts seconds"),
        ('{"arm": "a"}\n{"arm"', "Row 2 .* not JSON"),
        (gzip.compress(b"arm,time,reward", mtime=0)[:-5], "damaged gzip"),
        ("arm,time,reward\nééé,1,1\nééé,2,1\n".encode() + b"\xe9,3,1", "stray byte in row 4"),
        (b"PAR1 and no more", "damaged Parquet"),
        (b"PK\x03\x04 and no more", "workbook"),
    ],
)
def test_bad_files_name_the_cause(tmp_path, text, message):
    (tmp_path / "log").write_bytes(text if isinstance(text, bytes) else text.encode())
    with pytest.raises(InputError, match=message):
        read_back(tmp_path / "log")


def test_flags_settle_what_is_ambiguous(tmp_path):
    text = 'arm,time,reward\na,03/04/2026,"1,234"\na,04/04/2026,1'
    for order, mark, days, value in (("dmy", "point", 1, 1234), ("mdy", "comma", 31, 1.234)):
        read = table(tmp_path, text, date_order=order, decimal=mark)
        assert (read_rounds(read).round[1], read.numbers("reward")[0]) == (days, value)


@pytest.mark.parametrize("zone", ["Europe/London", "America/New_York", "Australia/Sydney"])
@pytest.mark.parametrize("hour", [0, 9, 23])
@pytest.mark.parametrize(("period", "days"), [("1d", 1), ("1w", 7)])
def test_daylight_saving_moves_no_round(zone, hour, period, days):
    local = [
        dt.datetime(2026, 3, 1, hour, tzinfo=ZoneInfo(zone)) + dt.timedelta(days * i)
        for i in range(45)
    ]
    for moments in (local, [each.astimezone(dt.UTC) for each in local]):
        read = Table({"time": [each.isoformat() for each in moments]}, ROLES, period=period)
        assert read_rounds(read).round.tolist() == list(range(45))


@pytest.mark.parametrize(
    ("times", "period", "rounds"),
    [
        (["2026-03-29T01:00+01:00", "2026-03-29T03:00+02:00"], "1h", [0, 1]),
        (["2026-01-31", "2026-02-28", "2026-04-01"], "1mo", [0, 1, 3]),
        (["2026-01-07", "2026-01-12", "2026-01-21"], "1w", [0, 1, 2]),
        (["2026-01-01 08:00", "2026-01-01 22:00", "2026-01-02 06:00"], "1d", [0, 0, 1]),
    ],
)
def test_periods(times, period, rounds):
    assert read_rounds(Table({"time": times}, ROLES, period=period)).round.tolist() == rounds


def test_a_guess_is_never_silent(tmp_path):
    text = "arm,time,reward\nнапоминание утром,1,1\nНапоминание утром,8,1\nнапоминание утром,15,1"
    read = table(tmp_path, text.encode("cp1251"), encoding="cp1251")
    assert read.labels("arm").names == ["напоминание утром"]
    read_rounds(read)
    assert "letter case" in read.notes[0]
    assert "steps of 7" in read.notes[1]
    slips = Table({"arm": ["peer", "ｐｅｅｒ", "peer."]}, ROLES)
    assert slips.labels("arm").names == ["peer", "peer."]
    assert "kept apart" in slips.notes[0]
    assert "--encoding" in table(tmp_path, text.encode("cp1251")).notes[0]


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_an_oversized_file_is_refused(tmp_path, monkeypatch, pack):
    monkeypatch.setattr(limits, "FILE_BYTES", 1000)
    with pytest.raises(InputError, match="above the limit"):
        table(tmp_path, pack(b"arm,time,reward\n" + b"a,1,1\n" * 1000))


def test_written_labels_are_no_formulas_numbers_or_dates(tmp_path):
    labels = ["=cmd()", "+1", "@a", "007", "3/4", "1e3", "Mar-1", "12", "walking"]
    write_csv(pd.DataFrame({"arm": labels, "value": -1.5}), tmp_path / "list.csv")
    rows = list(csv.reader((tmp_path / "list.csv").read_text().splitlines()))[1:]
    assert [row[0] for row in rows] == [*(f'="{each}"' for each in labels[:-2]), "12", "walking"]
    assert {row[1] for row in rows} == {"-1.5"}


def test_a_table_is_written_as_pandas_writes_it(tmp_path):
    frame = pd.DataFrame(
        {
            "label, quoted": pd.Categorical(["a,b", 'say "hi"', None, "two\nlines"]),
            "mixed": ["a", None, 2.5, "é"],
            "double": [1.0, 1e-7, np.nan, 0.1 + 0.2],
            "single": np.float32([0.1, 1, 2, 1e20]),
            "whole": pd.array([1, None, -3, 10**17], "Int64"),
            "chosen": [True, False, True, True],
            "date": pd.to_datetime(["2026-01-01", None, "2026-01-03", "2026-01-01"]),
        }
    )
    for rows in (frame, frame[:0]):
        write_csv(rows, tmp_path / "list.csv")
        written = (tmp_path / "list.csv").read_bytes().decode("utf-8-sig")
        assert written == rows.to_csv(index=False, lineterminator="\n")


def test_covariates_repeat_their_recipe():
    first = Table({"site": ["n", "s", "y"], "age": [1, None, 3]}, {}, covariates=["site", "age"])
    matrix, recipes = read_covariates(first)
    np.testing.assert_array_equal(matrix, [[0, 0, 1], [1, 0, np.nan], [0, 1, 3]])
    later = Table({"site": ["Y"], "age": [9]}, {}, covariates=["site", "age"])
    assert read_covariates(later, recipes)[0].tolist() == [[0, 1, 9]]
    unseen = Table({"site": ["e"], "age": [9]}, {}, covariates=["site", "age"])
    np.testing.assert_array_equal(read_covariates(unseen, recipes)[0], [[np.nan, np.nan, 9]])
    assert "new level 'e'" in unseen.notes[0]
