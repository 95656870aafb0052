import os
from pathlib import Path

import jax
import matplotlib
import pytest
from hypothesis import settings

import bayesbandit

matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def _compilation_cache(tmp_path_factory):
    """One cache for all test processes and the commands that they start, empty at each run."""
    base = tmp_path_factory.getbasetemp()
    folder = (base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "compiled"
    os.environ["BAYESBANDIT_CACHE"] = str(folder)
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_compilation_cache_max_size", 2**31)


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(scope="session")
def real_data():
    if "BAYESBANDIT_DATA" not in os.environ:
        pytest.skip("set BAYESBANDIT_DATA to the folder of the three public data sets")
    return Path(os.environ["BAYESBANDIT_DATA"])


@pytest.fixture(scope="session")
def fits():
    """A small fit of each family: the files that guard format version 1."""
    folder = Path(__file__).parent / "fixtures" / "v1"
    return {
        name: bayesbandit.load(folder / f"{name}.nc")
        for name in ("nudging", "recharging", "restless")
    }
