"""The only importer of ArviZ. It hides the differences between ArviZ 0.x and 1.x."""

import contextlib
import functools
import importlib
import sys
import tempfile
import threading
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import xarray as xr

# Of a larger site, this many evenly spaced entries are checked for convergence. Fewer do for the
# library's own "_" sites, which are smooth functions of the others.
_WATCHED, _DERIVED = 150, 6
_FILTERS = threading.RLock()  # Python has one set of warning filters for all threads


@contextlib.contextmanager
def _quiet() -> Iterator[None]:
    """What ArviZ would warn of is read from its results, and reported in plain words."""
    with _FILTERS, warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        yield


@functools.cache
def load() -> Any:
    with _quiet():
        try:
            return importlib.import_module("arviz")
        except OSError:
            return _without_a_home()


def _without_a_home() -> Any:
    """As it is imported, ArviZ 0.23 writes a date to the user's cache folder, or fails."""
    from unittest import mock

    for name in [name for name in sys.modules if name.startswith("arviz.")]:
        del sys.modules[name]
    with (
        tempfile.TemporaryDirectory() as folder,
        mock.patch("platformdirs.user_cache_dir", return_value=folder),
    ):
        return importlib.import_module("arviz")


def container(groups: Mapping[str, xr.Dataset]) -> Any:
    """An `InferenceData` under ArviZ 0.x, and a `DataTree` under 1.x."""
    if load().__version__.startswith("0."):
        return load().InferenceData(**groups)
    return xr.DataTree.from_dict(groups)


def _dataset(values: np.ndarray) -> xr.Dataset:
    coords = {"chain": np.arange(values.shape[0]), "draw": np.arange(values.shape[1])}
    return xr.Dataset({"x": (("chain", "draw", "entry"), values)}, coords)


def convergence(sites: Mapping[str, np.ndarray]) -> tuple[float, float]:
    """The largest rank-normalised R-hat and the smallest bulk or tail effective sample size."""
    blocks = []
    for name, value in sites.items():
        block = value.reshape(*value.shape[:2], -1)
        most = _DERIVED if name.startswith("_") else _WATCHED
        blocks.append(block[..., :: 1 + block.shape[-1] // most])
    values = np.concatenate(blocks, -1)
    varies = np.ptp(values, axis=(0, 1)) > 0
    if not (np.isfinite(values).all() and varies.any()):
        return 99.0, 0.0
    with _quiet():
        data = _dataset(values[..., varies])
        rhat, bulk = load().rhat(data)["x"].values, load().ess(data)["x"].values
        ess = np.fmin(bulk, load().ess(data, method="tail", prob=(0.05, 0.95))["x"].values)
    return float(np.nan_to_num(rhat, nan=99, posinf=99).max()), float(np.nan_to_num(ess).min())
