"""The benchmarks' harness: what it measures, and when it fails a run."""

from types import SimpleNamespace

import numpy as np
import pytest

from benchmarks import __main__ as runner
from benchmarks.harness import Row, timed


def test_a_command_s_peak_memory_is_its_own():
    ballast = np.ones(200 * 2**20, np.uint8)
    small, large = (timed(["-c", f"b'x' * {megabytes} * 2**20"]) for megabytes in (1, 101))
    assert small.memory < ballast.nbytes / 2**20 / 2
    assert large.memory - small.memory == pytest.approx(100, abs=20)


def test_a_command_that_fails_is_not_timed():
    with pytest.raises(SystemExit, match="ZeroDivisionError"):
        timed(["-c", "1 / 0"])


@pytest.mark.parametrize(
    ("row", "shown", "status"),
    [
        (Row("cost", 3, 2, 2), "| 3 s | 2 s | 1.5× | ≤ 2× |", 0),
        (Row("cost", 500, 200, 2, "MB"), "| 500 MB | 200 MB | 2.5× | ≤ 2× (missed) |", 1),
        (Row("speed", 0.002, 0.006, 2, speedup=True), "| 2 ms | 6 ms | 3× | ≥ 2× |", 0),
        (Row("speed", 4, 6, 2, speedup=True), "| 4 s | 6 s | 1.5× | ≥ 2× (missed) |", 1),
    ],
)
def test_a_run_fails_if_a_ratio_misses_its_target(row, shown, status, monkeypatch, capsys):
    group = SimpleNamespace(jobs=lambda: [[row].copy])
    monkeypatch.setattr(runner, "importlib", SimpleNamespace(import_module=lambda name: group))
    assert runner.main(["planning"]) == status
    assert shown in capsys.readouterr().out
