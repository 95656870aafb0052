"""Worker processes leave Ctrl-C to their parent, and do not outlive it."""

import contextlib
import os
import signal
import sys
import threading
import time
from collections.abc import Iterator


@contextlib.contextmanager
def starting() -> Iterator[None]:
    """Block Ctrl-C around code that may start workers, which inherit the blocked signals.

    A terminal sends it to them too, and each would print a traceback if it came before `serve`.
    """
    if sys.platform == "win32":
        yield
        return
    from multiprocessing import resource_tracker

    resource_tracker.ensure_running()  # starting it later would lift the block
    earlier = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, earlier)


def serve(parent: int) -> None:
    """Prepare a worker. This is the first thing that it runs."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if sys.platform != "win32":  # where an orphan is given a new parent
        threading.Thread(target=_end_with, args=[parent], daemon=True).start()


def _end_with(parent: int) -> None:
    while os.getppid() == parent:
        time.sleep(0.2)
    os._exit(1)
