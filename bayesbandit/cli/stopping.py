"""Ctrl-C on the command line: say so, and end the process.

`KeyboardInterrupt` cannot do this. Python raises it only once compiled code has returned, it waits
for every thread before it exits, and it crashes if it is made to exit while XLA is still running.
So a thread of its own hears the signal, and leaves without shutting the interpreter down. Nothing
is lost by that, since every file is replaced in one step.
"""

import contextlib
import os
import signal
import socket
import sys
import threading
from collections.abc import Iterator
from typing import NoReturn

_INTERRUPTED = 128 + signal.SIGINT  # the exit status that shells give to Ctrl-C
_PATIENCE = 2  # seconds for a save that has begun
_MESSAGE = b"Stopping. Whatever was already saved is kept.\n"
_RESET_LINE = b"\r\x1b[2K\x1b[?25h"  # erases a progress bar, and shows the cursor that it hid
# A helper process frees the workers' semaphores after such an exit, and would warn that it had to.
_QUIET_CLEANUP = "ignore:resource_tracker:UserWarning"


@contextlib.contextmanager
def stop_on_interrupt() -> Iterator[None]:
    """End the process on Ctrl-C, unless it began with that ignored, as a background job does."""
    in_main_thread = threading.current_thread() is threading.main_thread()
    if not in_main_thread or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    filters = [os.environ.get("PYTHONWARNINGS"), _QUIET_CLEANUP]
    os.environ["PYTHONWARNINGS"] = ",".join(filter(None, filters))
    # Python writes each signal's number to this socket at once, whatever the main thread is doing.
    receiver, sender = socket.socketpair()
    sender.setblocking(False)
    listener = threading.Thread(target=_listen, args=[receiver], daemon=True)
    listener.start()
    earlier = signal.set_wakeup_fd(sender.fileno(), warn_on_full_buffer=False)
    signal.signal(signal.SIGINT, lambda number, frame: None)
    try:
        yield
    finally:
        signal.set_wakeup_fd(earlier)
        sender.shutdown(socket.SHUT_WR)
        listener.join()
        signal.signal(signal.SIGINT, signal.default_int_handler)
        sender.close()
        receiver.close()


def _listen(receiver: socket.socket) -> None:
    while numbers := receiver.recv(64):
        if signal.SIGINT in numbers:
            _stop()


def _stop() -> NoReturn:
    try:
        with contextlib.suppress(OSError):  # Ctrl-C may have ended the reader of a pipe too
            _say_last(_RESET_LINE * os.isatty(2) + _MESSAGE)
        # These are looked up, since an import could wait for one that the main thread is making.
        if wait := getattr(sys.modules.get("bayesbandit.core.drafts"), "wait_for_saves", None):
            wait(_PATIENCE)
        for worker in getattr(sys.modules.get("multiprocessing"), "active_children", list)():
            worker.terminate()
    finally:
        os._exit(_INTERRUPTED)


def _say_last(words: bytes) -> None:
    """Write to standard error and then silence it, or other threads would report the workers' end
    as an error."""
    errors = os.dup(2)
    os.dup2(os.open(os.devnull, os.O_WRONLY), 2)
    os.write(errors, words)
