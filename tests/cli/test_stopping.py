"""Ctrl-C, sent for real to runs that would never end by themselves."""

import contextlib
import os
import signal
import subprocess
import sys
import threading
import time

import psutil
import pytest
import xarray as xr
from support import COMMAND, run

import bayesbandit
from bayesbandit.evaluation import executors

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="it has no process groups")
PATIENCE = 240  # seconds, for what takes a few
STOPPING = "Stopping. Whatever was already saved is kept."

STUDY = """
family = "recharging"
rounds = 10
replicates = 4

[[learners]]
name = "random"

[[learners]]
file = "mine.py"
"""
# While the environment names a file in ENDLESS, `spin` makes that file and then stays inside XLA.
SPIN = """
import os, pathlib, jax, jax.numpy as jnp

def spin(value):
    if "ENDLESS" not in os.environ:
        return value
    pathlib.Path(os.environ["ENDLESS"]).touch()
    return jax.lax.while_loop(lambda x: x < 2, jnp.sin, jnp.sin(value))
"""
LEARNER = """
from bayesbandit import Choice, Learner

def learner(known):
    def act(state, observation, key):
        action = jnp.arange(known.arms) < known.budget * (spin(1.0 * observation.round) < 99)
        return Choice(state, action)

    return Learner(lambda key: (), act, lambda state, *feedback: state)
"""
PRIOR = """
def prior(arms, steps):
    spin(jnp.zeros(())).block_until_ready()
"""


def wait_until(condition):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def alive(process):
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


@contextlib.contextmanager
def started(folder, *command):
    """In a process group of its own, as a terminal starts it. If the tests are a background job,
    they ignore Ctrl-C, and only a handler keeps their child from inheriting that."""
    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)
    process = subprocess.Popen(
        command,
        cwd=folder,
        env=os.environ | {"ENDLESS": str(folder / "spinning")},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    )
    signal.signal(signal.SIGINT, earlier)
    with process:
        try:
            yield process
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)


def assert_stops(process, send, times=1):
    children = psutil.Process(process.pid).children(recursive=True)
    for _ in range(times):
        send(process.pid, signal.SIGINT)
        time.sleep(0.002)
    errors = process.communicate(timeout=PATIENCE)[1]
    assert process.returncode == 130
    assert [line for line in errors.splitlines() if "chunks done" not in line] == [STOPPING]
    wait_until(lambda: not any(map(alive, children)))


@pytest.fixture
def study(tmp_path):
    (tmp_path / "mine.py").write_text(SPIN + LEARNER)
    (tmp_path / "study.toml").write_text(STUDY)
    return tmp_path / "study.toml"


def is_stuck(folder):
    """The benchmark's and the random learner's chunks are done, and the third has begun."""
    return (folder / "spinning").exists() and len(list(folder.glob("out/chunks/*.nc"))) == 2


@pytest.mark.thorough(after=2)
@pytest.mark.parametrize(
    ("flags", "send", "times"),
    [
        ([], "kill", 5),
        (["--workers", "2"], "killpg", 1),
        ([], "killpg", 1),
        (["--workers", "2"], "kill", 5),
    ],
)
def test_compare_stops_and_resumes(study, tmp_path, flags, send, times):
    with started(tmp_path, *COMMAND, "compare", study, "--out", "out", *flags) as process:
        wait_until(lambda: is_stuck(tmp_path))
        assert_stops(process, getattr(os, send), times)
    kept = {path: path.stat().st_ino for path in (tmp_path / "out" / "chunks").iterdir()}
    assert len(kept) == 2
    resumed = bayesbandit.evaluate(study, out=tmp_path / "out")
    assert {path: path.stat().st_ino for path in kept} == kept
    xr.testing.assert_identical(resumed.to_xarray(), bayesbandit.evaluate(study).to_xarray())


def test_workers_that_are_still_starting_stop_quietly(study, tmp_path):
    with started(tmp_path, *COMMAND, "compare", study, "--workers", "2") as process:
        # Two processes that track semaphores come before the first worker.
        wait_until(lambda: len(psutil.Process(process.pid).children()) >= 3)
        assert_stops(process, os.killpg)


@pytest.mark.thorough
def test_workers_do_not_outlive_a_killed_parent(study, tmp_path):
    with started(tmp_path, *COMMAND, "compare", study, "--out", "out", "--workers", "2") as process:
        wait_until(lambda: is_stuck(tmp_path))
        children = psutil.Process(process.pid).children()
        assert len(children) >= 2
        process.kill()
        wait_until(lambda: not any(map(alive, children)))


def test_fit_stops_while_its_main_thread_is_inside_xla(tmp_path):
    (tmp_path / "prior.py").write_text(SPIN + PRIOR)
    bayesbandit.nudging.simulate(arms=2, rounds=100).log.to_csv(tmp_path / "log.csv", index=False)
    with started(tmp_path, *COMMAND, "fit", "nudging", "log.csv", "--model", "prior.py") as process:
        wait_until((tmp_path / "spinning").exists)
        time.sleep(1)  # for the loop to compile; the test holds either way
        assert_stops(process, os.kill)


def test_a_save_that_has_begun_is_finished(tmp_path):
    code = """
import os, signal, time
from bayesbandit.cli import stopping
from bayesbandit.core.files import write_file

def interrupted(descriptor):
    os.kill(os.getpid(), signal.SIGINT)
    time.sleep(0.2)

os.fsync, stopping._PATIENCE = interrupted, 200
with stopping.stop_on_interrupt():
    write_file("saved", "whole")
"""
    with started(tmp_path, sys.executable, "-c", code) as process:
        assert process.wait(PATIENCE) == 130
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("saved", "whole")]


def test_a_python_caller_gets_its_interrupt_without_waiting_for_a_running_task():
    begun, release, finished = threading.Event(), threading.Event(), []

    def work(task):
        if task:
            begun.set()
            release.wait(PATIENCE)
        finished.append(task)

    def interrupted():
        with executors.executor(1, None) as execute:
            for _ in execute(work, range(3)):
                begun.wait(PATIENCE)
                raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        interrupted()
    assert finished == [0]
    release.set()


def test_no_handler_or_block_is_left_behind():
    def state():
        blocked = signal.pthread_sigmask(signal.SIG_BLOCK, [])
        return signal.getsignal(signal.SIGINT), signal.set_wakeup_fd(-1), blocked

    before = state()
    assert run("--version").returncode == 0
    with executors.executor(2, None) as execute:
        assert dict(execute(abs, [-1])) == {-1: 1}
    assert state() == before
