"""What a save keeps and tidies away."""

import errno
import os
import signal
import stat
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from bayesbandit import InputError
from bayesbandit.core.files import check_outputs, write_file

posix = pytest.mark.skipif(sys.platform == "win32", reason="it has no owners, modes or locks")


@posix
@pytest.mark.parametrize("mode", [0o600, 0o664, 0o444])
def test_a_save_keeps_the_mode(tmp_path, mode):
    path = tmp_path / "kept"
    path.touch()
    path.chmod(mode)
    write_file(path, "new")
    assert (path.read_text(), stat.S_IMODE(path.stat().st_mode)) == ("new", mode)


def test_a_new_file_has_the_usual_mode(tmp_path):
    (tmp_path / "usual").touch()
    write_file(tmp_path / "new", "")
    assert (tmp_path / "new").stat().st_mode == (tmp_path / "usual").stat().st_mode


@posix
@pytest.mark.parametrize("may_give_away", [True, False])
def test_a_save_keeps_the_owner_and_group_where_it_may(tmp_path, monkeypatch, may_give_away):
    path, fchown = tmp_path / "kept", os.fchown
    path.touch()
    try:
        os.chown(path, 1234, 5678)
    except OSError:
        pytest.skip("only root can make another's file")

    def as_a_member_of_the_group(descriptor, owner, group):
        if owner != -1:
            raise PermissionError
        fchown(descriptor, owner, group)

    if not may_give_away:
        monkeypatch.setattr(os, "fchown", as_a_member_of_the_group)
    write_file(path, "new")
    owner = 1234 if may_give_away else os.geteuid()
    assert (path.read_text(), path.stat().st_uid, path.stat().st_gid) == ("new", owner, 5678)


@posix
def test_the_file_is_synced_before_the_rename_and_the_folder_after(tmp_path, monkeypatch):
    path, synced = tmp_path / "new", []
    monkeypatch.setattr(os, "fsync", lambda fd: synced.append((os.fstat(fd).st_ino, path.exists())))
    write_file(path, "")
    assert synced == [(path.stat().st_ino, False), (tmp_path.stat().st_ino, True)]


def killed_save(path):
    """The draft that it leaves."""
    code = """
import os, signal, sys
from bayesbandit.core.files import check_outputs, write_file
os.fsync = lambda descriptor: os.kill(os.getpid(), signal.SIGKILL)
write_file(sys.argv[1], "lost")
"""
    before = set(path.parent.iterdir())
    assert subprocess.run([sys.executable, "-c", code, path]).returncode == -signal.SIGKILL
    (draft,) = set(path.parent.iterdir()) - before
    return draft


@posix
@pytest.mark.parametrize("name", ["fit[1].nc", "n" * 255])
def test_a_save_removes_what_a_killed_save_of_that_name_left_and_nothing_else(tmp_path, name):
    path = tmp_path / name
    draft, anothers = killed_save(path), killed_save(tmp_path / "other.nc")
    names = ["fit[1].nc.part", ".part", f"{draft.name}.copy", f"{draft.stem}-mine.part"]
    own = {tmp_path / each for each in names}
    for each in own:
        each.touch()
    write_file(path, "new")
    assert set(tmp_path.iterdir()) == {path, anothers, *own}


@posix
def test_a_save_spares_one_that_is_about_to_finish(tmp_path, monkeypatch):
    path, replace = tmp_path / "shared", os.replace

    def overtaken(draft, target):
        monkeypatch.undo()
        write_file(path, "quick")
        replace(draft, target)

    monkeypatch.setattr(os, "replace", overtaken)
    write_file(path, "slow")
    assert [each.read_text() for each in tmp_path.iterdir()] == ["slow"]


@posix
def test_a_save_survives_losing_its_draft_before_it_is_locked(tmp_path, monkeypatch):
    import fcntl

    path, flock, locks = tmp_path / "shared", fcntl.flock, []

    def overtaken(*arguments):
        locks.append(arguments)
        if len(locks) == 2:  # the first only tries whether the folder can be written to
            write_file(path, "quick")
        flock(*arguments)

    monkeypatch.setattr(fcntl, "flock", overtaken)
    write_file(path, "slow")
    assert len(locks) > 2
    assert [each.read_text() for each in tmp_path.iterdir()] == ["slow"]


@posix
def test_many_saves_of_one_name_at_once(tmp_path):
    contents = [str(number) * 1000 for number in range(200)]
    with ThreadPoolExecutor(8) as pool:
        list(pool.map(lambda content: write_file(tmp_path / "shared", content), contents))
    (left,) = tmp_path.iterdir()
    assert left.read_text() in contents


def test_a_full_disk_leaves_the_old_file(tmp_path, monkeypatch):
    path = tmp_path / "kept"
    path.write_text("old")

    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(InputError, match="No space left"):
        write_file(path, "new")
    assert [each.read_text() for each in tmp_path.iterdir()] == ["old"]


def test_bad_outputs_are_refused(tmp_path):
    log = tmp_path / "log.csv"
    log.touch()
    (tmp_path / "link").symlink_to(log)
    for outputs, message in (
        ([tmp_path / "link"], "is an input"),
        ([tmp_path / "a", tmp_path / "a"], "another output"),
        ([tmp_path], "a folder"),
        ([tmp_path / "missing" / "a"], "does not exist"),
    ):
        with pytest.raises(InputError, match=message):
            check_outputs(outputs, [log])
