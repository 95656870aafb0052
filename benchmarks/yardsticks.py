"""Plain work that whole commands are measured against. None of it uses this library."""

import functools
from pathlib import Path

from benchmarks.harness import Cost, in_turns

BARE_PYTHON = ["-c", "pass"]
EIGHT_SCHOOLS = [str(Path(__file__).parent / "eight_schools.py")]


@functools.cache
def eight_schools() -> Cost:
    """The main process measures this once, and hands it to the jobs that need it."""
    return in_turns([EIGHT_SCHOOLS])[0]


def pandas_reading(path: Path) -> Cost:
    """The cost of a script that imports pandas and reads this CSV file."""
    return in_turns([["-c", "import sys, pandas; pandas.read_csv(sys.argv[1])", str(path)]])[0]
