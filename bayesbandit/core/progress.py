"""What a long fit is doing: beside a bar on a terminal, and otherwise in the log."""

import contextlib
import contextvars
import logging
import sys
import threading
from collections.abc import Iterable, Iterator
from typing import Any, TypeVar

T = TypeVar("T")
_DELAY = 1.0  # seconds before the bar appears
_bar: contextvars.ContextVar[Any] = contextvars.ContextVar("bar", default=None)


def stage(description: str) -> None:
    """Announce the next stage of the work."""
    bar = _bar.get()
    logging.getLogger("bayesbandit").log(
        logging.INFO if bar is None else logging.DEBUG, description
    )
    if bar is not None:
        bar.update(bar.task_ids[0], description=description)


def counting(items: Iterable[T], total: int) -> Iterator[T]:
    """Yield the items, and fill the bar as they come."""
    bar = _bar.get()
    for done, item in enumerate(items):
        if bar is not None:
            bar.update(bar.task_ids[0], completed=done, total=total)
        yield item


@contextlib.contextmanager
def showing_progress() -> Iterator[None]:
    """If standard error is a terminal, the stages take turns beside one bar, which then goes."""
    if _bar.get() is not None or sys.stderr is None:
        yield
        return
    from rich import console, progress

    screen = console.Console(stderr=True)
    if not screen.is_terminal:
        yield
        return
    bar = progress.Progress(
        progress.BarColumn(20),
        progress.TimeElapsedColumn(),
        progress.TextColumn("{task.description}", markup=False),
        console=screen,
        transient=True,
        redirect_stdout=False,
    )
    bar.add_task("Reading the log", total=None)
    token = _bar.set(bar)
    timer = threading.Timer(_DELAY, bar.start)
    timer.start()
    try:
        yield
    finally:
        _bar.reset(token)
        timer.cancel()
        timer.join()
        if bar.live.is_started:
            bar.stop()
