"""Writing output safely: check the path first, then replace the file in one step."""

import contextlib
import hashlib
import os
import stat
import sys
from collections.abc import Iterable
from pathlib import Path

from bayesbandit.core.drafts import draft_of, remove_abandoned
from bayesbandit.core.errors import InputError

PathLike = str | os.PathLike[str]
SAVED_MARK = b"\x89HDF"  # how every netCDF-4 file begins


def sha256(content: str | bytes) -> str:
    return hashlib.sha256(content.encode() if isinstance(content, str) else content).hexdigest()


def same_file(one: PathLike, other: PathLike) -> bool:
    try:
        return os.path.samefile(one, other)
    except OSError:
        return os.path.realpath(one) == os.path.realpath(other)


def check_outputs(
    outputs: Iterable[PathLike | None], inputs: Iterable[PathLike | None] = ()
) -> None:
    """Refuse a path that cannot be written, or that is an input or another output."""
    taken = [(path, "an input") for path in inputs if path is not None]
    for given in outputs:
        if given is None:
            continue
        path = Path(os.path.realpath(given))
        for other, role in taken:
            if same_file(path, other):
                raise InputError(f"{given} is {role} of this command. Write to another name.")
        try:
            if path.exists() and not path.is_file():
                kind = "a folder" if path.is_dir() else "not a regular file"
                raise InputError(f"{given} is {kind}. Give the name of a file to write.")
            if not path.parent.is_dir():
                raise InputError(f"The folder of {given} does not exist. Create it first.")
            with draft_of(path):
                pass  # making a file is the only sure test that the folder allows it
        except OSError as error:
            raise InputError(f"Cannot write {given}: {error.strerror}. Choose another.") from None
        taken.append((path, "another output"))


def make_folder(path: PathLike) -> Path:
    try:
        Path(path).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"Cannot make the folder {path}: {error.strerror}. Choose another name."
        ) from None
    return Path(path)


def _copy_owner_and_mode(target: Path, descriptor: int) -> None:
    """Only root may give a file away, but anyone may give it to a group that they are in."""
    if sys.platform == "win32" or not target.exists():
        return
    old = target.stat()
    for owner, group in ((-1, old.st_gid), (old.st_uid, -1)):
        with contextlib.suppress(OSError):
            os.fchown(descriptor, owner, group)
    with contextlib.suppress(OSError):  # some file systems have no modes
        os.fchmod(descriptor, stat.S_IMODE(old.st_mode))


def _sync_folder(folder: Path) -> None:
    """Make a rename survive a power cut. Not every system can sync a folder, and the new file is in
    place by now, so a failure is not an error."""
    with contextlib.suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def write_file(path: PathLike, content: bytes | memoryview | str) -> None:
    """Write atomically: a kill or a full disk leaves any old file whole."""
    check_outputs([path])
    target = Path(os.path.realpath(path))
    remove_abandoned(target)  # first, since they may hold the space that this save needs
    try:
        with draft_of(target) as (draft, file):
            with file:
                _copy_owner_and_mode(target, file.fileno())
                file.write(content.encode() if isinstance(content, str) else content)
                file.flush()
                os.fsync(file.fileno())
            os.replace(draft, target)
            _sync_folder(target.parent)
    except OSError as error:
        raise InputError(
            f"Cannot write {path}: {error.strerror}. Any earlier file is unchanged. "
            "Free some space or choose another place."
        ) from None


def read_file(path: PathLike) -> bytes:
    try:
        return Path(path).read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
