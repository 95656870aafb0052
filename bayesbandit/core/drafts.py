"""The hidden `.part` file that a save fills before it takes the target's place.

A save holds a lock on its draft, and the system releases that lock when a process dies. So a draft
that can be locked was left by a killed save, and one that cannot belongs to a save still running.
"""

import contextlib
import hashlib
import os
import re
import secrets
import stat
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

_open_drafts: set[Path] = set()  # of this process


def _prefix(target: Path) -> str:
    """A hash stands for the target's name, which may itself be as long as a name can be."""
    return f".bayesbandit-{hashlib.sha256(os.fsencode(target.name)).hexdigest()[:12]}-"


@contextlib.contextmanager
def draft_of(target: Path) -> Iterator[tuple[Path, BinaryIO]]:
    """Open a new, empty file beside the target. Remove it at the end, unless it was renamed."""
    # Nobody else may open the draft of a private file before it has been given that file's mode.
    mode = 0o600 if target.exists() else 0o666

    def create(name: str, flags: int) -> int:
        return os.open(name, flags, mode)

    while True:
        path = target.with_name(f"{_prefix(target)}{secrets.token_hex(6)}.part")
        with contextlib.ExitStack() as stack:
            _open_drafts.add(path)
            stack.callback(_open_drafts.discard, path)
            stack.callback(_remove, path)
            file = stack.enter_context(open(path, "xb", opener=create))
            if sys.platform != "win32":
                import fcntl

                # A second handle keeps the lock while the file is closed and renamed.
                handle = os.dup(file.fileno())
                stack.callback(os.close, handle)
                with contextlib.suppress(OSError):  # some file systems have no locks
                    fcntl.flock(handle, fcntl.LOCK_EX)
            # In the instant before the lock, another save may have taken it for abandoned.
            if path.exists():
                yield path, file
                return


def _remove(path: Path) -> None:
    with contextlib.suppress(OSError):
        path.unlink()


def remove_abandoned(target: Path) -> None:
    """Remove the drafts that killed saves of this target left. Without locks, none is removed."""
    if sys.platform == "win32":
        return
    import fcntl

    pattern = re.compile(re.escape(_prefix(target)) + r"[0-9a-f]{12}\.part")
    try:
        names = os.listdir(target.parent)
    except OSError:
        return
    for path in map(target.with_name, filter(pattern.fullmatch, names)):
        with contextlib.suppress(OSError):
            if stat.S_ISREG(path.lstat().st_mode):
                with open(path, "rb") as file:
                    fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
                    path.unlink()


def wait_for_saves(seconds: float) -> None:
    """Give the saves that other threads have begun this long to finish."""
    deadline = time.monotonic() + seconds
    while _open_drafts and time.monotonic() < deadline:
        time.sleep(0.005)
