"""Results and messages in the words of whoever reads them."""

import dataclasses

import pytest
from support import FAMILIES, run

from bayesbandit import InputError, nudging
from bayesbandit.results.words import in_own_words
from bayesbandit.tables.table import Table


def test_python_hears_of_keywords_and_the_command_line_of_flags():
    with pytest.raises(InputError, match="with age= or time="):
        nudging.fit({"arm": ["a"], "reward": [1]})
    assert "with --age or --time" in run("fit", "nudging", "-", stdin="arm,reward\na,1").stderr


@pytest.mark.parametrize(
    ("columns", "said"),
    [
        (("Patient ID", "week"), "A patient's 3 weeks: 2 patients, 'arm 1' a week."),
        (("person", "t"), "A person's 3 rounds: 2 people, 'arm 1' a round."),
        (("item_name", "study_days"), "An item's 3 days: 2 items, 'arm 1' a day."),
        (("pid", "half_year"), "An arm's 3 rounds: 2 arms, 'arm 1' a round."),
        (("pid", "week_day"), "An arm's 3 rounds: 2 arms, 'arm 1' a round."),
        (("pid", "time"), "An arm's 3 rounds: 2 arms, 'arm 1' a round."),
    ],
)
def test_advice_uses_the_log_s_words(fits, columns, said):
    table = Table({name: [1] for name in columns}, dict(zip(("arm", "time"), columns, strict=True)))
    fit = dataclasses.replace(
        fits["restless"], advice=["An arm's 3 rounds: 2 arms, 'arm 1' a round."]
    )
    assert in_own_words(fit, table, False).advice == [said]


def test_warnings_do_too_but_for_flags_and_the_reader_s_notes(fits):
    table = Table({"patient": [1], "week": [1]}, {"arm": "patient", "time": "week"})
    table.notes.append("If that gap is one round, say so.")
    warnings = [*table.notes, "No arms in a round. Check --arm."]
    found = in_own_words(dataclasses.replace(fits["restless"], warnings=warnings), table, False)
    assert found.warnings == [*table.notes, "No patients in a week. Check --arm."]


@pytest.mark.parametrize("family", FAMILIES)
def test_a_notebook_shows_advice_a_table_and_a_picture(fits, family):
    fit = dataclasses.replace(fits[family], advice=["Send <b>"])
    assert all(part in fit._repr_html_() for part in ("Send &lt;b&gt;", "<td>", "image/png"))
