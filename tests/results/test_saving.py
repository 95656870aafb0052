"""What a save keeps and tidies away, and what a damaged file says."""

import gc
import os
import signal
import stat
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import h5py
import numpy as np
import pytest
from support import COMMAND, FIXTURES

import bayesbandit
from bayesbandit import InputError
from bayesbandit.core.files import write_file

posix = pytest.mark.skipif(sys.platform == "win32", reason="it has no owners, modes or locks")
KINDS = {"fit": "nudging.nc", "agent": "nudging-agent.nc", "comparison": "comparison.nc"}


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
from bayesbandit.core.files import write_file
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


def flipped(content, at, bits=0xFF):
    return content[:at] + bytes([content[at] ^ bits]) + content[at + 1 :]


def assert_all_refused(path, contents, monkeypatch):
    gc.collect()
    ignored = []
    monkeypatch.setattr(sys, "unraisablehook", ignored.append)
    for content in contents:
        path.write_bytes(content)
        with pytest.raises(InputError, match="truncated or damaged"):
            bayesbandit.load(path)
    gc.collect()
    assert not ignored


@pytest.mark.parametrize("kind", KINDS)
def test_any_flipped_bit_or_lost_end_is_one_clear_error(kind, tmp_path, monkeypatch):
    path, rng = tmp_path / "saved.nc", np.random.default_rng(0)
    bayesbandit.load(FIXTURES / KINDS[kind]).save(path)
    whole = path.read_bytes()
    end = whole.rindex(b"\nbayesbandit sha256")
    places = [0, 9, 100, whole.index(b'"family"'), len(whole) - 1, *rng.integers(end, size=100)]
    damaged = [flipped(whole, at, 1 << rng.integers(8)) for at in places]
    cut = [whole[:at] for at in (4, 100, end - 1, *rng.integers(4, end, size=20))]
    assert_all_refused(path, damaged + cut, monkeypatch)


@pytest.mark.parametrize("kind", KINDS)
def test_a_damaged_file_without_a_checksum_is_one_clear_error(kind, tmp_path, monkeypatch):
    whole = (FIXTURES / KINDS[kind]).read_bytes()
    root = whole.index(b"OHDR")
    damaged = [flipped(whole, at) for at in range(root, root + 60, 5)]
    assert_all_refused(tmp_path / "saved.nc", [*damaged, whole[:-1], whole[:50]], monkeypatch)


@pytest.mark.parametrize("damage", ["root", "heap"])
def test_the_command_line_prints_the_error_alone(tmp_path, damage):
    """In a process of its own, since the damaged heap would keep HDF5 looping for ever."""
    whole, path = (FIXTURES / "comparison.nc").read_bytes(), tmp_path / "saved.nc"
    heap = whole.index(b"GCOL") + 16
    zeroed = whole[:heap] + bytes(16) + whole[heap + 16 :]
    path.write_bytes(zeroed if damage == "heap" else flipped(whole, whole.index(b"OHDR") + 20))
    command = [*COMMAND, "report", path, "--out", tmp_path / "page.html"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=240)
    (line,) = done.stderr.splitlines()
    assert done.returncode == 2
    assert line.startswith(f"Error: {path} is truncated or damaged.")


def test_a_file_that_another_program_has_edited_still_opens(fits, tmp_path):
    fits["nudging"].save(tmp_path / "fit.nc")
    with h5py.File(tmp_path / "fit.nc", "r+") as file:
        file.attrs["reviewed"] = 1
    assert bayesbandit.load(tmp_path / "fit.nc").to_dict() == fits["nudging"].to_dict()
