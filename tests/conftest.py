import collections
import gc
import os
from pathlib import Path

import jax
import matplotlib
import pytest
from hypothesis import settings

import bayesbandit

# Compiling is most of the suite's time. The wheel's run in CI uses the default options.
os.environ["XLA_FLAGS"] = "--xla_backend_optimization_level=1"
if jax.__version_info__ < (0, 11):
    os.environ["XLA_FLAGS"] += " --xla_cpu_use_fusion_emitters=false"
# Each process keeps to its own cores, on which XLA's idle threads would otherwise spin.
if (worker := os.environ.get("PYTEST_XDIST_WORKER")) and hasattr(os, "sched_setaffinity"):
    cores, workers = sorted(os.sched_getaffinity(0)), int(os.environ["PYTEST_XDIST_WORKER_COUNT"])
    os.sched_setaffinity(0, cores[int(worker[2:]) % workers :: workers] or cores)
gc.set_threshold(200_000, 20, 20)  # as on the command line
matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--slow", action="store_true", help="run the slow tests, and no others")
    parser.addoption("--thorough", action="store_true", help="run the quick and the slow tests")


def pytest_collection_modifyitems(config, items):
    """Every test is either quick or slow, so `make test` and `make slow` run them all."""
    if config.getoption("thorough"):
        return
    seen, chosen, others = collections.Counter(), [], []
    for item in items:
        slow = False
        if mark := item.get_closest_marker("thorough"):
            seen[test := item.nodeid.partition("[")[0]] += 1
            slow = seen[test] > mark.kwargs.get("after", 0)
        (chosen if slow == config.getoption("slow") else others).append(item)
    config.hook.pytest_deselected(items=others)
    items[:] = chosen


@pytest.fixture(scope="session", autouse=True)
def _compilation_cache(pytestconfig):
    """For all test processes and the commands that they start. `--cache-clear` empties it."""
    folder = pytestconfig.cache.mkdir(f"compiled-{jax.__version__}")
    os.environ.update(BAYESBANDIT_CACHE="off", JAX_COMPILATION_CACHE_DIR=str(folder))
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.3)


@pytest.fixture(scope="module", autouse=True)
def _room_for_code():
    """Each compiled function holds memory maps, and Linux allows a process 65,530."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 40_000:
        jax.clear_caches()
        gc.collect()


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(scope="session")
def real_data():
    if "BAYESBANDIT_DATA" not in os.environ:
        pytest.skip("set BAYESBANDIT_DATA to the folder of the public data sets")
    return Path(os.environ["BAYESBANDIT_DATA"])


@pytest.fixture(scope="session")
def fits():
    """A small fit of each family: the files that guard format version 1."""
    folder = Path(__file__).parent / "fixtures" / "v1"
    return {
        name: bayesbandit.load(folder / f"{name}.nc")
        for name in ("nudging", "recharging", "restless")
    }
