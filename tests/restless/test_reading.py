"""Reading a restless log into its moves."""

import numpy as np
import pytest

from bayesbandit import InputError
from bayesbandit.restless.reading.log import read_log
from bayesbandit.tables.table import Table

ROLES = dict.fromkeys(["arm", "time", "state", "action", "next_state", "available", "propensity"])


def read(log, state_reward=None, active=None):
    table = Table(log, ROLES | dict.fromkeys(["ends", "group"]))
    return read_log(table, state_reward, active), table.notes


def test_moves_are_counted_only_between_consecutive_rounds():
    log = {
        "arm": list("aaaabb"),
        "time": [3, 0, 1, 4, 5, 6],
        "state": ["Yes", "no", "TRUE", "0", "n", None],
        "action": [1, 1, 0, None, 0, 0],
    }
    result, notes = read(log)
    assert np.argwhere(result.counts).tolist() == [[0, 0, 1, 1], [0, 1, 1, 0]]
    assert result.current.tolist() == [0, 0]
    assert "1 row with a missing state" in notes[0]
    assert "1 gaps" in notes[1]


def test_words_need_flags_and_states_are_ordered_by_worth():
    log = {
        "arm": "a",
        "time": [0, 1, 2],
        "state": ["poor", "good", "none"],
        "action": ["call", "none", "call"],
    }
    with pytest.raises(InputError, match=r"state_reward=\{'good': X, "):
        read(log)
    worth = {"GOOD": 2, "poor": 1, "none": 0}
    with pytest.raises(InputError, match="active="):
        read(log, worth)
    result, _ = read(log, worth, "call")
    assert (result.states, result.actions) == (["none", "poor", "good"], ["none", "call"])
    assert np.argwhere(result.counts).tolist() == [[0, 1, 1, 2], [0, 2, 0, 0]]
    assert read({**log, "state": [0, 1, 0], "action": 1}, {"no": 1, "yes": 0})[0].states == [
        "1",
        "0",
    ]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"time": [0, 0, 1]}, "Rows 1 and 2 .* conflicting"),
        ({"time": ["2026-01-01", "2026-01-08", "2026-01-15"]}, "period='1w'"),
        ({"state": [0, 1, 2]}, "what each is worth"),
        ({"state": [None, None, None]}, "no transition.* 3 rows with a missing state"),
    ],
)
def test_bad_logs(change, message):
    with pytest.raises(InputError, match=message):
        read({"arm": "a", "time": [0, 1, 2], "state": [0, 1, 0], "action": 1} | change)


def test_next_states_need_no_following_row():
    assert (
        read({"arm": ["a", "b"], "state": [0, 1], "action": [1, 0], "next_state": [1, 1]})[
            0
        ].counts.sum()
        == 2
    )
