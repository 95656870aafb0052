"""What a damaged file says."""

import gc
import subprocess
import sys

import h5py
import numpy as np
import pytest
from support import COMMAND, FIXTURES

import bayesbandit
from bayesbandit import InputError

KINDS = {"fit": "nudging.nc", "agent": "nudging-agent.nc", "comparison": "comparison.nc"}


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
