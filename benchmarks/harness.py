"""Timing, memory, and the row that a benchmark reports."""

import os
import resource
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, Literal, NamedTuple

MEGABYTE = 2**20 if sys.platform == "darwin" else 2**10  # in the units of `ru_maxrss`
STOPWATCH = Path(__file__).parent / "stopwatch.py"


class Row(NamedTuple):
    """Two measurements from one run. The target bounds their ratio, which has no unit."""

    work: str
    ours: float
    against: float
    target: float
    unit: Literal["s", "MB"] = "s"  # of both measurements
    speedup: bool = False  # whether the target is a floor on `against / ours`
    compiling: float | None = None  # seconds
    memory: float | None = None  # the process's peak after our side, in MB

    @property
    def ratio(self) -> float:
        return self.against / self.ours if self.speedup else self.ours / self.against

    @property
    def met(self) -> bool:
        return self.ratio >= self.target if self.speedup else self.ratio <= self.target


class Cost(NamedTuple):
    """What a whole process took."""

    seconds: float
    memory: float  # its peak, in MB


class Timing(NamedTuple):
    value: Any
    seconds: float  # the best warm run
    compiling: float  # what the first run took beyond that
    memory: float


def peak_memory() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / MEGABYTE


def once(work: Callable[[], Any]) -> tuple[Any, float]:
    start = time.perf_counter()
    value = work()
    return value, time.perf_counter() - start


def warm(work: Callable[[], Any], repeats: int = 3) -> Timing:
    value, first = once(work)
    best = min(once(work)[1] for _ in range(repeats))
    return Timing(value, best, max(first - best, 0), peak_memory())


def timed(words: list[str], folder: str = ".") -> Cost:
    """Run Python with these arguments, and with no compilation cache."""
    done = subprocess.run(
        [sys.executable, "-S", STOPWATCH, sys.executable, *words],
        cwd=folder,
        env=os.environ | {"BAYESBANDIT_CACHE": "off"},
        capture_output=True,
        text=True,
    )
    if done.returncode:
        raise SystemExit(f"python {' '.join(words)} failed:\n{done.stderr}")
    seconds, peak = map(float, done.stdout.split())
    return Cost(seconds, peak / MEGABYTE)


def in_turns(commands: list[list[str]], folder: str = ".", turns: int = 3) -> list[Cost]:
    """Each command's best run. They take turns, so that a busy spell slows them all alike."""
    runs = [[timed(words, folder) for words in commands] for _ in range(turns)]
    return [min(costs) for costs in zip(*runs, strict=True)]


def speedup(work: str, ours: Timing, each: float, against: float, target: float) -> Row:
    """`each` and `against` are the two sides' seconds for the same amount of work."""
    return Row(
        work, each, against, target, speedup=True, compiling=ours.compiling, memory=ours.memory
    )


def require(agree: Any, what: str) -> None:
    if not agree:
        raise SystemExit(f"The two sides disagree: {what}")
