"""Rows with no play, in a recharging log."""

import numpy as np
import pandas as pd
import pytest

from bayesbandit import InputError
from bayesbandit.recharging import fitting

LOG = pd.DataFrame(
    {
        "time": range(10),
        "arm": ["a", "b", "none", "a", "none", "b", "a", "b", "none", "none"],
        "reward": [3, 4, 1, 5, 2, 6, 7, 8, 3, np.nan],
    }
)


def read(log, **flags):
    reading = fitting.read(log, fitting.DEFAULTS.with_keywords(flags))
    return reading.log, " ".join(reading.table.notes)


def test_rows_with_no_play_are_rounds_of_rest():
    log, notes = read(LOG, control="none")
    assert log.arms == ["a", "b"]
    assert log.rows.outcome.tolist() == [5, 7, 6, 8]
    assert (log.rows.step + 1).tolist() == [3, 3, 4, 2]
    assert log.current.tolist() == [4, 3]
    assert "Left out 4 rows with no play" in notes
    assert "'reward' averages 2" in notes


def test_only_a_row_with_no_play_may_have_a_delay_of_0():
    log = LOG.drop(columns="time").assign(delay=2 * (LOG["arm"] != "none"))
    assert len(read(log, control="none")[0].value) == 6
    with pytest.raises(InputError, match="delay of a play"):
        read(log.assign(delay=0), control="none")


def test_a_label_such_as_none_gets_a_note():
    log, notes = read(LOG)
    assert "none" in log.arms
    assert "'none' was fitted as an item. If it is the control group, add --control" in notes


def test_a_control_that_is_absent_or_alone_is_refused():
    with pytest.raises(InputError, match="no label 'nothing' for control"):
        read(LOG, control="nothing")
    with pytest.raises(InputError, match="Add some plays"):
        read(LOG.assign(arm="none"), control="none")
