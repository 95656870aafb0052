"""Reading and writing an agent's file, so that one owner never erases another's feedback."""

import contextlib
import dataclasses
import io
import os
import sys
from collections.abc import Iterator
from typing import Any

from bayesbandit.core.errors import InputError
from bayesbandit.core.files import PathLike, read_file, sha256, write_file


@contextlib.contextmanager
def _alone_in(folder: str) -> Iterator[None]:
    """Lock the folder, as each save puts a new file in the old one's place.

    Where the system has no such lock, only two saves in the same instant can miss each other.
    """
    with contextlib.ExitStack() as stack:
        if sys.platform != "win32":
            import fcntl

            with contextlib.suppress(OSError):
                handle = os.open(folder, os.O_RDONLY)
                stack.callback(os.close, handle)
                fcntl.flock(handle, fcntl.LOCK_EX)
        yield


def _is_buffer(given: Any, method: str) -> bool:
    if isinstance(given, str | os.PathLike):
        return False
    if isinstance(given, io.TextIOBase) or not hasattr(given, method):
        raise InputError(
            f"Give a path or a binary buffer, such as io.BytesIO, not {type(given).__name__}."
        )
    return True


@dataclasses.dataclass
class Ownership:
    """What each file held when the agent last read or wrote it."""

    digests: dict[str, str] = dataclasses.field(default_factory=dict)

    def read(self, source: Any) -> tuple[bytes, PathLike]:
        """Give the content, and its name in messages."""
        if _is_buffer(source, "read"):
            if not (content := source.read()):
                raise InputError("The buffer is empty, or at its end. Rewind it with seek(0).")
            return content, "the buffer"
        content = read_file(source)
        self.digests[os.path.realpath(source)] = sha256(content)
        return content, source

    def write(self, target: Any, content: bytes, overwrite: bool) -> None:
        if _is_buffer(target, "write"):
            seekable = getattr(target, "seekable", bool)()
            if seekable and target.tell():
                raise InputError(
                    "The buffer is not at its start, and a load would find only what it holds "
                    "already. Use a new buffer, or seek(0) to replace that."
                )
            target.write(content)
            if seekable:
                with contextlib.suppress(io.UnsupportedOperation):  # as in a compressed stream
                    target.truncate()
            return
        path = os.path.realpath(target)
        with _alone_in(os.path.dirname(path)):
            watched = not overwrite and path in self.digests and os.path.isfile(path)
            if watched and sha256(read_file(path)) != self.digests[path]:
                raise InputError(
                    f"{target} has changed since this agent loaded or saved it, so saving would "
                    "erase another's decisions and feedback. Nothing was written. Save under "
                    "another name, or pass overwrite=True to discard theirs. To prevent this, let "
                    "one process own the agent (docs/service.md)."
                )
            write_file(target, content)
        self.digests[path] = sha256(content)
