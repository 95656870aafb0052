"""Timing, memory, and the row that a benchmark reports."""

import resource
import sys
import time
from collections.abc import Callable
from typing import Any, NamedTuple


class Row(NamedTuple):
    work: str
    ours: str
    against: str
    result: float
    unit: str
    target: float | None
    at_least: bool = True
    compiling: float | None = None  # seconds
    memory: float | None = None  # the process's peak after our side, in MB

    @property
    def met(self) -> bool:
        if self.target is None:
            return True
        return self.result >= self.target if self.at_least else self.result <= self.target


class Timing(NamedTuple):
    value: Any
    seconds: float  # the best warm run
    compiling: float  # what the first run took beyond that
    memory: float


def peak_memory() -> float:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (2**20 if sys.platform == "darwin" else 2**10)


def once(work: Callable[[], Any]) -> tuple[Any, float]:
    start = time.perf_counter()
    value = work()
    return value, time.perf_counter() - start


def warm(work: Callable[[], Any], repeats: int = 3) -> Timing:
    value, first = once(work)
    best = min(once(work)[1] for _ in range(repeats))
    return Timing(value, best, max(first - best, 0), peak_memory())


def duration(seconds: float) -> str:
    for unit, size in (("s", 1), ("ms", 1e-3), ("µs", 1e-6)):
        if seconds >= size:
            return f"{seconds / size:.3g} {unit}"
    return f"{seconds * 1e9:.3g} ns"


def speedup(work: str, ours: Timing, each: float, against: float, target: float | None) -> Row:
    """`each` and `against` are the two sides' seconds for the same amount of work."""
    times = duration(each), duration(against)
    return Row(work, *times, against / each, "×", target, True, ours.compiling, ours.memory)


def require(agree: Any, what: str) -> None:
    if not agree:
        raise SystemExit(f"The two sides disagree: {what}")
