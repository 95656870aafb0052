"""Progress with the time remaining, on standard error."""

import contextlib
import time
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, TypeVar

from rich.console import Console
from rich.progress import track

from bayesbandit.evaluation.executors import Execute, Work

T = TypeVar("T")
_QUIET = 5  # seconds between lines, where standard error is a file


def with_progress(items: Iterable[T], total: int) -> Iterator[T]:
    console = Console(stderr=True)
    if console.is_terminal:
        yield from track(items, "Running", total, console=console, transient=True)
        return
    start, shown = time.monotonic(), -float("inf")
    for done, item in enumerate(items, 1):
        yield item
        now = time.monotonic()
        if now - shown > _QUIET or done == total:
            left = (now - start) * (total - done) / done
            console.print(f"{done} of {total} chunks done, about {left:.0f} s remaining")
            shown = now


def gathered(work: Work, tasks: Sequence[Any], execute: Execute, progress: bool) -> list[Any]:
    """Give the results in the order of the tasks, which are hashable."""
    with contextlib.closing(execute(work, tasks)) as results:
        done = dict(with_progress(results, len(tasks)) if progress else results)
    return [done[task] for task in tasks]
